// Package driver holds what the roles share: the driver's identity, the words that they pass to
// each other, and how each of them parses its options and serves gRPC.
package driver

import (
	"context"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

const (
	// Name is the provisioner of a StorageClass.
	Name = "csi.lunmap"
	// Version is that of the project, in CMakeLists.txt.
	Version = "0.1.0"
)

// Parameters of a StorageClass. All are optional.
const (
	ParameterHost      = "host"
	ParameterPool      = "pool"
	ParameterBlockSize = "blockSize"
)

// The publish context, which takes a node to its LUN.
const (
	PublishPortals = "portals" // ADDRESS:PORT, with commas between
	PublishTarget  = "target"
	PublishLUN     = "lun"
	PublishWWID    = "wwid"
	// PublishBlank is "true" only if the volume held no data when it was published. The
	// orchestrator keeps the context while the volume is attached, so it may be out of date.
	PublishBlank = "blank"
	// PublishReadOnly is "true" if the target refuses this node's writes. The disk cannot say so:
	// lunmap answers MODE SENSE without knowing who asks.
	PublishReadOnly = "readOnly"
)

// Keys of the CHAP secret, the same as for Kubernetes' built-in iSCSI volumes.
const (
	SecretUser           = "node.session.auth.username"
	SecretPassword       = "node.session.auth.password"
	SecretMutualUser     = "node.session.auth.username_in"
	SecretMutualPassword = "node.session.auth.password_in"
)

// Identity is the identity service. CSI wants the same answers from every role.
type Identity struct {
	csi.UnimplementedIdentityServer
	// Check, unless nil, says why the role cannot work. Its error is a gRPC status.
	Check func(context.Context) error
}

func (Identity) GetPluginInfo(context.Context, *csi.GetPluginInfoRequest) (*csi.GetPluginInfoResponse, error) {
	return &csi.GetPluginInfoResponse{Name: Name, VendorVersion: Version}, nil
}

func (Identity) GetPluginCapabilities(context.Context, *csi.GetPluginCapabilitiesRequest) (*csi.GetPluginCapabilitiesResponse, error) {
	capabilities := []*csi.PluginCapability{{
		Type: &csi.PluginCapability_VolumeExpansion_{
			VolumeExpansion: &csi.PluginCapability_VolumeExpansion{Type: csi.PluginCapability_VolumeExpansion_ONLINE},
		},
	}}
	for _, service := range []csi.PluginCapability_Service_Type{
		csi.PluginCapability_Service_CONTROLLER_SERVICE,
		csi.PluginCapability_Service_GROUP_CONTROLLER_SERVICE,
		csi.PluginCapability_Service_SNAPSHOT_METADATA_SERVICE,
	} {
		capabilities = append(capabilities, &csi.PluginCapability{
			Type: &csi.PluginCapability_Service_{Service: &csi.PluginCapability_Service{Type: service}},
		})
	}
	return &csi.GetPluginCapabilitiesResponse{Capabilities: capabilities}, nil
}

func (i Identity) Probe(ctx context.Context, _ *csi.ProbeRequest) (*csi.ProbeResponse, error) {
	if i.Check != nil {
		if err := i.Check(ctx); err != nil {
			return nil, err
		}
	}
	return &csi.ProbeResponse{Ready: wrapperspb.Bool(true)}, nil
}
