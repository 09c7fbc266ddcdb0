package host

import (
	"cmp"
	"context"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/driver"
	"lunmap/csi/internal/lunmap"
	"lunmap/csi/internal/protocol"
)

func describeVolume(volume *object) *csi.Volume {
	described := &csi.Volume{VolumeId: volume.id.String(), CapacityBytes: volume.Size}
	switch source := volume.Labels[labelSource]; protocol.Kind(volume.Labels[labelSourceKind]) {
	case protocol.Snapshot:
		described.ContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Snapshot{
			Snapshot: &csi.VolumeContentSource_SnapshotSource{SnapshotId: source},
		}}
	case protocol.Volume:
		described.ContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Volume{
			Volume: &csi.VolumeContentSource_VolumeSource{VolumeId: source},
		}}
	}
	return described
}

// getVolumeAndExport gives a nil export for a volume that has none.
func (s *server) getVolumeAndExport(ctx context.Context, id string) (*object, *lunmap.Export, error) {
	volume, err := s.get(ctx, protocol.Volume, id)
	if err != nil {
		return nil, nil, err
	}
	export, err := s.lunmap.FindExport(ctx, volume.Name)
	return volume, export, err
}

// listVolumes gives the exports too, by the name of their volume.
func (s *server) listVolumes(ctx context.Context) ([]*object, map[string]*lunmap.Export, error) {
	volumes, err := s.find(ctx, lunmap.Labels{labelKind: string(protocol.Volume), labelUnfinished: ""})
	if err != nil {
		return nil, nil, err
	}
	exports, err := s.lunmap.ListExports(ctx)
	return volumes, exports, err
}

func (s *server) DeleteVolume(ctx context.Context, request *csi.DeleteVolumeRequest) (*csi.DeleteVolumeResponse, error) {
	unlock, err := s.lock(ctx, request.VolumeId)
	if err != nil {
		return nil, err
	}
	defer unlock()

	volume, err := s.lookUp(ctx, request.VolumeId, protocol.Volume)
	if volume == nil {
		return &csi.DeleteVolumeResponse{}, err
	}
	export, err := s.lunmap.FindExport(ctx, volume.Name)
	if isHeld(export) {
		return nil, status.Errorf(codes.FailedPrecondition, "%q is published to %s: unpublish it first", volume.id, holders(export))
	}
	if export != nil {
		err = s.lunmap.DeleteExport(ctx, volume.Name)
	}
	if err == nil {
		err = s.remove(ctx, volume)
	}
	return &csi.DeleteVolumeResponse{}, err
}

func (s *server) ControllerExpandVolume(ctx context.Context, request *csi.ControllerExpandVolumeRequest) (*csi.ControllerExpandVolumeResponse, error) {
	if request.VolumeCapability != nil {
		if err := driver.CheckCapability(request.VolumeCapability); err != nil {
			return nil, err
		}
	}
	unlock, err := s.lock(ctx, request.VolumeId)
	if err != nil {
		return nil, err
	}
	defer unlock()

	volume, err := s.get(ctx, protocol.Volume, request.VolumeId)
	if err != nil {
		return nil, err
	}
	size, capacity := volume.Size, request.CapacityRange
	if size < capacity.RequiredBytes {
		if size, err = fit(capacity.RequiredBytes, capacity.LimitBytes); err == nil {
			err = s.lunmap.GrowVolume(ctx, volume.Name, size)
		}
	} else if !isWithin(size, capacity) {
		err = outOfRange("%q has %d bytes, and cannot shrink", volume.id, size)
	}
	// Even a raw block device has to be scanned again.
	return &csi.ControllerExpandVolumeResponse{CapacityBytes: size, NodeExpansionRequired: true}, err
}

func (s *server) ValidateVolumeCapabilities(ctx context.Context, request *csi.ValidateVolumeCapabilitiesRequest) (*csi.ValidateVolumeCapabilitiesResponse, error) {
	volume, err := s.get(ctx, protocol.Volume, request.VolumeId)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(protocol.CheckCapabilities(request.VolumeCapabilities), protocol.CheckParameters(request.Parameters)); err != nil {
		return &csi.ValidateVolumeCapabilitiesResponse{Message: status.Convert(err).Message()}, nil
	}
	if difference := differingParameter(volume, request.Parameters); difference != "" {
		return &csi.ValidateVolumeCapabilitiesResponse{Message: "the volume has " + difference}, nil
	}
	return &csi.ValidateVolumeCapabilitiesResponse{Confirmed: &csi.ValidateVolumeCapabilitiesResponse_Confirmed{
		VolumeCapabilities: request.VolumeCapabilities,
		Parameters:         request.Parameters,
	}}, nil
}

func (s *server) ControllerGetVolume(ctx context.Context, request *csi.ControllerGetVolumeRequest) (*csi.ControllerGetVolumeResponse, error) {
	volume, export, err := s.getVolumeAndExport(ctx, request.VolumeId)
	if err != nil {
		return nil, err
	}
	return &csi.ControllerGetVolumeResponse{
		Volume: describeVolume(volume),
		Status: &csi.ControllerGetVolumeResponse_VolumeStatus{PublishedNodeIds: export.InitiatorNames()},
	}, nil
}

func (s *server) ListVolumes(ctx context.Context, request *csi.ListVolumesRequest) (*csi.ListVolumesResponse, error) {
	volumes, exports, err := s.listVolumes(ctx)
	if err != nil {
		return nil, err
	}
	var response csi.ListVolumesResponse
	for _, volume := range volumes {
		response.Entries = append(response.Entries, &csi.ListVolumesResponse_Entry{
			Volume: describeVolume(volume),
			Status: &csi.ListVolumesResponse_VolumeStatus{PublishedNodeIds: exports[volume.Name].InitiatorNames()},
		})
	}
	response.Entries, response.NextToken = protocol.Page(request, response.Entries, protocol.VolumeEntryID, false)
	return &response, nil
}
