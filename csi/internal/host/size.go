package host

import (
	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	mebibyte     = 1 << 20
	defaultSize  = 1 << 30
	maxSize      = 1 << 60
	largestBlock = 4096
	smallestXFS  = 300 * mebibyte // mkfs.xfs refuses less
)

func outOfRange(format string, args ...any) error {
	return status.Errorf(codes.OutOfRange, format, args...)
}

// fit gives at least this size: in whole mebibytes or, if the limit is in the way, in whole blocks.
func fit(least, limit int64) (int64, error) {
	if least > maxSize {
		return 0, outOfRange("a volume has at most %d bytes", maxSize)
	}
	for _, unit := range []int64{mebibyte, largestBlock} {
		if size := (least + unit - 1) / unit * unit; limit == 0 || size <= limit {
			return size, nil
		}
	}
	return 0, outOfRange("the volume needs at least %d bytes, in blocks of %d, but the limit is %d", least, largestBlock, limit)
}

func blankSize(request *csi.CreateVolumeRequest) (int64, error) {
	least, limit := request.CapacityRange.GetRequiredBytes(), request.CapacityRange.GetLimitBytes()
	if least == 0 {
		least = defaultSize
		if limit > 0 {
			least = max(min(least, limit/largestBlock*largestBlock), 1)
		}
	}
	for _, capability := range request.VolumeCapabilities {
		if capability.GetMount().GetFsType() == "xfs" {
			least = max(least, smallestXFS)
		}
	}
	return fit(least, limit)
}

// A request that gave the source its size is good for a copy too, however that was rounded up.
func copySize(request *csi.CreateVolumeRequest, source *object) (int64, error) {
	capacity := request.CapacityRange
	size, err := source.Size, error(nil)
	if capacity.GetRequiredBytes() > 0 {
		size, err = blankSize(request)
	}
	if err == nil && (size < source.Size || !isWithin(size, capacity)) {
		err = outOfRange("%q has %d bytes: ask for at least that", source.id, source.Size)
	}
	return size, err
}

func isWithin(size int64, capacity *csi.CapacityRange) bool {
	return size >= capacity.GetRequiredBytes() && (capacity.GetLimitBytes() == 0 || size <= capacity.GetLimitBytes())
}
