// Package controller is the role that runs in the cluster, and passes each call to a host.
//
// It stores nothing. An id names its host; for a new name, the hosts are asked.
package controller

import (
	"cmp"
	"context"
	"flag"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"lunmap/csi/internal/certs"
	"lunmap/csi/internal/driver"
	"lunmap/csi/internal/protocol"
)

type server struct {
	csi.UnimplementedControllerServer
	csi.UnimplementedGroupControllerServer
	csi.UnimplementedSnapshotMetadataServer

	hosts      []*host
	timeout    time.Duration
	names      driver.Locks
	placements placements
}

// Main is `lunmap-csi controller`.
func Main(ctx context.Context, args []string) error {
	var s server
	var hosts driver.List
	flags := flag.NewFlagSet("controller", flag.ContinueOnError)
	endpoint := flags.String("endpoint", "", "the `SOCKET` for the sidecars, as unix:///PATH")
	dir := flags.String("certs", "", "the `FOLDER` that 'certs --client' made")
	flags.Var(&hosts, "host", "a storage host, as `NAME=ADDRESS[:PORT]` with the name in its certificate; may be repeated")
	flags.DurationVar(&s.timeout, "host-timeout", 10*time.Second, "a host that is silent for this `TIME` counts as down")
	if err := driver.ParseFlags(flags, args, "endpoint", "certs", "host"); err != nil {
		return err
	}
	if s.timeout < time.Second {
		return driver.Misuse("--host-timeout must be at least 1s")
	}
	store, err := certs.OpenClient(*dir)
	if err != nil {
		return err
	}
	for _, word := range hosts {
		if err := s.addHost(ctx, word, store); err != nil {
			return driver.Misuse("--host %s: %v", word, err)
		}
	}
	listener, err := driver.ListenUnix(*endpoint)
	if err != nil {
		return err
	}

	server := driver.NewServer(protocol.Validation()...)
	// Restarting the controller would not bring a dead host back, so a probe does not ask them.
	csi.RegisterIdentityServer(server, driver.Identity{})
	csi.RegisterControllerServer(server, &s)
	csi.RegisterGroupControllerServer(server, &s)
	csi.RegisterSnapshotMetadataServer(server, &s)
	return driver.Serve(ctx, server, listener)
}

func (s *server) addHost(ctx context.Context, word string, store *certs.Store) error {
	name, address, _ := strings.Cut(word, "=")
	if address == "" {
		return driver.Misuse("write NAME=ADDRESS[:PORT]")
	}
	if s.hostNamed(name) != nil {
		return driver.Misuse("the name is given twice")
	}
	added, err := dial(name, protocol.WithPort(address, protocol.Port), store, s.timeout)
	if err = cmp.Or(protocol.CheckPeerName(name), err); err != nil {
		return err
	}
	s.hosts = append(s.hosts, added)
	go added.watch(ctx, s.timeout)
	return nil
}

func (s *server) ControllerGetCapabilities(context.Context, *csi.ControllerGetCapabilitiesRequest) (*csi.ControllerGetCapabilitiesResponse, error) {
	var response csi.ControllerGetCapabilitiesResponse
	for _, call := range []csi.ControllerServiceCapability_RPC_Type{
		csi.ControllerServiceCapability_RPC_CREATE_DELETE_VOLUME,
		csi.ControllerServiceCapability_RPC_PUBLISH_UNPUBLISH_VOLUME,
		csi.ControllerServiceCapability_RPC_PUBLISH_READONLY,
		csi.ControllerServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
		csi.ControllerServiceCapability_RPC_LIST_VOLUMES,
		csi.ControllerServiceCapability_RPC_LIST_VOLUMES_PUBLISHED_NODES,
		csi.ControllerServiceCapability_RPC_GET_VOLUME,
		csi.ControllerServiceCapability_RPC_GET_CAPACITY,
		csi.ControllerServiceCapability_RPC_CREATE_DELETE_SNAPSHOT,
		csi.ControllerServiceCapability_RPC_LIST_SNAPSHOTS,
		csi.ControllerServiceCapability_RPC_GET_SNAPSHOT,
		csi.ControllerServiceCapability_RPC_CLONE_VOLUME,
		csi.ControllerServiceCapability_RPC_EXPAND_VOLUME,
		csi.ControllerServiceCapability_RPC_GET_VOLUME_HEALTH,
		csi.ControllerServiceCapability_RPC_LIST_VOLUME_HEALTH,
	} {
		response.Capabilities = append(response.Capabilities, &csi.ControllerServiceCapability{
			Type: &csi.ControllerServiceCapability_Rpc{Rpc: &csi.ControllerServiceCapability_RPC{Type: call}},
		})
	}
	return &response, nil
}

func (s *server) GroupControllerGetCapabilities(context.Context, *csi.GroupControllerGetCapabilitiesRequest) (*csi.GroupControllerGetCapabilitiesResponse, error) {
	return &csi.GroupControllerGetCapabilitiesResponse{Capabilities: []*csi.GroupControllerServiceCapability{{
		Type: &csi.GroupControllerServiceCapability_Rpc{Rpc: &csi.GroupControllerServiceCapability_RPC{
			Type: csi.GroupControllerServiceCapability_RPC_CREATE_DELETE_GET_VOLUME_GROUP_SNAPSHOT,
		}},
	}}}, nil
}
