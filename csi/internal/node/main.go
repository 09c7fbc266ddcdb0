// Package node is the role that runs on every node of a cluster: it logs in to a volume's target and
// mounts it. It holds no credential for the storage hosts.
//
// Each call looks at what is there and does what is missing, so any of them may be killed and retried.
package node

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"k8s.io/mount-utils"

	"lunmap/csi/internal/disk"
	"lunmap/csi/internal/driver"
	"lunmap/csi/internal/initiator"
)

type server struct {
	csi.UnimplementedNodeServer
	initiator          *initiator.Initiator
	mounter            mount.Interface
	volumes            store
	locks              driver.Locks
	replacementTimeout time.Duration
	deviceTimeout      time.Duration
}

// Main is the command `lunmap-csi node`.
func Main(ctx context.Context, args []string) error {
	s := &server{}
	flags := flag.NewFlagSet("node", flag.ContinueOnError)
	endpoint := flags.String("endpoint", "", "the `SOCKET` to serve on, as unix:///PATH")
	root := flags.String("host-root", "/", "the `FOLDER` in which the node's own files are, with its iscsiadm")
	flags.StringVar(&s.volumes.folder, "state", "/var/lib/kubelet/plugins/"+driver.Name+"/volumes",
		"the `FOLDER` for notes on staged volumes, which must outlast this process")
	flags.DurationVar(&s.replacementTimeout, "replacement-timeout", 2*time.Minute,
		"the `TIME` for which I/O waits for a lost target before it fails")
	flags.DurationVar(&s.deviceTimeout, "device-timeout", time.Minute,
		"the `TIME` to wait for a disk after logging in")
	if err := driver.ParseFlags(flags, args, "endpoint", "host-root", "state"); err != nil {
		return err
	}
	if s.replacementTimeout < time.Second || s.deviceTimeout < time.Second {
		return driver.Misuse("a timeout must be at least 1s")
	}
	if err := s.open(*root); err != nil {
		return err
	}
	listener, err := driver.ListenUnix(*endpoint)
	if err != nil {
		return err
	}
	rpc := driver.NewServer()
	csi.RegisterIdentityServer(rpc, driver.Identity{})
	csi.RegisterNodeServer(rpc, s)
	return driver.Serve(ctx, rpc, listener)
}

// open finds out at the start what would otherwise fail the first volume.
func (s *server) open(root string) (err error) {
	if s.initiator, err = initiator.Open(root); err != nil {
		return err
	}
	for _, name := range append([]string{"mount"}, disk.Programs...) {
		if _, err := exec.LookPath(name); err != nil {
			return fmt.Errorf("%w: install util-linux, e2fsprogs and xfsprogs", err)
		}
	}
	s.mounter = mount.NewWithoutSystemd("")
	return os.MkdirAll(s.volumes.folder, 0o700)
}

func (s *server) NodeGetInfo(context.Context, *csi.NodeGetInfoRequest) (*csi.NodeGetInfoResponse, error) {
	// iSCSI names know no case, and the hosts list them in lower case.
	return &csi.NodeGetInfoResponse{NodeId: strings.ToLower(s.initiator.Name)}, nil
}

func (s *server) NodeGetCapabilities(context.Context, *csi.NodeGetCapabilitiesRequest) (*csi.NodeGetCapabilitiesResponse, error) {
	response := &csi.NodeGetCapabilitiesResponse{}
	for _, kind := range []csi.NodeServiceCapability_RPC_Type{
		csi.NodeServiceCapability_RPC_STAGE_UNSTAGE_VOLUME,
		csi.NodeServiceCapability_RPC_GET_VOLUME_STATS,
		csi.NodeServiceCapability_RPC_EXPAND_VOLUME,
		csi.NodeServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
		csi.NodeServiceCapability_RPC_GET_VOLUME_HEALTH,
		csi.NodeServiceCapability_RPC_GET_STORAGE_HEALTH,
	} {
		response.Capabilities = append(response.Capabilities, &csi.NodeServiceCapability{
			Type: &csi.NodeServiceCapability_Rpc{Rpc: &csi.NodeServiceCapability_RPC{Type: kind}},
		})
	}
	return response, nil
}
