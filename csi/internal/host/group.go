package host

// A group is no more than its snapshots, which are made in one transaction and deleted one by one.

import (
	"context"
	"slices"
	"strconv"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/lunmap"
	"lunmap/csi/internal/protocol"
)

type group []*object

// isWhole is false for a group that does not exist, or whose deletion has begun.
func (g group) isWhole() bool { return len(g) > 0 && g.wasMadeWith(len(g)) }

func (g group) wasMadeWith(count int) bool { return g[0].Labels[labelMembers] == strconv.Itoa(count) }

func (g group) hasSources(ids []string) bool {
	return len(g) == len(ids) && !slices.ContainsFunc(g, func(member *object) bool {
		return !slices.Contains(ids, member.Labels[labelSource])
	})
}

// checkIDs compares the caller's idea of the group, if it has one, with what is left of it.
func (g group) checkIDs(ids []string) error {
	if len(g) == 0 || len(ids) == 0 {
		return nil
	}
	if !g.wasMadeWith(len(ids)) || slices.ContainsFunc(g, func(member *object) bool { return !slices.Contains(ids, member.id.String()) }) {
		return protocol.Invalid("those are not the snapshots of the group %q", g[0].Labels[labelGroup])
	}
	return nil
}

func (g group) describe() *csi.VolumeGroupSnapshot {
	described := &csi.VolumeGroupSnapshot{GroupSnapshotId: g[0].Labels[labelGroup], ReadyToUse: true}
	for _, member := range g {
		described.Snapshots = append(described.Snapshots, describeSnapshot(member))
	}
	described.CreationTime = described.Snapshots[0].CreationTime
	return described
}

func (s *server) findGroup(ctx context.Context, id string, snapshotIDs []string) (group, error) {
	if _, isID, err := s.parse(ctx, id); err != nil || !isID {
		return nil, err
	}
	members, err := s.find(ctx, lunmap.Labels{labelGroup: id})
	if err != nil {
		return nil, err
	}
	return members, group(members).checkIDs(snapshotIDs)
}

func (s *server) CreateVolumeGroupSnapshot(ctx context.Context, request *csi.CreateVolumeGroupSnapshotRequest) (*csi.CreateVolumeGroupSnapshotResponse, error) {
	unlock, err := s.locks.Lock(ctx, volumeName(ctx, protocol.Group, request.Name))
	if err != nil {
		return nil, err
	}
	defer unlock()

	var members group
	members, err = s.find(ctx, identityLabels(ctx, protocol.Group, request.Name))
	if err == nil && len(members) == 0 {
		members, err = s.takeGroup(ctx, request)
	}
	if err != nil {
		return nil, err
	}
	if !members.isWhole() || !members.hasSources(request.SourceVolumeIds) {
		return nil, conflict(protocol.Group, request.Name, "other sources")
	}
	return &csi.CreateVolumeGroupSnapshotResponse{GroupSnapshot: members.describe()}, nil
}

func (s *server) takeGroup(ctx context.Context, request *csi.CreateVolumeGroupSnapshotRequest) (group, error) {
	first, _ := protocol.ParseID(request.SourceVolumeIds[0])
	groupID := s.id(first.Pool, volumeName(ctx, protocol.Group, request.Name))
	var snapshots []lunmap.NewSnapshot
	for _, sourceID := range request.SourceVolumeIds {
		if id, isID := protocol.ParseID(sourceID); isID && (id.Host != first.Host || id.Pool != first.Pool) {
			return nil, status.Errorf(codes.FailedPrecondition,
				"%q and %q cannot be taken at one instant: put a group's volumes in one pool, with the parameters host and pool", first, id)
		}
		source, err := s.get(ctx, protocol.Volume, sourceID)
		if err != nil {
			return nil, err
		}
		labels := identityLabels(ctx, protocol.Group, request.Name)
		labels[labelGroup], labels[labelMembers] = groupID.String(), strconv.Itoa(len(request.SourceVolumeIds))
		inherit(labels, source)
		id := s.id(first.Pool, volumeName(ctx, protocol.Group, request.Name, sourceID))
		snapshots = append(snapshots, lunmap.NewSnapshot{Origin: source.Name, Name: id.Device(), Labels: labels})
	}
	if err := s.lunmap.Snapshot(ctx, true, snapshots...); err != nil {
		return nil, err
	}
	return s.findGroup(ctx, groupID.String(), nil)
}

func (s *server) GetVolumeGroupSnapshot(ctx context.Context, request *csi.GetVolumeGroupSnapshotRequest) (*csi.GetVolumeGroupSnapshotResponse, error) {
	members, err := s.findGroup(ctx, request.GroupSnapshotId, request.SnapshotIds)
	if err != nil {
		return nil, err
	}
	if !members.isWhole() {
		return nil, protocol.NotFound(protocol.Group, request.GroupSnapshotId)
	}
	return &csi.GetVolumeGroupSnapshotResponse{GroupSnapshot: members.describe()}, nil
}

func (s *server) DeleteVolumeGroupSnapshot(ctx context.Context, request *csi.DeleteVolumeGroupSnapshotRequest) (*csi.DeleteVolumeGroupSnapshotResponse, error) {
	unlock, err := s.lock(ctx, request.GroupSnapshotId)
	if err != nil {
		return nil, err
	}
	defer unlock()

	members, err := s.findGroup(ctx, request.GroupSnapshotId, request.SnapshotIds)
	for i := 0; err == nil && i < len(members); i++ {
		err = s.lunmap.DeleteVolume(ctx, members[i].Name)
	}
	return &csi.DeleteVolumeGroupSnapshotResponse{}, err
}
