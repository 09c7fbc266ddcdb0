package protocol

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/driver"
)

// The sidecars add parameters of their own, such as the name of the claim.
const sidecarPrefix = "csi.storage.k8s.io/"

// Twice what CSI allows by default.
const maxNameBytes = 256

// Validation makes a server refuse a request that is wrong in itself before any handler sees it.
func Validation() []grpc.ServerOption {
	unary := func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
		if err := validate(request); err != nil {
			return nil, err
		}
		return handler(ctx, request)
	}
	streaming := func(server any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
		return handler(server, validatedStream{stream})
	}
	return []grpc.ServerOption{grpc.ChainUnaryInterceptor(unary), grpc.ChainStreamInterceptor(streaming)}
}

type validatedStream struct{ grpc.ServerStream }

func (s validatedStream) RecvMsg(request any) error {
	if err := s.ServerStream.RecvMsg(request); err != nil {
		return err
	}
	return validate(request)
}

func validate(request any) error {
	switch r := request.(type) {
	case *csi.CreateVolumeRequest:
		return cmp.Or(checkName(r.Name), CheckCapabilities(r.VolumeCapabilities), CheckParameters(r.Parameters),
			checkKeys(r.MutableParameters), checkRange(r.CapacityRange), checkSource(r.VolumeContentSource))
	case *csi.ControllerPublishVolumeRequest:
		return cmp.Or(need("volume id", r.VolumeId), need("node id", r.NodeId), driver.CheckCapability(r.VolumeCapability))
	case *csi.ValidateVolumeCapabilitiesRequest:
		return cmp.Or(need("volume id", r.VolumeId), need("volume capabilities", len(r.VolumeCapabilities)))
	case *csi.ControllerExpandVolumeRequest:
		return cmp.Or(need("volume id", r.VolumeId), need("capacity range", r.CapacityRange), checkRange(r.CapacityRange))
	case *csi.GetCapacityRequest:
		return CheckParameters(r.Parameters)
	case *csi.CreateSnapshotRequest:
		return cmp.Or(checkName(r.Name), need("source volume id", r.SourceVolumeId), checkKeys(r.Parameters))
	case *csi.CreateVolumeGroupSnapshotRequest:
		return cmp.Or(checkName(r.Name), checkMembers(r.SourceVolumeIds), checkKeys(r.Parameters))
	case *csi.GetMetadataAllocatedRequest:
		return cmp.Or(need("snapshot id", r.SnapshotId), checkCount(r.MaxResults))
	case *csi.GetMetadataDeltaRequest:
		return cmp.Or(need("base snapshot id", r.BaseSnapshotId), need("target snapshot id", r.TargetSnapshotId), checkCount(r.MaxResults))
	case Paged:
		return cmp.Or(checkCount(r.GetMaxEntries()), checkToken(r.GetStartingToken()))
	case interface{ GetVolumeId() string }:
		return need("volume id", r.GetVolumeId())
	case interface{ GetSnapshotId() string }:
		return need("snapshot id", r.GetSnapshotId())
	case interface{ GetGroupSnapshotId() string }:
		return need("group snapshot id", r.GetGroupSnapshotId())
	}
	return nil
}

func need[T comparable](field string, value T) error {
	var zero T
	if value == zero {
		return driver.Missing(field)
	}
	return nil
}

func checkName(name string) error {
	if len(name) > maxNameBytes || strings.ContainsRune(name, 0) {
		return Invalid("a name has at most %d bytes, none of them zero", maxNameBytes)
	}
	return need("name", name)
}

// CheckCapabilities refuses a list that is empty, or has one that is not supported.
func CheckCapabilities(capabilities []*csi.VolumeCapability) error {
	for _, capability := range capabilities {
		if err := driver.CheckCapability(capability); err != nil {
			return err
		}
	}
	return need("volume capabilities", len(capabilities))
}

// CheckParameters checks those of a StorageClass.
func CheckParameters(parameters map[string]string) error {
	if size, isGiven := parameters[driver.ParameterBlockSize]; isGiven && size != "512" && size != "4096" {
		return Invalid("%s must be 512 or 4096, not %q", driver.ParameterBlockSize, size)
	}
	return checkKeys(parameters, driver.ParameterHost, driver.ParameterPool, driver.ParameterBlockSize)
}

func checkKeys(parameters map[string]string, known ...string) error {
	for key := range parameters {
		if !slices.Contains(known, key) && !strings.HasPrefix(key, sidecarPrefix) {
			return Invalid("there is no parameter %q: this class takes %s", key, cmp.Or(strings.Join(known, ", "), "none"))
		}
	}
	return nil
}

func checkRange(capacity *csi.CapacityRange) error {
	required, limit := capacity.GetRequiredBytes(), capacity.GetLimitBytes()
	if required < 0 || limit < 0 || (limit > 0 && limit < required) {
		return Invalid("no size is at least %d and at most %d bytes", required, limit)
	}
	return nil
}

// SourceOf gives what a volume is to be copied from. The id is empty if there is nothing.
func SourceOf(source *csi.VolumeContentSource) (kind Kind, id string) {
	if snapshot := source.GetSnapshot(); snapshot != nil {
		return Snapshot, snapshot.SnapshotId
	}
	return Volume, source.GetVolume().GetVolumeId()
}

func checkSource(source *csi.VolumeContentSource) error {
	if _, id := SourceOf(source); source != nil {
		return need("id in its content source", id)
	}
	return nil
}

func checkMembers(ids []string) error {
	if len(slices.Compact(slices.Sorted(slices.Values(ids)))) != len(ids) {
		return Invalid("a source volume is named twice")
	}
	return need("source volume ids", len(ids))
}

func checkCount(count int32) error {
	if count < 0 {
		return Invalid("a reply cannot hold %d entries: ask for 0 to leave the number open", count)
	}
	return nil
}

func checkToken(token string) error {
	after, hasPrefix := strings.CutPrefix(token, tokenPrefix)
	if _, isID := ParseID(after); token != "" && (!hasPrefix || !isID) {
		return status.Errorf(codes.Aborted, "%q is no token of this driver: start the list again", token)
	}
	return nil
}
