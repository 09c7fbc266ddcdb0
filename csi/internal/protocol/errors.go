package protocol

import (
	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// Invalid is the error for a request that will never succeed as it is.
func Invalid(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

// NotFound is the error for an id that names nothing.
func NotFound(kind Kind, id string) error {
	return status.Errorf(codes.NotFound, "there is no %s %q", kind, id)
}

// IsFinal tells whether a failed creation left nothing behind. After the other errors its work may
// still be going on, and Kubernetes repeats the call even if the volume is no longer wanted.
func IsFinal(err error) bool {
	switch status.Code(err) {
	case codes.OK, codes.Canceled, codes.DeadlineExceeded, codes.Unavailable, codes.Aborted:
		return false
	}
	return true
}

// NotOfOneVolume is the error for a delta between snapshots that have nothing in common.
func NotOfOneVolume(request *csi.GetMetadataDeltaRequest) error {
	return Invalid("%q and %q are not snapshots of one volume: make a full backup", request.BaseSnapshotId, request.TargetSnapshotId)
}
