// Package host is the role that runs on a storage host, and turns CSI's calls into lunmap's.
//
// It keeps no state: all that it knows of a volume is in the volume's labels and its export. A call
// that takes several steps leaves a label saying how far it came, and its retry goes on from there.
package host

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"

	"lunmap/csi/internal/certs"
	"lunmap/csi/internal/driver"
	"lunmap/csi/internal/lunmap"
	"lunmap/csi/internal/protocol"
)

const iscsiPort = "3260"

// A client's certificate is checked when it connects, so no connection may last for ever.
const connectionAge = 10 * time.Minute

type server struct {
	csi.UnimplementedControllerServer
	csi.UnimplementedGroupControllerServer
	csi.UnimplementedSnapshotMetadataServer

	name    string
	lunmap  lunmap.Client
	grants  []grant
	portals []string
	locks   driver.Locks // by the name within the pool, which is known before the pool is
}

// A grant opens a pool to one client or, with none, to every client.
type grant struct{ pool, client string }

// Main is `lunmap-csi host`.
func Main(ctx context.Context, args []string) error {
	var s server
	var pools, portals driver.List
	flags := flag.NewFlagSet("host", flag.ContinueOnError)
	dir := flags.String("certs", "/etc/lunmap/csi", "the `FOLDER` that 'certs --host' made; it gives this host its name")
	flags.Var(&pools, "pool", "open `POOL[:CLIENT]` to all clients, or to one; may be repeated")
	flags.Var(&portals, "portal", "the `ADDRESS[:PORT]` at which nodes reach iSCSI here; may be repeated")
	address := flags.String("listen", ":"+protocol.Port, "the `[ADDRESS]:PORT` at which controllers reach this role")
	flags.StringVar(&s.lunmap.State, "state", cmp.Or(os.Getenv("LUNMAP_STATE"), "/var/lib/lunmap"), "lunmap's state `DIRECTORY`")
	flags.StringVar(&s.lunmap.Program, "lunmap", "lunmap", "the `PROGRAM` that makes exports")
	if err := driver.ParseFlags(flags, args, "pool", "portal"); err != nil {
		return err
	}
	if err := cmp.Or(s.addGrants(pools), s.addPortals(portals)); err != nil {
		return driver.Misuse("%v", err)
	}
	if _, err := exec.LookPath(s.lunmap.Program); err != nil {
		return fmt.Errorf("%w: install lunmap, or give --lunmap", err)
	}
	store, err := certs.OpenHost(*dir)
	if err != nil {
		return err
	}
	if err := s.setName(store.Name()); err != nil {
		return err
	}
	listener, err := net.Listen("tcp", protocol.WithPort(*address, protocol.Port))
	if err != nil {
		return err
	}
	return driver.Serve(ctx, s.newGRPC(store), listener)
}

func (s *server) addGrants(words []string) error {
	for _, word := range words {
		pool, client, hasClient := strings.Cut(word, ":")
		if !protocol.IsDeviceName(pool) {
			return fmt.Errorf("%q cannot be the name of a pool: see 'lunmap pool list'", pool)
		}
		if err := protocol.CheckPeerName(client); hasClient && err != nil {
			return err
		}
		s.grants = append(s.grants, grant{pool, client})
	}
	return nil
}

func (s *server) addPortals(words []string) error {
	for _, word := range words {
		portal, err := netip.ParseAddrPort(protocol.WithPort(word, iscsiPort))
		if err != nil || portal.Addr().IsUnspecified() || portal.Port() == 0 {
			return fmt.Errorf("nodes cannot log in to %q: give an IP address of this host", word)
		}
		s.portals = append(s.portals, portal.String())
	}
	return nil
}

func (s *server) setName(name string) error {
	s.name = name
	for _, grant := range s.grants {
		if excess := len(s.id(grant.pool, "").String()) + protocol.MaxName - protocol.MaxID; excess > 0 {
			return fmt.Errorf("ids would be %d bytes too long for CSI: shorten the name of the host %q or of the pool %q",
				excess, name, grant.pool)
		}
	}
	return protocol.CheckPeerName(name)
}

func (s *server) newGRPC(store *certs.Store) *grpc.Server {
	server := driver.NewServer(append(protocol.Validation(),
		grpc.Creds(store.Credentials()),
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionAge: connectionAge, Time: 3 * protocol.PingPeriod}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: protocol.PingPeriod / 2, PermitWithoutStream: true}),
	)...)
	csi.RegisterIdentityServer(server, driver.Identity{Check: s.lunmap.Check})
	csi.RegisterControllerServer(server, s)
	csi.RegisterGroupControllerServer(server, s)
	csi.RegisterSnapshotMetadataServer(server, s)
	protocol.RegisterSurveyor(server, s)
	return server
}
