package controller

// The calls that every host answers.

import (
	"cmp"
	"context"
	"slices"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"lunmap/csi/internal/protocol"
)

type page[Entry any] interface {
	GetEntries() []Entry
	GetNextToken() string
}

// merge makes one page of each host's. It fails if one did: a short list would pass for a whole one.
func merge[Entry any, Page page[Entry]](request protocol.Paged, pages []outcome[Page], idOf func(Entry) string) ([]Entry, string, error) {
	var entries []Entry
	isPartial := false
	for _, page := range pages {
		if page.err != nil {
			return nil, "", page.err
		}
		entries = append(entries, page.reply.GetEntries()...)
		isPartial = isPartial || page.reply.GetNextToken() != ""
	}
	entries, token := protocol.Page(request, entries, idOf, isPartial)
	return entries, token, nil
}

func (s *server) ListVolumes(ctx context.Context, r *csi.ListVolumesRequest) (*csi.ListVolumesResponse, error) {
	pages := askAll(s.hosts, func(h *host) (*csi.ListVolumesResponse, error) { return h.ListVolumes(ctx, r) })
	entries, token, err := merge(r, pages, protocol.VolumeEntryID)
	return &csi.ListVolumesResponse{Entries: entries, NextToken: token}, err
}

func (s *server) ListSnapshots(ctx context.Context, r *csi.ListSnapshotsRequest) (*csi.ListSnapshotsResponse, error) {
	if id := cmp.Or(r.SnapshotId, r.SourceVolumeId); id != "" {
		return orEmpty(route(ctx, s, protocol.Snapshot, id, (*host).ListSnapshots, r))
	}
	pages := askAll(s.hosts, func(h *host) (*csi.ListSnapshotsResponse, error) { return h.ListSnapshots(ctx, r) })
	entries, token, err := merge(r, pages, protocol.SnapshotEntryID)
	return &csi.ListSnapshotsResponse{Entries: entries, NextToken: token}, err
}

// ControllerListVolumeHealth leaves dead hosts out, or they would hide the troubles of the living.
func (s *server) ControllerListVolumeHealth(ctx context.Context, r *csi.ControllerListVolumeHealthRequest) (*csi.ControllerListVolumeHealthResponse, error) {
	type response = *csi.ControllerListVolumeHealthResponse
	pages := askAll(s.hosts, func(h *host) (response, error) { return h.ControllerListVolumeHealth(ctx, r) })
	living := slices.DeleteFunc(slices.Clone(pages), func(page outcome[response]) bool { return status.Code(page.err) == codes.Unavailable })
	if len(living) == 0 {
		return nil, pages[0].err
	}
	entries, token, err := merge(r, living, (*csi.VolumeHealth).GetVolumeId)
	return &csi.ControllerListVolumeHealthResponse{Entries: entries, NextToken: token}, err
}

// GetCapacity counts a dead host as full. Only a limit on overcommitting bounds a thin volume.
func (s *server) GetCapacity(ctx context.Context, r *csi.GetCapacityRequest) (*csi.GetCapacityResponse, error) {
	var response csi.GetCapacityResponse
	if len(r.VolumeCapabilities) > 0 && protocol.CheckCapabilities(r.VolumeCapabilities) != nil {
		return &response, nil
	}
	hosts, err := s.hostsFor(r.Parameters)
	if err != nil {
		return nil, err
	}
	largest, isBounded := int64(0), true
	for _, place := range placesIn(survey(ctx, hosts, protocol.Question{WantsRoom: true}, s.timeout), r.Parameters) {
		response.AvailableCapacity += place.room.Available()
		largest, isBounded = max(largest, place.room.Available()), isBounded && place.room.Limit > 0
	}
	if isBounded {
		response.MaximumVolumeSize = wrapperspb.Int64(largest)
	}
	return &response, nil
}
