package host

import (
	"cmp"
	"slices"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"lunmap/csi/internal/lunmap"
	"lunmap/csi/internal/protocol"
)

const (
	// Few enough to cost the daemon little memory, and many because a diff walks from the start.
	rangesPerCall = 1 << 16
	// Well within gRPC's usual limit of 4 MiB.
	rangesPerReply = 1 << 12
)

type rangeRequest interface {
	GetStartingOffset() int64
	GetMaxResults() int32
}

// streamRanges sends what read finds within size. With nothing to tell, it still sends one reply,
// from which the caller learns the size.
func streamRanges(request rangeRequest, size int64, read func(offset int64) (lunmap.Ranges, error), send func([]*csi.BlockMetadata) error) error {
	offset := request.GetStartingOffset()
	if offset < 0 || offset > size {
		return outOfRange("the offset %d is outside the snapshot's %d bytes", offset, size)
	}
	perReply := min(cmp.Or(int(request.GetMaxResults()), rangesPerReply), rangesPerReply)
	for hasMore := true; hasMore && offset < size; {
		page, err := read(offset)
		if err != nil {
			return err
		}
		blocks := blocksWithin(page.Ranges, size)
		for reply := range slices.Chunk(blocks, perReply) {
			if err := send(reply); err != nil {
				return err
			}
			offset = reply[len(reply)-1].ByteOffset + reply[len(reply)-1].SizeBytes
		}
		hasMore = page.More && len(blocks) > 0
	}
	if offset == request.GetStartingOffset() {
		return send(nil)
	}
	return nil
}

func blocksWithin(ranges []lunmap.Range, size int64) (blocks []*csi.BlockMetadata) {
	for _, r := range ranges {
		if r.Offset < size {
			blocks = append(blocks, &csi.BlockMetadata{ByteOffset: r.Offset, SizeBytes: min(r.Length, size-r.Offset)})
		}
	}
	return blocks
}

func (s *server) GetMetadataAllocated(request *csi.GetMetadataAllocatedRequest, stream csi.SnapshotMetadata_GetMetadataAllocatedServer) error {
	ctx := stream.Context()
	snapshot, err := s.get(ctx, protocol.Snapshot, request.SnapshotId)
	if err != nil {
		return err
	}
	read := func(offset int64) (lunmap.Ranges, error) {
		return s.lunmap.Map(ctx, snapshot.Name, offset, rangesPerCall)
	}
	return streamRanges(request, snapshot.Size, read, func(blocks []*csi.BlockMetadata) error {
		return stream.Send(&csi.GetMetadataAllocatedResponse{
			BlockMetadataType:   csi.BlockMetadataType_VARIABLE_LENGTH,
			VolumeCapacityBytes: snapshot.Size,
			BlockMetadata:       blocks,
		})
	})
}

func (s *server) GetMetadataDelta(request *csi.GetMetadataDeltaRequest, stream csi.SnapshotMetadata_GetMetadataDeltaServer) error {
	ctx := stream.Context()
	base, err := s.get(ctx, protocol.Snapshot, request.BaseSnapshotId)
	if err != nil {
		return err
	}
	target, err := s.get(ctx, protocol.Snapshot, request.TargetSnapshotId)
	if err != nil {
		return err
	}
	if base.Labels[labelSource] != target.Labels[labelSource] {
		return protocol.NotOfOneVolume(request)
	}
	read := func(offset int64) (lunmap.Ranges, error) {
		return s.lunmap.Diff(ctx, base.Name, target.Name, offset, rangesPerCall)
	}
	return streamRanges(request, target.Size, read, func(blocks []*csi.BlockMetadata) error {
		return stream.Send(&csi.GetMetadataDeltaResponse{
			BlockMetadataType:   csi.BlockMetadataType_VARIABLE_LENGTH,
			VolumeCapacityBytes: target.Size,
			BlockMetadata:       blocks,
		})
	})
}
