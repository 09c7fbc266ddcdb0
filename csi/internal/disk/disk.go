// Package disk works on the SCSI disk that a node gets by logging in: it asks the target about the
// LUN, and makes, checks and grows the file system on it.
package disk

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Disk is the kernel's name for a SCSI disk, such as sda. The kernel gives a name to another disk
// once it is free, so never store one.
type Disk string

// Path is the disk's device node.
func (d Disk) Path() string { return "/dev/" + string(d) }

func (d Disk) sysfs(name string) string { return filepath.Join("/sys/block", string(d), name) }

// attribute is empty if the disk has gone.
func (d Disk) attribute(name string) string {
	text, _ := os.ReadFile(d.sysfs(name))
	return strings.TrimSpace(string(text))
}

// Number is MAJOR:MINOR.
func (d Disk) Number() string { return d.attribute("dev") }

// IsOffline tells whether the kernel has given up on the disk.
func (d Disk) IsOffline() bool { return strings.HasSuffix(d.attribute("device/state"), "offline") }

// TakeOffline fails all further I/O on this machine, until the disk is removed.
func (d Disk) TakeOffline() error {
	return os.WriteFile(d.sysfs("device/state"), []byte("offline\n"), 0) // The kernel needs the newline.
}

// IsReadOnly tells whether the target or SetReadOnly forbids writing.
func (d Disk) IsReadOnly() bool { return d.attribute("ro") == "1" }

// Size is in bytes, as the kernel last read it.
func (d Disk) Size() (int64, error) {
	sectors, err := strconv.ParseInt(d.attribute("size"), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%s has gone", d.Path())
	}
	return sectors * 512, nil
}

// Refresh has the kernel take the size that the target reports now, and returns it.
func (d Disk) Refresh() (int64, error) {
	blocks, blockSize, err := d.capacity()
	if err != nil {
		return 0, err
	}
	actual := int64(blocks) * int64(blockSize)
	known, err := d.Size()
	if err != nil || known == actual {
		return known, err
	}
	if err := os.WriteFile(d.sysfs("device/rescan"), []byte("1"), 0); err != nil {
		return 0, err
	}
	if known, err = d.Size(); err == nil && known < actual {
		err = fmt.Errorf("%s has %d bytes after a rescan, but the target reports %d", d.Path(), known, actual)
	}
	return known, err
}

// SetReadOnly has the kernel refuse or allow writes by every user of the disk on this machine.
func (d Disk) SetReadOnly(isReadOnly bool) error {
	file, err := d.openForCommands()
	if err != nil {
		return err
	}
	defer file.Close()
	value := 0
	if isReadOnly {
		value = 1
	}
	return os.NewSyscallError("BLKROSET", unix.IoctlSetPointerInt(int(file.Fd()), unix.BLKROSET, value))
}

// CheckUnclaimed fails if the disk is mounted in any namespace, or held by another driver or mkfs.
func (d Disk) CheckUnclaimed() error {
	file, err := os.OpenFile(d.Path(), os.O_RDONLY|unix.O_NONBLOCK|unix.O_EXCL, 0)
	if err == nil {
		return file.Close()
	}
	if !errors.Is(err, unix.EBUSY) {
		return nil // A dead disk does not open, and nothing can be using it.
	}
	if holders, _ := os.ReadDir(d.sysfs("holders")); len(holders) > 0 {
		return fmt.Errorf("%s is held by %s: have multipathd and LVM on this node ignore disks of the vendor LUNMAP",
			d.Path(), holders[0].Name())
	}
	return fmt.Errorf("%s is still mounted or in use on this node", d.Path())
}

func (d Disk) openForCommands() (*os.File, error) {
	return os.OpenFile(d.Path(), os.O_RDONLY|unix.O_NONBLOCK, 0)
}
