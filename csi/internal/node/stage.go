package node

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/disk"
	"lunmap/csi/internal/initiator"
)

func (s *server) NodeStageVolume(ctx context.Context, request *csi.NodeStageVolumeRequest) (*csi.NodeStageVolumeResponse, error) {
	v, err := parseStage(request)
	if err != nil {
		return nil, err
	}
	settings, err := s.loginSettings(request.GetSecrets())
	if err != nil {
		return nil, err
	}
	return &csi.NodeStageVolumeResponse{}, s.change(ctx, v.ID, func() error {
		if err := s.takeOver(v); err != nil {
			return err
		}
		if err := s.volumes.save(v); err != nil {
			return err
		}
		err := s.stage(ctx, v, settings, request.GetVolumeCapability().GetMount().GetMountFlags())
		if err != nil {
			s.abandon(v, err)
		}
		return err
	})
}

// takeOver deals with what earlier calls left: it keeps what works and clears away what does not.
func (s *server) takeOver(v *volume) error {
	old, err := s.volumes.load(v.ID)
	if err != nil {
		return err
	}
	if old == nil {
		return s.checkUnshared(v)
	}
	v.Publications = old.Publications
	if session, _ := old.locate(); session == "" {
		if err := s.checkUnshared(v); err != nil {
			return err
		}
		return s.detach(old)
	}
	if old.staging != v.staging {
		return status.Errorf(codes.AlreadyExists, "the volume is staged at %s with other settings: unstage it first", old.Path)
	}
	fault, err := old.diagnose()
	if err != nil || fault == nil || !fault.needsFreshStart {
		return err
	}
	if err := s.detach(old); err != nil && fault.status != csi.VolumeHealthErrorType_DEGRADED {
		return status.Errorf(codes.Unavailable, "%s, and it cannot be staged afresh: %s", fault.message, status.Convert(err).Message())
	}
	return nil
}

// checkUnshared keeps a mistaken request from taking another volume's session or mount.
func (s *server) checkUnshared(v *volume) error {
	others, err := s.volumes.list()
	for _, other := range others {
		if other.ID != v.ID && (other.Target == v.Target || other.Path == v.Path) {
			return status.Errorf(codes.FailedPrecondition,
				"the volume %s has the same target or staging path: unstage it first", other.ID)
		}
	}
	return err
}

// abandon cleans up after a failure, because the orchestrator need not unstage what was never staged.
// A mount that stayed would have stale caches if the volume came back from another node. It stays only
// for a pod that has it, or after Unavailable, which leaves the outcome open.
func (s *server) abandon(v *volume, failure error) {
	_, d := v.locate()
	mount, err := mountAt(v.Path)
	if err == nil && (mount == nil || (isOf(mount, d) && status.Code(failure) != codes.Unavailable)) {
		err = s.release(v)
	}
	if err != nil {
		slog.Warn("cannot clean up", "volume", v.ID, "error", err)
	}
}

func (s *server) stage(ctx context.Context, v *volume, settings initiator.Settings, flags []string) error {
	d, err := s.attach(ctx, v, settings)
	if err == nil && v.IsProtected {
		err = d.SetReadOnly(true)
	}
	if err != nil {
		return err
	}
	isReadOnly := v.IsReadOnly || d.IsReadOnly()
	if v.isBlock() {
		if isReadOnly {
			return nil
		}
		return d.EraseMarks(v.WWID)
	}
	mount, err := mountAt(v.Path)
	if err == nil && !isOf(mount, d) {
		err = s.mountFileSystem(v, d, flags, isReadOnly)
	}
	if err != nil || isReadOnly {
		return err
	}
	// A copy may be larger than its source, and an expansion may have stopped halfway.
	return d.GrowFileSystem(v.Path)
}

func (s *server) mountFileSystem(v *volume, d disk.Disk, flags []string, isReadOnly bool) error {
	if err := unmount(v.Path); err != nil {
		return err
	}
	if err := v.prepare(d, isReadOnly); err != nil {
		return err
	}
	if err := os.MkdirAll(v.Path, 0o750); err != nil {
		return err
	}
	var options []string
	if v.FileSystem == disk.XFS {
		options = append(options, "nouuid") // A copy has the UUID of its source.
	}
	if isReadOnly {
		// Last, to win over any "rw".
		flags = append(slices.Clone(flags), "ro")
	}
	// CSI allows secrets among the flags.
	err := s.mounter.MountSensitive(d.Path(), v.Path, v.FileSystem, options, flags)
	if err != nil && d.IsReadOnly() {
		return fmt.Errorf("%w; if its journal needs replaying, use the volume for writing once, or add the mount option norecovery", err)
	}
	return err
}

func (v *volume) prepare(d disk.Disk, isReadOnly bool) error {
	users, err := v.users(d)
	if err != nil {
		return err
	}
	if len(users) > 0 {
		return nil // Only the staging mount was lost: the file system is live.
	}
	if err := d.CheckUnclaimed(); err != nil {
		return status.Error(codes.FailedPrecondition, err.Error())
	}
	if isReadOnly {
		return d.FindFileSystem(v.FileSystem)
	}
	return d.PrepareFileSystem(v.FileSystem, v.WWID, v.wasNew)
}

func (s *server) NodeUnstageVolume(ctx context.Context, request *csi.NodeUnstageVolumeRequest) (*csi.NodeUnstageVolumeResponse, error) {
	id, path := request.GetVolumeId(), request.GetStagingTargetPath()
	if err := cmp.Or(checkID(id), checkPath("staging path", path)); err != nil {
		return nil, err
	}
	return &csi.NodeUnstageVolumeResponse{}, s.change(ctx, id, func() error {
		v, err := s.volumes.load(id)
		if err != nil {
			return err
		}
		if v == nil || v.Path != filepath.Clean(path) {
			return checkNothingMounted(path)
		}
		return s.release(v)
	})
}

// checkNothingMounted keeps a lost note from passing for a volume that was unstaged: the
// orchestrator would go on to fence a mounted file system.
func checkNothingMounted(path string) error {
	mount, err := mountAt(filepath.Clean(path))
	if mount != nil {
		return status.Errorf(codes.FailedPrecondition,
			"%s is mounted at %s, but is not known as this volume: unmount it and log out by hand", mount.Source, path)
	}
	return err
}
