package protocol

import (
	"slices"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
)

// A token is the last id of the page before, so it outlasts restarts and means the same to every host.
const tokenPrefix = "after:"

// Paged is a request for a page of a list.
type Paged interface {
	GetMaxEntries() int32
	GetStartingToken() string
}

// Page sorts entries by id, and cuts out the page that was asked for. isPartial says that entries
// after these were left out.
func Page[E any](request Paged, entries []E, idOf func(E) string, isPartial bool) (page []E, nextToken string) {
	after := strings.TrimPrefix(request.GetStartingToken(), tokenPrefix)
	page = slices.DeleteFunc(entries, func(entry E) bool { return idOf(entry) <= after })
	slices.SortFunc(page, func(a, b E) int { return strings.Compare(idOf(a), idOf(b)) })
	if limit := int(request.GetMaxEntries()); limit > 0 && len(page) > limit {
		page, isPartial = page[:limit], true
	}
	if isPartial && len(page) > 0 {
		nextToken = tokenPrefix + idOf(page[len(page)-1])
	}
	return page, nextToken
}

// VolumeEntryID and SnapshotEntryID give what the lists are sorted by.
func VolumeEntryID(entry *csi.ListVolumesResponse_Entry) string {
	return entry.GetVolume().GetVolumeId()
}

func SnapshotEntryID(entry *csi.ListSnapshotsResponse_Entry) string {
	return entry.GetSnapshot().GetSnapshotId()
}
