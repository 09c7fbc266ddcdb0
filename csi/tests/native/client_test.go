package native

import (
	"reflect"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/protocol"
)

type client struct {
	csi.ControllerClient
	csi.GroupControllerClient
	csi.SnapshotMetadataClient
	t *testing.T
}

func blockCapability(mode csi.VolumeCapability_AccessMode_Mode) *csi.VolumeCapability {
	return &csi.VolumeCapability{
		AccessType: &csi.VolumeCapability_Block{Block: &csi.VolumeCapability_BlockVolume{}},
		AccessMode: &csi.VolumeCapability_AccessMode{Mode: mode},
	}
}

var oneWriter = blockCapability(csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER)

// volumeRequest takes KEY=VALUE: a parameter, or the source as "snapshot" or "volume".
func volumeRequest(name string, size int64, settings ...string) *csi.CreateVolumeRequest {
	request := &csi.CreateVolumeRequest{
		Name:               name,
		CapacityRange:      &csi.CapacityRange{RequiredBytes: size},
		VolumeCapabilities: []*csi.VolumeCapability{oneWriter},
		Parameters:         map[string]string{},
	}
	for _, setting := range settings {
		switch key, value, _ := strings.Cut(setting, "="); key {
		case "snapshot":
			request.VolumeContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Snapshot{
				Snapshot: &csi.VolumeContentSource_SnapshotSource{SnapshotId: value}}}
		case "volume":
			request.VolumeContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Volume{
				Volume: &csi.VolumeContentSource_VolumeSource{VolumeId: value}}}
		default:
			request.Parameters[key] = value
		}
	}
	return request
}

func (c client) create(name string, size int64, settings ...string) (string, error) {
	response, err := c.CreateVolume(c.t.Context(), volumeRequest(name, size, settings...))
	return response.GetVolume().GetVolumeId(), err
}

func (c client) remove(id string) (any, error) {
	return c.DeleteVolume(c.t.Context(), &csi.DeleteVolumeRequest{VolumeId: id})
}

func (c client) expand(id string, size int64) (int64, error) {
	response, err := c.ControllerExpandVolume(c.t.Context(),
		&csi.ControllerExpandVolumeRequest{VolumeId: id, CapacityRange: &csi.CapacityRange{RequiredBytes: size}})
	return response.GetCapacityBytes(), err
}

func (c client) snapshot(name, source string) (string, error) {
	response, err := c.CreateSnapshot(c.t.Context(), &csi.CreateSnapshotRequest{Name: name, SourceVolumeId: source})
	return response.GetSnapshot().GetSnapshotId(), err
}

func (c client) removeSnapshot(id string) (any, error) {
	return c.DeleteSnapshot(c.t.Context(), &csi.DeleteSnapshotRequest{SnapshotId: id})
}

func (c client) group(name string, sources ...string) (*csi.VolumeGroupSnapshot, error) {
	response, err := c.CreateVolumeGroupSnapshot(c.t.Context(), &csi.CreateVolumeGroupSnapshotRequest{Name: name, SourceVolumeIds: sources})
	return response.GetGroupSnapshot(), err
}

func membersOf(group *csi.VolumeGroupSnapshot) (ids []string) {
	for _, snapshot := range group.Snapshots {
		ids = append(ids, snapshot.SnapshotId)
	}
	return ids
}

func (c client) removeGroup(id string, members ...string) (any, error) {
	return c.DeleteVolumeGroupSnapshot(c.t.Context(), &csi.DeleteVolumeGroupSnapshotRequest{GroupSnapshotId: id, SnapshotIds: members})
}

func (c client) publish(id, node string, capability *csi.VolumeCapability, secrets map[string]string) (map[string]string, error) {
	response, err := c.ControllerPublishVolume(c.t.Context(),
		&csi.ControllerPublishVolumeRequest{VolumeId: id, NodeId: node, VolumeCapability: capability, Secrets: secrets})
	return response.GetPublishContext(), err
}

func (c client) unpublish(id, node string) (any, error) {
	return c.ControllerUnpublishVolume(c.t.Context(), &csi.ControllerUnpublishVolumeRequest{VolumeId: id, NodeId: node})
}

// volumes lists them in pages of seven.
func (c client) volumes() (ids []string, err error) {
	for token := ""; ; {
		page, err := c.ListVolumes(c.t.Context(), &csi.ListVolumesRequest{MaxEntries: 7, StartingToken: token})
		if len(page.GetEntries()) > 7 {
			c.t.Error("a page has", len(page.Entries), "entries")
		}
		for _, entry := range page.GetEntries() {
			ids = append(ids, protocol.VolumeEntryID(entry))
		}
		if token = page.GetNextToken(); token == "" {
			return ids, err
		}
	}
}

func reasonsIn(health *csi.VolumeHealth) (reasons []string) {
	for _, entry := range health.HealthStatuses {
		reasons = append(reasons, entry.Status.String()+" "+entry.Reason)
	}
	return reasons
}

func (c client) health(id string) []string {
	return reasonsIn(must(c.ControllerGetVolumeHealth(c.t.Context(), &csi.ControllerGetVolumeHealthRequest{VolumeId: id})).VolumeHealth)
}

// expect gives a check that a call failed with this code, and with a message that holds the words.
func expect(t *testing.T, code codes.Code, words string) func(any, error) {
	return func(_ any, err error) {
		t.Helper()
		if failure := status.Convert(err); failure.Code() != code || !strings.Contains(failure.Message(), words) {
			t.Errorf("expected %v with %q, got %v", code, words, err)
		}
	}
}

func equal[T any](t *testing.T, actual, expected T) {
	t.Helper()
	if !reflect.DeepEqual(actual, expected) {
		t.Errorf("expected %v, got %v", expected, actual)
	}
}

// retry repeats a call for as long as an orchestrator would know nothing of its outcome.
func retry[T any](t *testing.T, call func() (T, error)) (result T) {
	t.Helper()
	waitUntil(t, "the call succeeds", func() bool {
		var err error
		if result, err = call(); protocol.IsFinal(err) {
			t.Fatal(err)
		}
		return err == nil
	})
	return result
}
