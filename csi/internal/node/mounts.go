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
