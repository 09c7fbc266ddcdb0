package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"

	"k8s.io/mount-utils"
	utilexec "k8s.io/utils/exec"

	"lunmap/csi/internal/program"
)

// The kinds of file system.
const (
	Ext4 = "ext4"
	XFS  = "xfs"
)

// Programs are those that must be on the PATH.
var Programs = []string{"blkid", "e2fsck", "mkfs.ext4", "mkfs.xfs", "resize2fs", "xfs_growfs"}

// A discard would only erase the marks. The journal needs no zeroing: a blank LUN reads as zeros.
var mkfsOptions = map[string][]string{
	Ext4: {"-q", "-F", "-m0", "-E", "nodiscard,lazy_itable_init=1,lazy_journal_init=1"},
	XFS:  {"-q", "-f", "-K"},
}

// ErrUnsuitable means that the content of a disk is not what was asked for, and is left alone.
var ErrUnsuitable = errors.New("it is left as it is")

type superblock struct {
	kind         string // empty if there is none
	size         int64
	isUnfinished bool // mkfs.xfs writes it first and marks it so; mke2fs writes it last
}

func parseSuperblock(block []byte) superblock {
	if string(block[:4]) == "XFSB" {
		blockSize, blocks := binary.BigEndian.Uint32(block[4:]), binary.BigEndian.Uint64(block[8:])
		return superblock{XFS, int64(blocks) * int64(blockSize), block[126] != 0}
	}
	ext := block[1024:]
	if binary.LittleEndian.Uint16(ext[56:]) != 0xef53 {
		return superblock{}
	}
	blocks := int64(binary.LittleEndian.Uint32(ext[4:]))
	if is64Bit := ext[96]&0x80 != 0; is64Bit {
		blocks |= int64(binary.LittleEndian.Uint32(ext[336:])) << 32
	}
	return superblock{kind: Ext4, size: blocks << (10 + ext[24])}
}

func (d Disk) superblock() (superblock, error) {
	block, err := d.readBlock(0)
	return parseSuperblock(block), err
}

// FindFileSystem fails unless the disk holds a file system of the kind. It writes nothing.
func (d Disk) FindFileSystem(kind string) error {
	found, err := d.superblock()
	switch {
	case err != nil:
		return err
	case found.kind == "" || found.isUnfinished:
		return fmt.Errorf("%s holds no file system, and is read-only: %w", d.Path(), ErrUnsuitable)
	case found.kind != kind:
		return fmt.Errorf("%s holds %s, not %s, so %w: correct the fsType", d.Path(), found.kind, kind, ErrUnsuitable)
	}
	return nil
}

// PrepareFileSystem readies an unmounted disk for writing. It checks the file system that is there,
// or makes one if the volume has never held data: it was new when it was published, and the target
// says that it is still blank. It may be killed at any point and run again.
func (d Disk) PrepareFileSystem(kind string, id WWID, wasNew bool) error {
	found, err := d.superblock()
	if err != nil {
		return err
	}
	if found.kind == "" || found.isUnfinished {
		return d.format(kind, id, wasNew, found)
	}
	if err := d.FindFileSystem(kind); err != nil {
		return err
	}
	if err := d.EraseMarks(id); err != nil || kind != Ext4 {
		return err
	}
	return d.checkExt4()
}

func (d Disk) format(kind string, id WWID, wasNew bool, found superblock) error {
	isBlank, err := d.isBlank()
	if err != nil {
		return err
	}
	isNew := wasNew && isBlank
	if isNew {
		err = d.writeMarks(id)
	} else {
		err = d.checkInterrupted(id, found)
	}
	if err != nil {
		return err
	}
	slog.Info("formatting", "disk", d.Path(), "wwid", id, "type", kind, "again", !isNew)
	if err := program.Run("mkfs."+kind, append(mkfsOptions[kind], d.Path())...); err != nil {
		return err
	}
	return d.EraseMarks(id)
}

// checkInterrupted fails unless all that the disk holds is from a format that did not finish.
func (d Disk) checkInterrupted(id WWID, found superblock) error {
	marks, err := d.findMarks(id)
	if err != nil {
		return err
	}
	if len(marks) == 0 {
		return fmt.Errorf("%s has been written, but has no ext4 or XFS superblock, so %w: repair it, or restore a snapshot",
			d.Path(), ErrUnsuitable)
	}
	other, err := (&mount.SafeFormatAndMount{Exec: utilexec.New()}).GetDiskFormat(d.Path())
	if err == nil && other != "" && other != found.kind {
		err = fmt.Errorf("%s holds %s, so %w", d.Path(), other, ErrUnsuitable)
	}
	return err
}

func (d Disk) checkExt4() error {
	const uncorrected = 4 // Lower statuses mean that it was repaired.
	err := program.Run("e2fsck", "-p", d.Path())
	var exit *exec.ExitError
	if errors.As(err, &exit) && exit.Exited() && exit.ExitCode() < uncorrected {
		slog.Warn("repaired", "disk", d.Path(), "report", err)
		return nil
	}
	return err
}

// GrowFileSystem has the file system, which is mounted writable on the folder, fill the disk.
func (d Disk) GrowFileSystem(folder string) error {
	found, err := d.superblock()
	if err != nil {
		return err
	}
	size, err := d.Size()
	if err != nil || found.size >= size {
		return err
	}
	if found.kind == XFS {
		return program.Run("xfs_growfs", "-d", folder)
	}
	return program.Run("resize2fs", d.Path())
}

// HasFileSystemErrors tells whether a mounted ext4 has met damage since it was last checked.
func (d Disk) HasFileSystemErrors() bool {
	count, err := os.ReadFile("/sys/fs/ext4/" + string(d) + "/errors_count")
	return err == nil && string(count) != "0\n"
}
