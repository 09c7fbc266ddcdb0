// Package program runs the programs that the node role depends on.
//
// None is cancelled when a caller gives up, since a retry would only start the same work again.
// Each is killed if this process dies, so that it cannot race with its successor's.
package program

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
)

// Run returns an error that holds the program's output and wraps any *exec.ExitError.
func Run(name string, args ...string) error {
	return RunIn("", name, args...)
}

// RunIn is Run with another root folder, within which name is an absolute path.
func RunIn(root, name string, args ...string) error {
	command := exec.Command(name, args...)
	command.Dir = "/"
	command.SysProcAttr = &syscall.SysProcAttr{Chroot: root, Pdeathsig: syscall.SIGKILL}
	output, err := command.CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s: %w: %s", filepath.Base(name), err, summarise(string(output)))
	}
	return nil
}

// summarise makes one line, and leaves out the usage text that some programs add to any complaint.
func summarise(output string) string {
	complaint, _, _ := strings.Cut(output, "Usage:")
	return strings.Join(strings.Fields(complaint), " ")
}
