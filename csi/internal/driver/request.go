package driver

import (
	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// Missing is the error for a request that lacks a required field.
func Missing(field string) error {
	return status.Errorf(codes.InvalidArgument, "the request has no %s", field)
}

// CheckCapability refuses, as an invalid argument, a way to use a volume that is not supported.
func CheckCapability(capability *csi.VolumeCapability) error {
	mode := capability.GetAccessMode().GetMode()
	switch {
	case capability == nil:
		return Missing("volume capability")
	case mode == csi.VolumeCapability_AccessMode_UNKNOWN:
		return Missing("access mode")
	case capability.GetBlock() != nil:
		return nil
	case capability.GetMount() == nil:
		return Missing("access type")
	case IsMultiNode(capability) && !IsReadOnly(capability):
		return status.Error(codes.InvalidArgument,
			"ext4 and XFS cannot be shared by nodes while one writes: use a raw block volume, or ReadWriteOnce")
	}
	switch filesystem := capability.GetMount().GetFsType(); filesystem {
	case "", "ext4", "xfs":
		return nil
	default:
		return status.Errorf(codes.InvalidArgument, "the file system %q is not supported: use ext4 or xfs", filesystem)
	}
}

// IsMultiNode tells whether several nodes may have the volume at once.
func IsMultiNode(capability *csi.VolumeCapability) bool {
	switch capability.GetAccessMode().GetMode() {
	case csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY,
		csi.VolumeCapability_AccessMode_MULTI_NODE_SINGLE_WRITER,
		csi.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER:
		return true
	}
	return false
}

// IsReadOnly tells whether the access mode forbids writing.
func IsReadOnly(capability *csi.VolumeCapability) bool {
	mode := capability.GetAccessMode().GetMode()
	return mode == csi.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY ||
		mode == csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY
}
