package native

// What publishing decides. That LIO then obeys is for ../guest to show.

import (
	"os"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"lunmap/csi/internal/driver"
)

const nodeOne, nodeTwo = "iqn.2026-01.org.example:one", "iqn.2026-01.org.example:two"

// exportCommands are those that the role has run since this was last called.
func (h *storageHost) exportCommands() []string {
	log, err := os.ReadFile(h.state + ".export.log")
	if os.IsNotExist(err) {
		return nil
	}
	check(os.Remove(h.state + ".export.log"))
	return strings.Split(strings.TrimSuffix(strings.ReplaceAll(string(log), " < \n", "\n"), "\n"), "\n")
}

func TestOnlyAVolumeThatNeverHeldDataIsBlank(t *testing.T) {
	a := newSite(t).addHost("a", "fast=64M", "slow=64M")
	c := a.connectAs("main")
	blank := func(id string) string { return must(c.publish(id, nodeOne, oneWriter, nil))[driver.PublishBlank] }
	id, model := must(c.create("volume", mib, "pool=fast")), make([]byte, mib)
	equal(t, blank(id), "true")
	must(c.unpublish(id, nodeOne))
	equal(t, blank(id), "true")

	a.paint(id, model, stroke{mib - 512, 512, 1})
	equal(t, blank(must(c.create("near", 0, "volume="+id))), "false")
	equal(t, blank(must(c.create("far", 0, "volume="+id, "pool=slow"))), "false")
	must(c.unpublish(id, nodeOne))

	a.paint(id, model, stroke{0, mib, 0})
	equal(t, string(a.lunmap("volume", "map", deviceOf(id))), "")
	equal(t, blank(id), "false")
	equal(t, blank(must(c.create("restored", 0, "snapshot="+must(c.snapshot("emptied", id))))), "false")
}

func TestWhoMayHaveAVolume(t *testing.T) {
	a := newSite(t).addHost("a", "tank=64M")
	c := a.connectAs("main")
	oneOfMany := blockCapability(csi.VolumeCapability_AccessMode_MULTI_NODE_SINGLE_WRITER)
	many := blockCapability(csi.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER)
	publishedToOne := func(name string, capability *csi.VolumeCapability) string {
		id := must(c.create(name, mib))
		must(c.publish(id, nodeOne, capability, nil))
		a.tap.call("export.define", map[string]any{"name": deviceOf(id), "initiator": []string{nodeOne}})
		return id
	}
	single, guarded, shared := publishedToOne("single", oneWriter), publishedToOne("guarded", oneOfMany), publishedToOne("shared", many)
	a.exportCommands()

	isHeldByOne := expect(t, codes.FailedPrecondition, nodeOne)
	isHeldByOne(c.publish(single, nodeTwo, oneWriter, nil))
	isHeldByOne(c.publish(single, nodeTwo, many, nil))
	isHeldByOne(c.publish(guarded, nodeTwo, oneOfMany, nil))
	isHeldByOne(c.publish(shared, nodeTwo, oneWriter, nil))
	isHeldByOne(c.remove(single))
	expect(t, codes.AlreadyExists, "another way")(c.publish(single, nodeOne, blockCapability(csi.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY), nil))
	expect(t, codes.NotFound, "no node")(c.publish(shared, "--open", many, nil))
	expect(t, codes.InvalidArgument, driver.SecretUser)(c.publish(shared, nodeTwo, many, map[string]string{"username": "me"}))
	expect(t, codes.InvalidArgument, "line break")(c.publish(shared, nodeTwo, many, map[string]string{driver.SecretUser: "me", driver.SecretPassword: "sesame\n"}))
	equal(t, a.exportCommands(), nil)
	equal(t, must(c.ControllerGetVolume(t.Context(), &csi.ControllerGetVolumeRequest{VolumeId: single})).Status.PublishedNodeIds, []string{nodeOne})
	equal(t, c.health(single), []string{"INACCESSIBLE ExportInactive"})

	must(c.publish(single, strings.ToUpper(nodeOne), oneWriter, nil))
	must(c.publish(shared, nodeTwo, many, map[string]string{driver.SecretUser: "me", driver.SecretPassword: "sesame"}))
	// The catalogue does not list the second node, as after a revocation that was killed halfway.
	must(c.unpublish(shared, nodeTwo))
	must(c.unpublish(shared, nodeOne))
	equal(t, a.exportCommands(), []string{
		"allow " + deviceOf(single) + " " + nodeOne,
		"allow " + deviceOf(shared) + " " + nodeTwo + " --chap-user=me --chap-secret-file=- < sesame",
		"revoke " + deviceOf(shared) + " " + nodeTwo,
		"delete " + deviceOf(shared),
	})
	equal(t, strings.Contains(a.role.log(), "sesame"), false)
}
