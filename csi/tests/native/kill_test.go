package native

import (
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
)

// A trial is a call, and the check of what it gave.
type trial struct {
	call   func(client) (any, error)
	verify func(any)
}

// killAtEveryStep kills a process as the Nth call reaches lunmap, for every N, and then retries.
func (h *storageHost) killAtEveryStep(kill, revive func(), prepare func() trial) {
	for step := int32(1); ; step++ {
		trial := prepare()
		var calls atomic.Int32
		isDead := make(chan struct{})
		h.tap.set(func(_ string, forward func()) {
			if forward(); calls.Add(1) == step {
				kill()
				close(isDead)
			}
		})
		result, err := trial.call(h.connectAs("main"))
		h.tap.set(nil)
		if calls.Load() < step {
			h.t.Log("killed at each of", step-1, "steps")
			trial.verify(must(result, err))
			return
		}
		// A daemon may answer the last call before it dies.
		if <-isDead; err != nil {
			expect(h.t, codes.Unavailable, "")(result, err)
		}
		revive()
		c := h.connectAs("main")
		trial.verify(retry(h.t, func() (any, error) { return trial.call(c) }))
	}
}

func TestEveryCallCanBeRetriedAfterAKillAtEveryStep(t *testing.T) {
	a := newSite(t).addHost("a", "fast=64M", "slow=64M")
	origin, model := must(a.connectAs("main").create("origin", 2*mib, "pool=fast")), make([]byte, 2*mib)
	second := must(a.connectAs("main").create("second", mib, "pool=fast"))
	a.paint(origin, model, scatter(5, 2*mib, 10)...)
	before := a.devices()
	killRole, killDaemon := func() { a.role.kill() }, func() { a.daemon.kill() }

	creating := func(content []byte, settings ...string) func() trial {
		return func() trial {
			return trial{func(c client) (any, error) { return c.create("new", 3*mib, settings...) }, func(id any) {
				a.expectContent(id.(string), content, 3*mib)
				equal(t, len(a.devices()), len(before)+1)
				must(a.connectAs("main").remove(id.(string)))
			}}
		}
	}
	a.killAtEveryStep(killRole, a.startRole, creating(nil))
	a.killAtEveryStep(killRole, a.startRole, creating(model, "volume="+origin))
	a.killAtEveryStep(killRole, a.startRole, creating(model, "volume="+origin, "pool=slow"))
	a.killAtEveryStep(killDaemon, a.startDaemon, creating(model, "volume="+origin, "pool=slow"))

	a.killAtEveryStep(killRole, a.startRole, func() trial {
		return trial{func(c client) (any, error) { return c.snapshot("monday", origin) }, func(id any) {
			a.expectContent(id.(string), model, 2*mib)
			must(a.connectAs("main").removeSnapshot(id.(string)))
		}}
	})
	a.killAtEveryStep(killRole, a.startRole, func() trial {
		return trial{func(c client) (any, error) { return c.group("nightly", origin, second) }, func(group any) {
			equal(t, len(a.devices()), len(before)+2)
			must(a.connectAs("main").removeGroup(group.(*csi.VolumeGroupSnapshot).GroupSnapshotId))
		}}
	})
	isGone := func(any) { equal(t, a.devices(), before) }
	a.killAtEveryStep(killRole, a.startRole, func() trial {
		group := must(a.connectAs("main").group("nightly", origin, second))
		return trial{func(c client) (any, error) { return c.removeGroup(group.GroupSnapshotId, membersOf(group)...) }, isGone}
	})
	a.killAtEveryStep(killRole, a.startRole, func() trial {
		id := must(a.connectAs("main").create("new", mib))
		return trial{func(c client) (any, error) { return c.remove(id) }, isGone}
	})
	equal(t, a.devices(), before)
	a.lunmap("pool", "check", "fast")
	a.lunmap("pool", "check", "slow")
}

func TestAnUnfinishedCopyIsHiddenAndNeedsNoSource(t *testing.T) {
	a := newSite(t).addHost("a", "fast=64M", "slow=64M")
	origin, model := must(a.connectAs("main").create("origin", 2*mib, "pool=fast")), make([]byte, 2*mib)
	a.paint(origin, model, scatter(6, 2*mib, 10)...)
	for _, name := range []string{"kept", "dropped"} {
		a.tap.set(func(method string, forward func()) {
			if forward(); method == "clone.wait" {
				a.role.kill()
			}
		})
		expect(t, codes.Unavailable, "")(a.connectAs("main").create(name, 0, "volume="+origin, "pool=slow"))
		a.tap.set(nil)
		a.startRole()
	}

	c := a.connectAs("main")
	equal(t, must(c.volumes()), []string{origin})
	dropped := "a/" + a.devices()[3]
	expect(t, codes.NotFound, "slow/dropped")(c.publish(dropped, nodeOne, oneWriter, nil))
	must(c.remove(dropped))
	must(c.remove(origin))
	kept := must(c.create("kept", 0, "volume="+origin, "pool=slow"))
	a.expectContent(kept, model, 2*mib)
	equal(t, a.devices(), []string{deviceOf(kept)})
}

// After a final error nobody would come back, and the hidden copy would keep its space for ever.
func TestNoErrorIsFinalWhileAnUnfinishedCopyRemains(t *testing.T) {
	a := newSite(t).addHost("a", "fast=64M", "slow=64M")
	origin := must(a.connectAs("main").create("origin", 2*mib, "pool=fast"))
	move := func() (string, error) { return a.connectAs("main").create("moved", 0, "volume="+origin, "pool=slow") }
	a.tap.set(func(method string, forward func()) {
		if forward(); method == "clone.wait" {
			a.role.kill()
		}
	})
	expect(t, codes.Unavailable, "")(move())
	a.tap.set(nil)
	a.startRole()

	still := "a/" + a.devices()[0]
	reader := start(t, a.dir, "qemu-io", "-r", "-f", "raw", "-c", "sleep 1000000",
		"nbd+unix:///"+deviceOf(still)+"?socket="+a.state+".nbd")
	waitUntil(t, "the reader has the copy's source", func() bool { return a.isOpen(still) })
	for range 2 {
		expect(t, codes.Unavailable, "an NBD client")(move())
	}
	reader.kill()
	moved := retry(t, move)
	equal(t, a.devices(), []string{deviceOf(origin), deviceOf(moved)})
}

// By the time of each retry, the other host would be the better place.
func TestAKillDuringPlacementMakesNoSecondVolume(t *testing.T) {
	s := newSite(t)
	a, b := s.addHost("a", "tank=128M"), s.addHost("b", "tank=64M")
	c := s.startController()

	isHeld, release, first := make(chan struct{}), make(chan struct{}), make(chan error)
	var looks atomic.Int32
	a.tap.set(func(method string, forward func()) {
		if method == "volume.create" {
			looks.Store(0)
			close(isHeld)
			<-release
		}
		forward()
		looks.Add(1)
	})
	go func() { _, err := c.create("one", mib); first <- err }()
	<-isHeld
	s.controller.kill()
	expect(t, codes.Unavailable, "")(nil, <-first)
	b.lunmap("pool", "grow", "tank", "256M")
	c = s.startController()
	retried := make(chan string)
	go func() { retried <- must(c.create("one", mib)) }()
	waitUntil(t, "the new controller has asked for the name", func() bool { return looks.Load() > 0 })
	close(release)
	equal(t, placeOf(<-retried), "a/tank")

	b.tap.set(func(method string, forward func()) {
		if forward(); method == "volume.create" {
			b.role.kill()
		}
	})
	for range 2 {
		expect(t, codes.Unavailable, `host "b"`)(c.create("two", mib))
	}
	b.tap.set(nil)
	b.startRole()
	equal(t, placeOf(retry(t, func() (string, error) { return c.create("two", mib) })), "b/tank")
	equal(t, fmt.Sprint(len(a.devices()), len(b.devices())), "1 1")
}
