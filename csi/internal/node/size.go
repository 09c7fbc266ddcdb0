package node

import (
	"cmp"
	"context"
	"os"
	"path/filepath"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/disk"
	"lunmap/csi/internal/driver"
)

// findAt returns a volume that is staged or published at the path, and its disk.
func (s *server) findAt(id, path string) (*volume, disk.Disk, error) {
	if path == "" {
		return nil, "", driver.Missing("volume path")
	}
	v, err := s.volumes.find(id)
	if err != nil {
		return nil, "", err
	}
	path = filepath.Clean(path)
	_, d := v.locate()
	mount, err := mountAt(path)
	if isStagedBlock := v.isBlock() && path == v.Path && d != ""; err == nil && !isStagedBlock && !isOf(mount, d) {
		err = status.Errorf(codes.NotFound, "the volume %s is not at %s", id, path)
	}
	return v, d, err
}

func (s *server) NodeGetVolumeStats(_ context.Context, request *csi.NodeGetVolumeStatsRequest) (*csi.NodeGetVolumeStatsResponse, error) {
	if err := checkID(request.GetVolumeId()); err != nil {
		return nil, err
	}
	v, d, err := s.findAt(request.GetVolumeId(), request.GetVolumePath())
	if err != nil {
		return nil, toStatus(err)
	}
	if v.isBlock() {
		size, err := d.Size()
		return &csi.NodeGetVolumeStatsResponse{Usage: []*csi.VolumeUsage{{Unit: csi.VolumeUsage_BYTES, Total: size}}}, toStatus(err)
	}
	var stats unix.Statfs_t
	if err := unix.Statfs(request.GetVolumePath(), &stats); err != nil {
		return nil, toStatus(os.NewSyscallError("statfs", err))
	}
	bytes := func(blocks uint64) int64 { return int64(blocks) * int64(stats.Frsize) }
	return &csi.NodeGetVolumeStatsResponse{Usage: []*csi.VolumeUsage{
		{Unit: csi.VolumeUsage_BYTES, Total: bytes(stats.Blocks), Used: bytes(stats.Blocks - stats.Bfree), Available: bytes(stats.Bavail)},
		{Unit: csi.VolumeUsage_INODES, Total: int64(stats.Files), Used: int64(stats.Files - stats.Ffree), Available: int64(stats.Ffree)},
	}}, nil
}

func (s *server) NodeExpandVolume(ctx context.Context, request *csi.NodeExpandVolumeRequest) (*csi.NodeExpandVolumeResponse, error) {
	id := request.GetVolumeId()
	response := &csi.NodeExpandVolumeResponse{}
	err := checkID(id)
	if capability := request.GetVolumeCapability(); capability != nil {
		err = cmp.Or(err, driver.CheckCapability(capability))
	}
	if err != nil {
		return nil, err
	}
	return response, s.change(ctx, id, func() error {
		v, d, err := s.findAt(id, request.GetVolumePath())
		if err == nil {
			response.CapacityBytes, err = v.expand(d, request.GetCapacityRange().GetRequiredBytes())
		}
		return err
	})
}

func (v *volume) expand(d disk.Disk, required int64) (int64, error) {
	if err := d.CheckIdentity(v.WWID); err != nil {
		return 0, err
	}
	size, err := d.Refresh()
	if err != nil {
		return 0, err
	}
	if size < required {
		return 0, status.Errorf(codes.OutOfRange, "the volume has %d bytes, not %d: have the controller expand it first", size, required)
	}
	if v.isBlock() {
		return size, nil
	}
	if v.IsReadOnly || d.IsReadOnly() {
		return 0, status.Error(codes.FailedPrecondition, "the file system is read-only here: it grows when it is next staged for writing")
	}
	return size, d.GrowFileSystem(v.Path)
}
