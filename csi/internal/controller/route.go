package controller

// The calls that name something which exists, and so its host.

import (
	"context"
	"io"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/protocol"
)

func (s *server) hostNamed(name string) *host {
	for _, h := range s.hosts {
		if h.name == name {
			return h
		}
	}
	return nil
}

// hostOf gives NotFound only for a text that is no id. On a host that this controller was not told
// of, the thing may well exist.
func (s *server) hostOf(kind protocol.Kind, text string) (*host, error) {
	id, isID := protocol.ParseID(text)
	if !isID {
		return nil, protocol.NotFound(kind, text)
	}
	if h := s.hostNamed(id.Host); h != nil {
		return h, nil
	}
	return nil, status.Errorf(codes.FailedPrecondition, "%q is on the host %q: give the controller a --host of that name", text, id.Host)
}

// A method is a call of a host, such as (*host).DeleteVolume.
type method[Request, Response any] func(*host, context.Context, Request, ...grpc.CallOption) (*Response, error)

func route[Request, Response any](ctx context.Context, s *server, kind protocol.Kind, id string, call method[Request, Response], request Request) (*Response, error) {
	h, err := s.hostOf(kind, id)
	if err != nil {
		return nil, err
	}
	return call(h, ctx, request)
}

// orEmpty is for a call that has nothing to do, or to tell, where there is no such thing.
func orEmpty[Response any](response *Response, err error) (*Response, error) {
	if status.Code(err) == codes.NotFound {
		return new(Response), nil
	}
	return response, err
}

func (s *server) DeleteVolume(ctx context.Context, r *csi.DeleteVolumeRequest) (*csi.DeleteVolumeResponse, error) {
	return orEmpty(route(ctx, s, protocol.Volume, r.VolumeId, (*host).DeleteVolume, r))
}

func (s *server) ControllerPublishVolume(ctx context.Context, r *csi.ControllerPublishVolumeRequest) (*csi.ControllerPublishVolumeResponse, error) {
	return route(ctx, s, protocol.Volume, r.VolumeId, (*host).ControllerPublishVolume, r)
}

func (s *server) ControllerUnpublishVolume(ctx context.Context, r *csi.ControllerUnpublishVolumeRequest) (*csi.ControllerUnpublishVolumeResponse, error) {
	return orEmpty(route(ctx, s, protocol.Volume, r.VolumeId, (*host).ControllerUnpublishVolume, r))
}

func (s *server) ValidateVolumeCapabilities(ctx context.Context, r *csi.ValidateVolumeCapabilitiesRequest) (*csi.ValidateVolumeCapabilitiesResponse, error) {
	return route(ctx, s, protocol.Volume, r.VolumeId, (*host).ValidateVolumeCapabilities, r)
}

func (s *server) ControllerExpandVolume(ctx context.Context, r *csi.ControllerExpandVolumeRequest) (*csi.ControllerExpandVolumeResponse, error) {
	return route(ctx, s, protocol.Volume, r.VolumeId, (*host).ControllerExpandVolume, r)
}

func (s *server) ControllerGetVolume(ctx context.Context, r *csi.ControllerGetVolumeRequest) (*csi.ControllerGetVolumeResponse, error) {
	return route(ctx, s, protocol.Volume, r.VolumeId, (*host).ControllerGetVolume, r)
}

// ControllerGetVolumeHealth calls a volume whose host is silent degraded, not inaccessible: only
// the host role may have stopped, and its LUNs would then be working.
func (s *server) ControllerGetVolumeHealth(ctx context.Context, r *csi.ControllerGetVolumeHealthRequest) (*csi.ControllerGetVolumeHealthResponse, error) {
	response, err := route(ctx, s, protocol.Volume, r.VolumeId, (*host).ControllerGetVolumeHealth, r)
	if status.Code(err) != codes.Unavailable {
		return response, err
	}
	return &csi.ControllerGetVolumeHealthResponse{VolumeHealth: &csi.VolumeHealth{
		VolumeId: r.VolumeId,
		HealthStatuses: []*csi.VolumeHealth_VolumeHealthEntry{
			{Status: csi.VolumeHealthErrorType_DEGRADED, Reason: "HostDown", Message: status.Convert(err).Message()},
		},
	}}, nil
}

func (s *server) DeleteSnapshot(ctx context.Context, r *csi.DeleteSnapshotRequest) (*csi.DeleteSnapshotResponse, error) {
	return orEmpty(route(ctx, s, protocol.Snapshot, r.SnapshotId, (*host).DeleteSnapshot, r))
}

func (s *server) GetSnapshot(ctx context.Context, r *csi.GetSnapshotRequest) (*csi.GetSnapshotResponse, error) {
	return route(ctx, s, protocol.Snapshot, r.SnapshotId, (*host).GetSnapshot, r)
}

func (s *server) DeleteVolumeGroupSnapshot(ctx context.Context, r *csi.DeleteVolumeGroupSnapshotRequest) (*csi.DeleteVolumeGroupSnapshotResponse, error) {
	return orEmpty(route(ctx, s, protocol.Group, r.GroupSnapshotId, (*host).DeleteVolumeGroupSnapshot, r))
}

func (s *server) GetVolumeGroupSnapshot(ctx context.Context, r *csi.GetVolumeGroupSnapshotRequest) (*csi.GetVolumeGroupSnapshotResponse, error) {
	return route(ctx, s, protocol.Group, r.GroupSnapshotId, (*host).GetVolumeGroupSnapshot, r)
}

func (s *server) GetMetadataAllocated(r *csi.GetMetadataAllocatedRequest, out csi.SnapshotMetadata_GetMetadataAllocatedServer) error {
	h, err := s.hostOf(protocol.Snapshot, r.SnapshotId)
	if err != nil {
		return err
	}
	return h.whileUp(out.Context(), func(ctx context.Context) error {
		in, err := csi.NewSnapshotMetadataClient(h).GetMetadataAllocated(ctx, r)
		if err != nil {
			return err
		}
		return relay(in.Recv, out.Send)
	})
}

func (s *server) GetMetadataDelta(r *csi.GetMetadataDeltaRequest, out csi.SnapshotMetadata_GetMetadataDeltaServer) error {
	h, err := s.hostOf(protocol.Snapshot, r.TargetSnapshotId)
	if err != nil {
		return err
	}
	if base, isID := protocol.ParseID(r.BaseSnapshotId); isID && base.Host != h.name {
		return protocol.NotOfOneVolume(r)
	}
	return h.whileUp(out.Context(), func(ctx context.Context) error {
		in, err := csi.NewSnapshotMetadataClient(h).GetMetadataDelta(ctx, r)
		if err != nil {
			return err
		}
		return relay(in.Recv, out.Send)
	})
}

// relay ends cleanly only if the host did, because a clean end says that the list is complete.
func relay[Reply any](receive func() (Reply, error), send func(Reply) error) error {
	for {
		reply, err := receive()
		if err == io.EOF {
			return nil
		}
		if err == nil {
			err = send(reply)
		}
		if err != nil {
			return err
		}
	}
}
