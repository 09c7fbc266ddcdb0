//go:build guest

package guest

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"os"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"

	"lunmap/csi/internal/driver"
)

const (
	block      = ""
	oneWriter  = csi.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER
	allReaders = csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY
)

// volume is what an orchestrator knows of one. Methods that return no error fail the test instead.
type volume struct {
	*cluster
	name, id, fileSystem string
	mode                 csi.VolumeCapability_AccessMode_Mode
	isAttachedReadOnly   bool
	flags                []string
	context, secrets     map[string]string
}

type option func(*csi.CreateVolumeRequest)

func parameter(key, value string) option {
	return func(request *csi.CreateVolumeRequest) { request.Parameters[key] = value }
}

func copyOf(origin *volume) option {
	return func(request *csi.CreateVolumeRequest) {
		request.VolumeContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Volume{
			Volume: &csi.VolumeContentSource_VolumeSource{VolumeId: origin.id}}}
	}
}

func restoring(snapshotID string) option {
	return func(request *csi.CreateVolumeRequest) {
		request.VolumeContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Snapshot{
			Snapshot: &csi.VolumeContentSource_SnapshotSource{SnapshotId: snapshotID}}}
	}
}

func (c *cluster) tryCreate(name, fileSystem string, size int64, options ...option) (*volume, error) {
	v := &volume{cluster: c, name: name, fileSystem: fileSystem, mode: oneWriter, secrets: chap}
	request := &csi.CreateVolumeRequest{
		Name:               name,
		CapacityRange:      &csi.CapacityRange{RequiredBytes: size, LimitBytes: size},
		VolumeCapabilities: []*csi.VolumeCapability{v.capability()},
		Parameters:         map[string]string{driver.ParameterPool: "tank"},
	}
	for _, apply := range options {
		apply(request)
	}
	response, err := c.controller.CreateVolume(c.Context(), request)
	v.id = response.GetVolume().GetVolumeId()
	c.must(errors.Join(os.MkdirAll(v.stagingPath(), 0o750), os.MkdirAll(work+"/pods", 0o750)))
	return v, err
}

// create makes a volume and publishes it to the node.
func (c *cluster) create(name, fileSystem string, size int64, options ...option) *volume {
	c.Helper()
	v, err := c.tryCreate(name, fileSystem, size, options...)
	c.must(err)
	c.must(v.attachTo(c.nodeID))
	return v
}

func (v *volume) stagingPath() string { return work + "/staging/" + v.name }
func (v *volume) podPath() string     { return work + "/pods/" + v.name }

// device is the volume's name in lunmap.
func (v *volume) device() string {
	_, name, _ := strings.Cut(v.id, "/")
	return name
}

func (v *volume) capability() *csi.VolumeCapability {
	capability := &csi.VolumeCapability{
		AccessMode: &csi.VolumeCapability_AccessMode{Mode: v.mode},
		AccessType: &csi.VolumeCapability_Block{Block: &csi.VolumeCapability_BlockVolume{}},
	}
	if v.fileSystem != block {
		capability.AccessType = &csi.VolumeCapability_Mount{
			Mount: &csi.VolumeCapability_MountVolume{FsType: v.fileSystem, MountFlags: v.flags}}
	}
	return capability
}

func (v *volume) attachTo(nodeID string) error {
	response, err := v.controller.ControllerPublishVolume(v.Context(), &csi.ControllerPublishVolumeRequest{
		VolumeId: v.id, NodeId: nodeID, VolumeCapability: v.capability(), Readonly: v.isAttachedReadOnly, Secrets: v.secrets})
	if err == nil {
		v.context = response.GetPublishContext()
	}
	return err
}

func (v *volume) detachFrom(nodeID string) {
	v.Helper()
	_, err := v.controller.ControllerUnpublishVolume(v.Context(), &csi.ControllerUnpublishVolumeRequest{VolumeId: v.id, NodeId: nodeID})
	v.must(err)
}

func (v *volume) stage() error {
	_, err := v.node.NodeStageVolume(v.Context(), &csi.NodeStageVolumeRequest{
		VolumeId: v.id, StagingTargetPath: v.stagingPath(), VolumeCapability: v.capability(),
		PublishContext: v.context, Secrets: v.secrets})
	return err
}

func (v *volume) unstage() error {
	_, err := v.node.NodeUnstageVolume(v.Context(), &csi.NodeUnstageVolumeRequest{VolumeId: v.id, StagingTargetPath: v.stagingPath()})
	return err
}

func (v *volume) publish(path string, isReadOnly bool) error {
	_, err := v.node.NodePublishVolume(v.Context(), &csi.NodePublishVolumeRequest{
		VolumeId: v.id, StagingTargetPath: v.stagingPath(), TargetPath: path, VolumeCapability: v.capability(),
		PublishContext: v.context, Readonly: isReadOnly})
	return err
}

func (v *volume) unpublish(path string) {
	v.Helper()
	_, err := v.node.NodeUnpublishVolume(v.Context(), &csi.NodeUnpublishVolumeRequest{VolumeId: v.id, TargetPath: path})
	v.must(err)
}

func (v *volume) startPod() *volume {
	v.Helper()
	v.must(v.stage())
	v.must(v.publish(v.podPath(), false))
	return v
}

func (v *volume) stopPod() {
	v.Helper()
	v.unpublish(v.podPath())
	v.must(v.unstage())
}

func (v *volume) delete() {
	v.Helper()
	v.stopPod()
	v.detachFrom(v.nodeID)
	_, err := v.controller.DeleteVolume(v.Context(), &csi.DeleteVolumeRequest{VolumeId: v.id})
	v.must(err)
}

func (v *volume) snapshot() string {
	v.Helper()
	response, err := v.controller.CreateSnapshot(v.Context(), &csi.CreateSnapshotRequest{SourceVolumeId: v.id, Name: v.name + "-snapshot"})
	v.must(err)
	return response.GetSnapshot().GetSnapshotId()
}

func (v *volume) expandOnHost(size int64) {
	v.Helper()
	_, err := v.controller.ControllerExpandVolume(v.Context(), &csi.ControllerExpandVolumeRequest{
		VolumeId: v.id, CapacityRange: &csi.CapacityRange{RequiredBytes: size}})
	v.must(err)
}

func (v *volume) expandOnNode(size int64) error {
	_, err := v.node.NodeExpandVolume(v.Context(), &csi.NodeExpandVolumeRequest{
		VolumeId: v.id, VolumePath: v.podPath(), CapacityRange: &csi.CapacityRange{RequiredBytes: size}})
	return err
}

// checkSize allows for what a file system keeps to itself.
func (v *volume) checkSize(size int64) {
	v.Helper()
	response, err := v.node.NodeGetVolumeStats(v.Context(), &csi.NodeGetVolumeStatsRequest{VolumeId: v.id, VolumePath: v.podPath()})
	v.must(err)
	least := map[string]int64{block: size, "ext4": size * 3 / 4, "xfs": size - 70*mib}[v.fileSystem]
	if total := response.GetUsage()[0].GetTotal(); total < least || total > size {
		v.Fatalf("%s offers %d of its %d bytes", v.name, total, size)
	}
}

// fault is the reason for ill health, or nothing.
func (v *volume) fault() string {
	v.Helper()
	response, err := v.node.NodeGetVolumeHealth(v.Context(), &csi.NodeGetVolumeHealthRequest{VolumeId: v.id, VolumePublishPath: v.podPath()})
	v.must(err)
	for _, entry := range response.GetVolumeHealth().GetHealthStatuses() {
		return entry.GetReason()
	}
	return ""
}

func (v *volume) checkFault(expected string) {
	v.Helper()
	if found := v.fault(); found != expected {
		v.Fatalf("the fault of %s is %q, not %q", v.name, found, expected)
	}
}

func (v *volume) dataPath() string {
	if v.fileSystem == block {
		return v.podPath()
	}
	return v.podPath() + "/data"
}

// pattern is a MiB that depends on the word. Its odd period shows a misplaced block.
func pattern(word string) []byte {
	sum := sha256.Sum256([]byte(word))
	return bytes.Repeat(sum[:31], mib/31+1)[:mib]
}

func (v *volume) write(word string) error {
	file, err := os.OpenFile(v.dataPath(), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(pattern(word))
	return errors.Join(err, file.Sync(), file.Close())
}

func (v *volume) checkData(word string) {
	v.Helper()
	file, err := os.Open(v.dataPath())
	v.must(err)
	defer file.Close()
	v.must(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
	found := make([]byte, mib)
	_, err = file.ReadAt(found, 0)
	v.must(err)
	if !bytes.Equal(found, pattern(word)) {
		v.Fatalf("%s does not hold the data %q", v.name, word)
	}
}
