package native

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/protocol"
)

func placeOf(id string) string { return id[:strings.LastIndex(id, "/")] }

func (c client) capacity(settings ...string) (available, largest int64) {
	response := must(c.GetCapacity(c.t.Context(), &csi.GetCapacityRequest{Parameters: volumeRequest("", 0, settings...).Parameters}))
	if response.MaximumVolumeSize == nil {
		return response.AvailableCapacity, -1
	}
	return response.AvailableCapacity, response.MaximumVolumeSize.Value
}

func TestFiftyCreatesAtOnceSpreadOverTwoHosts(t *testing.T) {
	s := newSite(t)
	a, b := s.addHost("a", "tank=256M"), s.addHost("b", "tank=256M")
	c := s.startController()

	// Each is asked for twice, as by an impatient orchestrator.
	ids := make([]string, 100)
	var group sync.WaitGroup
	for i := range ids {
		group.Go(func() { ids[i] = must(c.create(fmt.Sprint("pvc-", i%50), 16*mib)) })
	}
	group.Wait()
	equal(t, ids[:50], ids[50:])
	equal(t, must(c.volumes()), slices.Sorted(slices.Values(ids[:50])))
	onA, onB := len(a.devices()), len(b.devices())
	t.Logf("%d volumes on one host, %d on the other", onA, onB)
	if onA+onB != 50 || min(onA, onB) < 10 {
		t.Error("they are not 50, or not spread")
	}

	for _, id := range ids {
		group.Go(func() { must(c.remove(id)) })
	}
	group.Wait()
	for _, h := range s.hosts {
		equal(t, h.devices(), nil)
		h.lunmap("pool", "check", "tank")
	}
}

func TestClassesAndRoomDecideThePlace(t *testing.T) {
	s := newSite(t)
	s.addHost("a", "fast=64M", "slow=128M")
	b := s.addHost("b", "fast=256M")
	b.lunmap("pool", "set", "fast", "--overcommit", "200")
	c := s.startController()

	equal(t, fmt.Sprint(c.capacity()), fmt.Sprint((64+128+512)*mib, -1))
	equal(t, placeOf(must(c.create("free", 12*mib))), "b/fast")
	equal(t, fmt.Sprint(c.capacity("host=b")), fmt.Sprint(500*mib, 500*mib))
	equal(t, fmt.Sprint(c.capacity("pool=none")), "0 0")
	equal(t, placeOf(must(c.create("host", mib, "host=a"))), "a/slow")
	equal(t, placeOf(must(c.create("pool", mib, "pool=slow"))), "a/slow")
	equal(t, placeOf(must(c.create("both", mib, "host=a", "pool=fast", "csi.storage.k8s.io/pvc/name=x"))), "a/fast")
	equal(t, placeOf(must(c.create("large", 501*mib, "pool=fast"))), "a/fast")

	expect(t, codes.ResourceExhausted, "no pool")(c.create("new", 501*mib, "host=b"))
	expect(t, codes.ResourceExhausted, "no pool")(c.create("new", mib, "pool=none"))
	expect(t, codes.InvalidArgument, "--host")(c.create("new", mib, "host=c"))
	expect(t, codes.InvalidArgument, "host, pool, blockSize")(c.create("new", mib, "Pool=fast"))
	expect(t, codes.InvalidArgument, "512 or 4096")(c.create("new", mib, "blockSize=4K"))
	expect(t, codes.InvalidArgument, "no size")(c.create("new", -1))
	expect(t, codes.OutOfRange, "at most")(c.create("new", 1<<63-1))
	expect(t, codes.AlreadyExists, "host b")(c.create("free", mib, "host=a"))
	expect(t, codes.AlreadyExists, "another size")(c.create("free", 13*mib))
	expect(t, codes.FailedPrecondition, "--host")(c.remove("c/fast/volume"))
	expect(t, codes.Aborted, "token")(c.ListVolumes(t.Context(), &csi.ListVolumesRequest{StartingToken: "7"}))

	must(c.snapshot("monday", must(c.create("free", mib))))
	expect(t, codes.AlreadyExists, "another source")(c.snapshot("monday", must(c.create("host", mib))))
}

func TestOddNamesAndSizes(t *testing.T) {
	c := newSite(t).addHost("a", "tank=64M").connectAs("main")
	long := strings.Repeat("x", 127)
	names := []string{long + "1", long + "2", "../..", "-n", "a b\n", "a/b", "ab", "ünï ☃", "tank"}
	for _, name := range names {
		id := must(c.create(name, mib))
		if _, isID := protocol.ParseID(id); !isID || len(id) > protocol.MaxID || must(c.snapshot(name, id)) == id {
			t.Errorf("%q became %q", name, id)
		}
	}
	equal(t, len(must(c.volumes())), len(names))

	for _, k := range []struct {
		filesystem            string
		required, limit, size int64
	}{
		{"", 0, 0, 1 << 30}, {"", 1, 0, mib}, {"", 0, 5000, 4096}, {"", 5000, 9000, 8192}, {"", 5000, 5000, 0},
		{"", 0, 100, 0}, {"xfs", mib, 0, 300 * mib}, {"xfs", mib, 2 * mib, 0}, {"ext4", 1 << 60, 0, 1 << 60},
	} {
		request := volumeRequest(fmt.Sprint(k), k.required)
		request.CapacityRange.LimitBytes = k.limit
		request.VolumeCapabilities = []*csi.VolumeCapability{{
			AccessMode: oneWriter.AccessMode,
			AccessType: &csi.VolumeCapability_Mount{Mount: &csi.VolumeCapability_MountVolume{FsType: k.filesystem}},
		}}
		response, err := c.CreateVolume(t.Context(), request)
		if response.GetVolume().GetCapacityBytes() != k.size || (k.size == 0) != (status.Code(err) == codes.OutOfRange) {
			t.Errorf("%v gave %v, %v", k, response, err)
		}
	}
}

// A stopped process keeps its connections and says nothing, like a machine that lost its power.
func TestADeadHostHoldsUpNoOther(t *testing.T) {
	s := newSite(t)
	s.addHost("a", "tank=64M")
	b := s.addHost("b", "tank=1G")
	c := s.startController("--host-timeout=3s")
	onB := retry(t, func() (string, error) { return c.create("on b", mib, "host=b") })

	for _, k := range []struct {
		name        string
		die, revive func()
	}{
		{"silent", func() { b.role.Process.Signal(syscall.SIGSTOP) }, func() { b.role.Process.Signal(syscall.SIGCONT) }},
		{"killed", func() { b.role.kill() }, b.startRole},
		{"no daemon", func() { b.daemon.kill() }, b.startDaemon},
	} {
		k.die()
		// None of these calls has a deadline, so one that waited for the dead host would never end.
		expect(t, codes.Unavailable, `host "b"`)(c.expand(onB, mib))
		id := retry(t, func() (string, error) { return c.create(k.name, mib) })
		equal(t, placeOf(id), "a/tank")
		retry(t, func() (string, error) { return c.snapshot(k.name, id) })
		expect(t, codes.Unavailable, `host "b"`)(c.volumes())
		expect(t, codes.Unavailable, `host "b"`)(c.unpublish(onB, nodeOne))
		equal(t, c.health(onB), []string{"DEGRADED HostDown"})
		retry(t, func() (any, error) {
			return c.ControllerListVolumeHealth(t.Context(), &csi.ControllerListVolumeHealthRequest{})
		})

		k.revive()
		retry(t, func() (int64, error) { return c.expand(onB, mib) })
	}
}

func TestHealthFollowsThePool(t *testing.T) {
	s := newSite(t)
	a := s.addHost("a", "small=4M", "sound=64M")
	c := s.startController()
	id, sound := must(c.create("volume", 8*mib, "pool=small")), must(c.create("sound", mib, "pool=sound"))
	equal(t, c.health(id), nil)

	a.paint(id, make([]byte, 8*mib), stroke{0, 3*mib + mib/2, 1})
	equal(t, c.health(id), []string{"DEGRADED PoolLowOnSpace"})

	a.daemon.kill()
	check(os.Rename(a.state+"-small", a.state+"-away"))
	a.startDaemon()
	entries := retry(t, func() ([]*csi.VolumeHealth, error) {
		response, err := c.ControllerListVolumeHealth(t.Context(), &csi.ControllerListVolumeHealthRequest{})
		return response.GetEntries(), err
	})
	equal(t, len(entries), 1)
	equal(t, entries[0].VolumeId, id)
	equal(t, reasonsIn(entries[0]), []string{"INACCESSIBLE PoolUnavailable"})

	// A missing disk is not a deleted volume, and keeps no node from being fenced.
	expect(t, codes.Internal, "a-small")(c.remove(id))
	must(c.unpublish(id, nodeOne))
	equal(t, must(c.volumes()), []string{id, sound})
	equal(t, placeOf(must(c.create("new", mib))), "a/sound")

	check(os.Rename(a.state+"-away", a.state+"-small"))
	a.lunmap("pool", "grow", "small", "64M")
	equal(t, c.health(id), nil)
}
