package node

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/disk"
	"lunmap/csi/internal/driver"
)

type publication struct {
	path                   string
	isReadOnly, isSharable bool
}

func (s *server) NodePublishVolume(ctx context.Context, request *csi.NodePublishVolumeRequest) (*csi.NodePublishVolumeResponse, error) {
	id, capability := request.GetVolumeId(), request.GetVolumeCapability()
	err := cmp.Or(checkID(id), checkPath("target path", request.GetTargetPath()), driver.CheckCapability(capability))
	if err != nil {
		return nil, err
	}
	p := publication{
		path:       filepath.Clean(request.GetTargetPath()),
		isReadOnly: request.GetReadonly() || wantsReadOnly(capability),
		isSharable: driver.IsMultiNode(capability) ||
			capability.GetAccessMode().GetMode() == csi.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER,
	}
	return &csi.NodePublishVolumeResponse{}, s.change(ctx, id, func() error {
		v, err := s.volumes.load(id)
		if err != nil {
			return err
		}
		if v == nil || v.Path != filepath.Clean(request.GetStagingTargetPath()) || v.FileSystem != fileSystemOf(capability) {
			return status.Errorf(codes.FailedPrecondition,
				"the volume is not staged at %q with this capability", request.GetStagingTargetPath())
		}
		return s.publish(v, p)
	})
}

func (s *server) publish(v *volume, p publication) error {
	fault, err := v.diagnose()
	if err != nil {
		return err
	}
	if fault != nil && fault.status == csi.VolumeHealthErrorType_INACCESSIBLE {
		return status.Error(codes.FailedPrecondition, fault.message)
	}
	_, d := v.locate()
	users, err := v.users(d)
	if err != nil {
		return err
	}
	if err := v.checkCompatible(p, users); err != nil {
		return err
	}
	mount, err := mountAt(p.path)
	if err != nil {
		return err
	}
	// On an old kernel, a bind mount becomes read-only after it is made, so it can be half done.
	if slices.Contains(users, p.path) && (!p.isReadOnly || hasOption(mount.Options, "ro")) {
		return nil
	}
	if _, isOurs := v.Publications[p.path]; mount != nil && !isOurs && !isOf(mount, d) {
		return status.Errorf(codes.AlreadyExists, "%s is already mounted at %s", mount.Source, p.path)
	}
	v.Publications[p.path] = p.isReadOnly
	if err := s.volumes.save(v); err != nil {
		return err
	}
	return s.bind(v, d, p)
}

func (v *volume) checkCompatible(p publication, users []string) error {
	for _, path := range users {
		differs := v.Publications[path] != p.isReadOnly
		switch {
		case path == p.path && differs:
			return status.Errorf(codes.AlreadyExists, "the volume is published at %s with readonly=%t", path, !p.isReadOnly)
		case path != p.path && !p.isSharable:
			return status.Errorf(codes.FailedPrecondition, "the volume is published at %s, and its access mode allows no more", path)
		case differs && v.isBlock():
			return status.Errorf(codes.FailedPrecondition,
				"the volume is published at %s with readonly=%t, and a block device is so for the whole node", path, !p.isReadOnly)
		}
	}
	return nil
}

func (s *server) bind(v *volume, d disk.Disk, p publication) error {
	if err := unmount(p.path); err != nil {
		return err
	}
	source, options := v.Path, []string{"bind"}
	if v.isBlock() {
		// A read-only mount of a device node does not stop writes to the device.
		if err := d.SetReadOnly(p.isReadOnly || v.IsProtected); err != nil {
			return err
		}
		source = d.Path()
	}
	if err := makeMountPoint(p.path, v.isBlock()); err != nil {
		return err
	}
	if p.isReadOnly {
		if err := bindReadOnly(source, p.path); !errors.Is(err, unix.ENOSYS) {
			return err
		}
		options = append(options, "ro")
	}
	return s.mounter.Mount(source, p.path, "", options)
}

func makeMountPoint(path string, isFile bool) error {
	if !isFile {
		return os.MkdirAll(path, 0o750)
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o640)
	if err == nil {
		return file.Close()
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}

func (s *server) NodeUnpublishVolume(ctx context.Context, request *csi.NodeUnpublishVolumeRequest) (*csi.NodeUnpublishVolumeResponse, error) {
	id, path := request.GetVolumeId(), request.GetTargetPath()
	if err := cmp.Or(checkID(id), checkPath("target path", path)); err != nil {
		return nil, err
	}
	return &csi.NodeUnpublishVolumeResponse{}, s.change(ctx, id, func() error {
		return s.unpublish(id, filepath.Clean(path))
	})
}

// unpublish works without a note too: a pod must be able to go, whatever became of its volume.
func (s *server) unpublish(id, path string) error {
	if err := unmount(path); err != nil {
		return err
	}
	if err := removeIfPresent(path); err != nil {
		return err
	}
	v, err := s.volumes.load(id)
	if err != nil || v == nil {
		return err
	}
	delete(v.Publications, path)
	return s.volumes.save(v)
}
