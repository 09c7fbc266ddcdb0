package host

import (
	"errors"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"lunmap/csi/internal/lunmap"
)

// A real volume would need 8 GiB of scattered blocks to fill one page.
func TestRangesGoOnFromPageToPage(t *testing.T) {
	const size = 95
	var failure error
	everyTenth := func(offset int64) (page lunmap.Ranges, err error) {
		first := (offset + 9) / 10 * 10
		if first > 50 && failure != nil {
			return page, failure
		}
		return lunmap.Ranges{Ranges: []lunmap.Range{{Offset: first, Length: 8}, {Offset: first + 10, Length: 8}}, More: true}, nil
	}
	var count, end int64
	send := func(blocks []*csi.BlockMetadata) error {
		for _, block := range blocks {
			if block.ByteOffset != count*10 {
				t.Errorf("range %d is %v", count, block)
			}
			count, end = count+1, block.ByteOffset+block.SizeBytes
		}
		return nil
	}
	if err := streamRanges(&csi.GetMetadataDeltaRequest{}, size, everyTenth, send); err != nil || count != 10 || end != size {
		t.Errorf("%d ranges up to %d, then %v", count, end, err)
	}

	count, failure = 0, errors.New("the disk failed")
	if err := streamRanges(&csi.GetMetadataDeltaRequest{}, size, everyTenth, send); err != failure {
		t.Errorf("a list that broke off after %d ranges ended with %v", count, err)
	}
}
