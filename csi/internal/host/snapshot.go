package host

import (
	"context"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/protobuf/types/known/timestamppb"

	"lunmap/csi/internal/lunmap"
	"lunmap/csi/internal/protocol"
)

func describeSnapshot(snapshot *object) *csi.Snapshot {
	return &csi.Snapshot{
		SnapshotId:      snapshot.id.String(),
		SourceVolumeId:  snapshot.Labels[labelSource],
		GroupSnapshotId: snapshot.Labels[labelGroup],
		SizeBytes:       snapshot.Size,
		CreationTime:    timestamppb.New(snapshot.Created),
		ReadyToUse:      true,
	}
}

func (s *server) CreateSnapshot(ctx context.Context, request *csi.CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	unlock, err := s.locks.Lock(ctx, volumeName(ctx, protocol.Snapshot, request.Name))
	if err != nil {
		return nil, err
	}
	defer unlock()

	snapshot, err := s.findNamed(ctx, protocol.Snapshot, request.Name)
	if err == nil && snapshot == nil {
		snapshot, err = s.takeSnapshot(ctx, request)
	}
	if err != nil {
		return nil, err
	}
	if snapshot.Labels[labelSource] != request.SourceVolumeId {
		return nil, conflict(protocol.Snapshot, request.Name, "another source")
	}
	return &csi.CreateSnapshotResponse{Snapshot: describeSnapshot(snapshot)}, nil
}

func (s *server) takeSnapshot(ctx context.Context, request *csi.CreateSnapshotRequest) (*object, error) {
	source, err := s.get(ctx, protocol.Volume, request.SourceVolumeId)
	if err != nil {
		return nil, err
	}
	id := s.id(source.id.Pool, volumeName(ctx, protocol.Snapshot, request.Name))
	labels := identityLabels(ctx, protocol.Snapshot, request.Name)
	inherit(labels, source)
	if err := s.lunmap.Snapshot(ctx, true, lunmap.NewSnapshot{Origin: source.Name, Name: id.Device(), Labels: labels}); err != nil {
		return nil, err
	}
	return s.reread(ctx, id, protocol.Snapshot)
}

func (s *server) DeleteSnapshot(ctx context.Context, request *csi.DeleteSnapshotRequest) (*csi.DeleteSnapshotResponse, error) {
	unlock, err := s.lock(ctx, request.SnapshotId)
	if err != nil {
		return nil, err
	}
	defer unlock()

	snapshot, err := s.lookUp(ctx, request.SnapshotId, protocol.Snapshot, protocol.Group)
	if snapshot == nil {
		return &csi.DeleteSnapshotResponse{}, err
	}
	if group := snapshot.Labels[labelGroup]; group != "" {
		return nil, protocol.Invalid("%q is part of the group %q: delete the group", snapshot.id, group)
	}
	return &csi.DeleteSnapshotResponse{}, s.lunmap.DeleteVolume(ctx, snapshot.Name)
}

func (s *server) GetSnapshot(ctx context.Context, request *csi.GetSnapshotRequest) (*csi.GetSnapshotResponse, error) {
	snapshot, err := s.get(ctx, protocol.Snapshot, request.SnapshotId)
	if err != nil {
		return nil, err
	}
	return &csi.GetSnapshotResponse{Snapshot: describeSnapshot(snapshot)}, nil
}

func (s *server) ListSnapshots(ctx context.Context, request *csi.ListSnapshotsRequest) (*csi.ListSnapshotsResponse, error) {
	objects, err := s.find(ctx, lunmap.Labels{})
	if err != nil {
		return nil, err
	}
	var response csi.ListSnapshotsResponse
	for _, found := range objects {
		kind := protocol.Kind(found.Labels[labelKind])
		if (kind == protocol.Snapshot || kind == protocol.Group) &&
			(request.SnapshotId == "" || request.SnapshotId == found.id.String()) &&
			(request.SourceVolumeId == "" || request.SourceVolumeId == found.Labels[labelSource]) {
			response.Entries = append(response.Entries, &csi.ListSnapshotsResponse_Entry{Snapshot: describeSnapshot(found)})
		}
	}
	response.Entries, response.NextToken = protocol.Page(request, response.Entries, protocol.SnapshotEntryID, false)
	return &response, nil
}
