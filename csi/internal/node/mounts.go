package node

// Mounts are looked up in the kernel's table and never by stat, which fails or hangs on a dead disk.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"lunmap/csi/internal/disk"
)

// mountAt returns the uppermost mount on a path, or nil.
func mountAt(path string) (*mountinfo.Info, error) {
	parent, err := filepath.EvalSymlinks(filepath.Dir(path))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	path = filepath.Join(parent, filepath.Base(path))
	found, err := mountinfo.GetMounts(func(mount *mountinfo.Info) (skip, stop bool) {
		return mount.Mountpoint != path, false
	})
	if err != nil || len(found) == 0 {
		return nil, err
	}
	return found[len(found)-1], nil
}

// isOf tells whether a mount is of the disk's file system or of its device node.
func isOf(mount *mountinfo.Info, d disk.Disk) bool {
	if mount == nil || d == "" {
		return false
	}
	isNode := strings.HasSuffix(mount.FSType, "tmpfs") && filepath.Base(mount.Root) == string(d)
	return isNode || fmt.Sprintf("%d:%d", mount.Major, mount.Minor) == d.Number()
}

func hasOption(options, option string) bool {
	return slices.Contains(strings.Split(options, ","), option)
}

// bindReadOnly makes the mount read-only before it attaches it. A mount spreads from this pod to the
// node with the flags that it has at that moment, and a later remount does not follow it.
// Before Linux 5.12, it fails with ENOSYS.
func bindReadOnly(source, path string) error {
	tree, err := unix.OpenTree(unix.AT_FDCWD, source, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err == nil {
		defer unix.Close(tree)
		err = unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY})
	}
	if err == nil {
		err = unix.MoveMount(tree, "", unix.AT_FDCWD, path, unix.MOVE_MOUNT_F_EMPTY_PATH)
	}
	if err != nil {
		return fmt.Errorf("cannot mount %s read-only at %s: %w", source, path, err)
	}
	return nil
}

// unmount removes every mount that is stacked on a path.
func unmount(path string) error {
	for {
		if mount, err := mountAt(path); err != nil || mount == nil {
			return err
		}
		if err := unix.Unmount(path, unix.UMOUNT_NOFOLLOW); err != nil {
			return &os.PathError{Op: "unmount", Path: path, Err: err}
		}
	}
}

// users returns the target paths at which the disk is mounted now.
func (v *volume) users(d disk.Disk) (paths []string, err error) {
	for path := range v.Publications {
		mount, err := mountAt(path)
		if err != nil {
			return nil, err
		}
		if isOf(mount, d) {
			paths = append(paths, path)
		}
	}
	return paths, nil
}
