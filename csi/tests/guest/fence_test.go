//go:build guest

package guest

import (
	"maps"
	"net"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"lunmap/csi/internal/driver"
)

func TestTheTargetRestartsAndThePodMoves(t *testing.T) {
	c := newCluster(t)
	v := c.create("db", "ext4", 16*mib)
	checkSecretsAreNeeded(v)
	c.must(v.startPod().write("before the restart"))
	oldDisk := mounts(v.stagingPath())[0]

	t.Log("the target restarts, and the disk comes back under another name")
	c.shell("stack clear; stack stop; stack start; lunmap export restore")
	c.awaitHost()
	c.restartNode()
	v.checkFault("SessionLost")
	c.must(v.stage())
	v.checkFault("StaleMount")
	v.startPod().checkData("before the restart")
	v.checkFault("")
	if found := mounts(work); len(found) != 2 || found[0] != found[1] || found[0] == oldDisk {
		t.Fatalf("expected a new disk in place of %s, staged and published once: %v", oldDisk, found)
	}
	c.must(v.write("before the move"))

	t.Log("the pod moves while the old node still has the volume mounted")
	c.refused(v.attachTo(otherNode), codes.FailedPrecondition, c.nodeID)
	v.detachFrom(c.nodeID)
	c.must(v.attachTo(otherNode))
	if v.write("from the fenced node") == nil {
		t.Error("the fenced node could write")
	}
	v.checkFault("SessionDown")
	health, err := c.node.NodeGetStorageHealth(c.Context(), &csi.NodeGetStorageHealthRequest{})
	if err != nil || len(health.GetBackendHealth()) != 1 {
		t.Error("the storage's health is", health, err)
	}
	v.stopPod()
	c.checkNodeIsClean()
	c.refused(v.stage(), codes.PermissionDenied, "not published to this node")

	c.become(otherNode)
	v.context[driver.PublishPortals] = c.brokenPortal() + "," + v.context[driver.PublishPortals]
	v.startPod().checkData("before the move")

	t.Log("the disk goes for good")
	c.shell("stack clear")
	c.restartNode()
	v.stopPod()
	c.checkNodeIsClean()
}

// brokenPortal hangs up on every caller.
func (c *cluster) brokenPortal() string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	c.must(err)
	c.Cleanup(func() { listener.Close() })
	go func() {
		for caller, err := listener.Accept(); err == nil; caller, err = listener.Accept() {
			caller.Close()
		}
	}()
	return listener.Addr().String()
}

// become makes this machine another node, until the test ends.
func (c *cluster) become(nodeID string) {
	const stop = `pid=$(</run/iscsid.pid); kill $pid; while [ -e /proc/$pid/exe ]; do sleep 0.1; done`
	c.Cleanup(func() { c.shell("%s; stack initiator", stop) })
	c.shell("%s; echo InitiatorName=%s >/etc/iscsi/initiatorname.iscsi; iscsid", stop, nodeID)
	c.restartNode()
}

func checkSecretsAreNeeded(v *volume) {
	intruder := *v
	intruder.secrets = nil
	v.refused(intruder.stage(), codes.PermissionDenied, "CHAP")
	for _, key := range []string{driver.SecretPassword, driver.SecretMutualPassword} {
		intruder.secrets = maps.Clone(chap)
		intruder.secrets[key] = "some-other-secret"
		if intruder.stage() == nil {
			v.Fatal("logged in with the wrong", key)
		}
	}
	v.checkNodeIsClean()
}
