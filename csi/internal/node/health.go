package node

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"lunmap/csi/internal/disk"
)

type fault struct {
	status          csi.VolumeHealthErrorType
	reason, message string
	// needsFreshStart is set if staging again helps only after unmounting and logging out.
	needsFreshStart bool
}

func inaccessible(reason, format string, args ...any) *fault {
	return &fault{status: csi.VolumeHealthErrorType_INACCESSIBLE, reason: reason, message: fmt.Sprintf(format, args...)}
}

func degraded(reason, message string) *fault {
	return &fault{status: csi.VolumeHealthErrorType_DEGRADED, reason: reason, message: message}
}

func (f *fault) lasting() *fault {
	f.needsFreshStart = true
	return f
}

// diagnose returns the first fault on the way from the target to the staging path, or nil.
func (v *volume) diagnose() (*fault, error) {
	session, d := v.locate()
	switch {
	case session == "":
		return inaccessible("SessionLost", "there is no session with %s", v.Target), nil
	case !session.IsLoggedIn():
		return inaccessible("SessionDown", "%s cannot be reached, or has fenced this node", v.Target).lasting(), nil
	case d == "":
		return inaccessible("DiskMissing", "%s shows no LUN %d", v.Target, v.LUN), nil
	case d.IsOffline():
		return inaccessible("DiskOffline", "the kernel has taken %s offline", d.Path()).lasting(), nil
	}
	err := d.CheckIdentity(v.WWID)
	if err == nil {
		err = d.CheckReady()
	}
	switch {
	case errors.Is(err, disk.ErrWrongDisk):
		return inaccessible("WrongDisk", "%v", err).lasting(), nil
	case err != nil:
		return inaccessible("DiskNotReady", "%v", err), nil
	case v.isBlock():
		return nil, nil
	}
	return v.diagnoseFileSystem(d)
}

func (v *volume) diagnoseFileSystem(d disk.Disk) (*fault, error) {
	mount, err := mountAt(v.Path)
	if err != nil {
		return nil, err
	}
	if !isOf(mount, d) {
		return inaccessible("NotMounted", "%s is not mounted at %s", d.Path(), v.Path), nil
	}
	if _, err := os.Stat(v.Path); err != nil || hasOption(mount.VFSOptions, "shutdown") {
		return inaccessible("FileSystemFailed", "the file system on %s has shut down", d.Path()).lasting(), nil
	}
	hasStoppedWriting := hasOption(mount.VFSOptions, "ro") || hasOption(mount.VFSOptions, "emergency_ro")
	if hasStoppedWriting && !v.IsReadOnly && !d.IsReadOnly() {
		return degraded("FileSystemReadOnly", "the file system has turned read-only").lasting(), nil
	}
	if d.HasFileSystemErrors() {
		return degraded("FileSystemErrors", "the file system has met errors, and is checked when it is next mounted").lasting(), nil
	}
	return nil, nil
}

// diagnosePublication finds a pod that still has the disk from an earlier session.
func (v *volume) diagnosePublication(path string) (*fault, error) {
	_, d := v.locate()
	mount, err := mountAt(path)
	if err != nil || mount == nil || isOf(mount, d) {
		return nil, err
	}
	return inaccessible("StaleMount", "%s leads to a disk that has gone: restart the pod", path), nil
}

func (s *server) NodeGetVolumeHealth(_ context.Context, request *csi.NodeGetVolumeHealthRequest) (*csi.NodeGetVolumeHealthResponse, error) {
	if err := checkID(request.GetVolumeId()); err != nil {
		return nil, err
	}
	v, err := s.volumes.find(request.GetVolumeId())
	if err != nil {
		return nil, toStatus(err)
	}
	found, err := v.diagnose()
	if path := request.GetVolumePublishPath(); found == nil && err == nil && path != "" {
		found, err = v.diagnosePublication(path)
	}
	health := &csi.VolumeHealth{VolumeId: v.ID}
	if found != nil {
		health.HealthStatuses = []*csi.VolumeHealth_VolumeHealthEntry{
			{Status: found.status, Reason: found.reason, Message: found.message},
		}
	}
	return &csi.NodeGetVolumeHealthResponse{VolumeHealth: health}, toStatus(err)
}

// NodeGetStorageHealth names the storage hosts with which every session is down. The driver as a
// whole is then only degraded: volumes on other hosts may work.
func (s *server) NodeGetStorageHealth(context.Context, *csi.NodeGetStorageHealthRequest) (*csi.NodeGetStorageHealthResponse, error) {
	volumes, err := s.volumes.list()
	answers := map[string]bool{}
	for _, v := range volumes {
		if session, _ := v.locate(); session != "" {
			host := strings.Join(v.Portals, ",")
			answers[host] = answers[host] || session.IsLoggedIn()
		}
	}
	maps.DeleteFunc(answers, func(_ string, isUp bool) bool { return isUp })
	response := &csi.NodeGetStorageHealthResponse{}
	if len(answers) > 0 {
		response.BackendHealth = []*csi.NodeGetStorageHealthResponse_StorageBackendHealth{{
			Status:  csi.StorageHealthErrorType_STORAGE_DEGRADED,
			Reason:  "SessionsDown",
			Message: "every session is down with " + strings.Join(slices.Sorted(maps.Keys(answers)), " and "),
		}}
	}
	return response, toStatus(err)
}
