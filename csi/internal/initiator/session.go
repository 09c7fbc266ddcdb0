package initiator

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// Session is the folder of an iSCSI session in sysfs.
type Session string

// Sessions returns this machine's sessions with a target.
func Sessions(target string) (found []Session) {
	for _, folder := range glob("/sys/class/iscsi_session/session*") {
		if session := Session(folder); session.attribute("targetname") == target {
			found = append(found, session)
		}
	}
	return found
}

func glob(pattern string) []string {
	matches, _ := filepath.Glob(pattern) // It fails only for a malformed pattern.
	return matches
}

// attribute is empty if the session has gone.
func (s Session) attribute(name string) string {
	if s == "" {
		return ""
	}
	text, _ := os.ReadFile(filepath.Join(string(s), name))
	return strings.TrimSpace(string(text))
}

func (s Session) id() string { return strings.TrimPrefix(filepath.Base(string(s)), "session") }

// IsLoggedIn is false while the session tries to reconnect.
func (s Session) IsLoggedIn() bool { return s.attribute("state") == "LOGGED_IN" }

// Disk returns the kernel's name for a LUN, or nothing if it has none yet.
func (s Session) Disk(lun int) string {
	for _, folder := range glob(fmt.Sprintf("%s/device/target*/*:%d/block/*", s, lun)) {
		return filepath.Base(folder)
	}
	return ""
}

// Scan has the kernel look for a LUN. The disk appears a little later.
func (s Session) Scan(lun int) error {
	folder, err := filepath.EvalSymlinks(filepath.Join(string(s), "device"))
	if err != nil {
		return err
	}
	host := filepath.Base(filepath.Dir(folder))
	return os.WriteFile("/sys/class/scsi_host/"+host+"/scan", fmt.Appendf(nil, "- - %d", lun), 0)
}
