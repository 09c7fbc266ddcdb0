// Package initiator logs in to iSCSI targets with the machine's own open-iscsi, whose iscsiadm must
// match its iscsid.
package initiator

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"lunmap/csi/internal/program"
)

// Exit statuses of iscsiadm.
const (
	exitNoSession     = 2
	exitSessionExists = 15
	exitNothingFound  = 21
	exitNotAuthorised = 24
)

var programFolders = []string{"/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin"}

// ErrRefused means that a target answered, and would not let this initiator in.
var ErrRefused = errors.New("the volume is not published to this node, or the CHAP secret is wrong")

// Initiator is a machine's open-iscsi. Calls about one target must take turns.
type Initiator struct {
	// Name is the machine's IQN.
	Name       string
	root, path string
	editing    sync.Mutex
}

// Open finds open-iscsi on the machine whose files are under root.
func Open(root string) (*Initiator, error) {
	for _, folder := range programFolders {
		path := filepath.Join(folder, "iscsiadm")
		// A link may be absolute, and then leads somewhere only within the root.
		if _, err := os.Lstat(filepath.Join(root, path)); err != nil {
			continue
		}
		initiator := &Initiator{root: root, path: path}
		err := initiator.iscsiadm("--version")
		if err == nil {
			initiator.Name, err = readName(root)
		}
		return initiator, err
	}
	return nil, fmt.Errorf("there is no iscsiadm under %s: install open-iscsi on this node", root)
}

func readName(root string) (string, error) {
	path := filepath.Join(root, "/etc/iscsi/initiatorname.iscsi")
	text, err := os.ReadFile(path)
	if err != nil {
		return "", fmt.Errorf("%w: start iscsid on this node", err)
	}
	for line := range strings.Lines(string(text)) {
		if name, isName := strings.CutPrefix(strings.TrimSpace(line), "InitiatorName="); isName && name != "" {
			return name, nil
		}
	}
	return "", fmt.Errorf("%s has no InitiatorName: start iscsid on this node", path)
}

func (i *Initiator) iscsiadm(args ...string) error {
	return program.RunIn(i.root, i.path, args...)
}

func endedWith(err error, statuses ...int) bool {
	var exit *exec.ExitError
	return errors.As(err, &exit) && slices.Contains(statuses, exit.ExitCode())
}

func unless(err error, harmless ...int) error {
	if endedWith(err, harmless...) {
		return nil
	}
	return err
}

// Login makes one session, through the first portal that lets it in. The settings must have passed
// Check. The machine will not log in again by itself when it boots.
func (i *Initiator) Login(target string, portals []string, settings Settings) error {
	all := Settings{
		"node.startup":             "manual",
		"node.conn[0].startup":     "manual",
		"node.session.nr_sessions": "1",
		// The usual eight tries would spend two minutes on a dead portal.
		"node.session.initial_login_retry_max": "1",
	}
	maps.Copy(all, settings)
	var failures error
	for _, portal := range portals {
		err := i.loginAt(target, portal, all)
		if err == nil {
			return nil
		}
		failures = errors.Join(failures, fmt.Errorf("cannot log in to %s at %s: %w", target, portal, err))
	}
	return failures
}

func (i *Initiator) loginAt(target, portal string, settings Settings) error {
	if err := i.deleteRecords(target); err != nil {
		return err
	}
	if err := i.writeRecord(target, portal, settings); err != nil {
		return err
	}
	err := i.iscsiadm("-m", "node", "-T", target, "--login")
	if endedWith(err, exitNotAuthorised) {
		return ErrRefused
	}
	return unless(err, exitSessionExists)
}

// Logout ends every session with the target, which removes its disks, and deletes its records.
func (i *Initiator) Logout(target string) error {
	for _, session := range Sessions(target) {
		err := i.iscsiadm("-m", "session", "-r", session.id(), "--logout")
		if err := unless(err, exitNoSession, exitNothingFound); err != nil {
			return err
		}
	}
	if len(Sessions(target)) > 0 {
		return fmt.Errorf("the session with %s has not ended yet", target)
	}
	return i.deleteRecords(target)
}
