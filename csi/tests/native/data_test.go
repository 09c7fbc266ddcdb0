package native

import (
	"bytes"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
)

func scatter(seed uint64, size, count int) (strokes []stroke) {
	random := rand.New(rand.NewPCG(seed, 0))
	for range count {
		length := (1 + random.IntN(200)) * 512
		strokes = append(strokes, stroke{random.IntN((size-length)/512) * 512, length, byte(1 + random.IntN(255))})
	}
	return strokes
}

func TestCopiesHaveTheDataAndOutliveTheirOrigin(t *testing.T) {
	s := newSite(t)
	a := s.addHost("a", "fast=64M", "slow=64M")
	s.addHost("b", "fast=1G")
	c := s.startController()

	origin, old := must(c.create("origin", 4*mib, "host=a", "pool=fast", "blockSize=4096")), make([]byte, 4*mib)
	a.paint(origin, old, append(scatter(1, 4*mib, 12), stroke{4*mib - 512, 512, 9})...)
	snapshot, recent := must(c.snapshot("monday", origin)), bytes.Clone(old)
	a.paint(origin, recent, scatter(2, 4*mib, 12)...)

	copies := []struct {
		name, source, pool string
		asked, size        int
		content            []byte
	}{
		{"restored", "snapshot=" + snapshot, "", 0, 4 * mib, old},
		{"restored larger", "snapshot=" + snapshot, "fast", 5*mib + 1, 6 * mib, old},
		{"restored elsewhere", "snapshot=" + snapshot, "slow", 8 * mib, 8 * mib, old},
		{"cloned", "volume=" + origin, "", 4 * mib, 4 * mib, recent},
		{"cloned elsewhere", "volume=" + origin, "slow", 0, 4 * mib, recent},
	}
	var ids []string
	for _, k := range copies {
		ids = append(ids, must(c.create(k.name, int64(k.asked), k.source, "pool="+k.pool)))
	}
	expect(t, codes.OutOfRange, "at least")(c.create("small", 3*mib, "snapshot="+snapshot))
	expect(t, codes.InvalidArgument, `to the host "b"`)(c.create("far", 0, "snapshot="+snapshot, "host=b"))
	expect(t, codes.InvalidArgument, "blocks of 4096")(c.create("reblocked", 0, "snapshot="+snapshot, "blockSize=512"))
	expect(t, codes.NotFound, "no snapshot")(c.create("confused", 0, "snapshot="+origin))
	expect(t, codes.AlreadyExists, "another source")(c.create("restored", 0, "volume="+origin))

	equal(t, must(c.expand(origin, 7*mib-1)), 7*mib)
	equal(t, must(c.expand(origin, 5*mib)), 7*mib)
	a.expectContent(origin, recent, 7*mib)
	a.expectContent(snapshot, old, 4*mib)
	a.paint(origin, make([]byte, 7*mib), stroke{0, 7 * mib, 0xee})
	must(c.remove(origin))
	a.expectContent(snapshot, old, 4*mib)
	must(c.removeSnapshot(snapshot))

	equal(t, len(a.devices()), len(copies))
	for i, k := range copies {
		equal(t, must(c.create(k.name, int64(k.asked), k.source, "pool="+k.pool)), ids[i])
		a.expectContent(ids[i], k.content, k.size)
		a.paint(ids[i], bytes.Clone(k.content), stroke{0, mib, 0xdd})
		must(c.remove(ids[i]))
	}
	equal(t, a.devices(), nil)
}

func TestARefusedCopyLeavesNothing(t *testing.T) {
	a := newSite(t).addHost("a", "fast=8M", "slow=64M")
	a.lunmap("pool", "set", "fast", "--overcommit", "100")
	c := a.connectAs("main")
	small := must(c.create("small", mib, "pool=fast"))
	expect(t, codes.ResourceExhausted, "overcommit")(c.create("grown", 32*mib, "volume="+small))
	large := must(c.create("large", 6*mib, "pool=fast"))
	expect(t, codes.ResourceExhausted, "overcommit")(c.create("moved", 0, "volume="+large, "pool=slow"))
	equal(t, a.devices(), []string{deviceOf(large), deviceOf(small)})
}

func TestACopyIntoAFullPoolGoesOnOnceItHasGrown(t *testing.T) {
	a := newSite(t).addHost("a", "fast=64M", "slow=2M")
	a.lunmap("pool", "set", "slow", "--no-space", "error")
	c := a.connectAs("main")
	origin, model := must(c.create("origin", 4*mib, "pool=fast")), make([]byte, 4*mib)
	a.paint(origin, model, stroke{0, 4 * mib, 3})
	move := func() (string, error) { return c.create("moved", 0, "volume="+origin, "pool=slow") }
	expect(t, codes.Unavailable, "space")(move())
	equal(t, must(c.volumes()), []string{origin})

	a.lunmap("pool", "grow", "slow", "8M")
	a.expectContent(retry(t, move), model, 4*mib)
	equal(t, len(a.devices()), 2)
}

func TestAGroupIsOneThing(t *testing.T) {
	s := newSite(t)
	a := s.addHost("a", "fast=64M", "slow=64M")
	s.addHost("b", "fast=64M")
	c := s.startController()
	content := map[string][]byte{}
	var sources []string
	for i, name := range []string{"data", "log"} {
		id := must(c.create(name, mib, "host=a", "pool=fast"))
		sources, content[id] = append(sources, id), make([]byte, mib)
		a.paint(id, content[id], scatter(uint64(i), mib, 4)...)
	}

	var calls []string
	a.tap.set(func(method string, forward func()) { calls = append(calls, method); forward() })
	group := must(c.group("nightly", sources...))
	a.tap.set(nil)
	equal(t, slices.DeleteFunc(calls, func(method string) bool { return method == "volume.find" }), []string{"volume.snapshot"})
	id, members := group.GroupSnapshotId, membersOf(group)
	equal(t, membersOf(must(c.group("nightly", sources[1], sources[0]))), members)
	for _, member := range group.Snapshots {
		a.paint(member.SourceVolumeId, make([]byte, mib), stroke{0, mib, 7})
		a.expectContent(must(c.create(member.SnapshotId, 0, "snapshot="+member.SnapshotId)), content[member.SourceVolumeId], mib)
		listed := must(c.ListSnapshots(t.Context(), &csi.ListSnapshotsRequest{SourceVolumeId: member.SourceVolumeId})).Entries
		equal(t, len(listed), 1)
		equal(t, listed[0].Snapshot.GroupSnapshotId, id)
	}

	far := must(c.create("far", mib, "host=b"))
	expect(t, codes.AlreadyExists, "other sources")(c.group("nightly", sources[0]))
	expect(t, codes.AlreadyExists, "other sources")(c.group("nightly", far))
	expect(t, codes.InvalidArgument, "twice")(c.group("twice", sources[0], sources[0]))
	expect(t, codes.FailedPrecondition, "one pool")(c.group("wide", sources[0], far))
	expect(t, codes.FailedPrecondition, "one pool")(c.group("wide", sources[0], must(c.create("near", mib, "pool=slow"))))
	expect(t, codes.InvalidArgument, "delete the group")(c.removeSnapshot(members[0]))
	expect(t, codes.InvalidArgument, "not the snapshots")(c.removeGroup(id, members[0]))
	expect(t, codes.InvalidArgument, "not the snapshots")(c.removeGroup(id, members[0], sources[0]))

	get := &csi.GetVolumeGroupSnapshotRequest{GroupSnapshotId: id, SnapshotIds: members}
	equal(t, membersOf(must(c.GetVolumeGroupSnapshot(t.Context(), get)).GroupSnapshot), members)
	must(c.removeGroup(id, members...))
	must(c.removeGroup(id, members...))
	expect(t, codes.NotFound, "no group")(c.GetVolumeGroupSnapshot(t.Context(), get))
	equal(t, len(must(c.ListSnapshots(t.Context(), &csi.ListSnapshotsRequest{})).Entries), 0)
}

type metadataReply interface {
	GetVolumeCapacityBytes() int64
	GetBlockMetadataType() csi.BlockMetadataType
	GetBlockMetadata() []*csi.BlockMetadata
}

// ranges reads up to this many replies of a delta or, with no base, of the allocated ranges.
func (c client) ranges(base, target string, offset int64, replies int) (blocks []*csi.BlockMetadata, size int64, err error) {
	const perReply = 3
	var receive func() (metadataReply, error)
	if base == "" {
		stream := must(c.GetMetadataAllocated(c.t.Context(),
			&csi.GetMetadataAllocatedRequest{SnapshotId: target, StartingOffset: offset, MaxResults: perReply}))
		receive = func() (metadataReply, error) { return stream.Recv() }
	} else {
		stream := must(c.GetMetadataDelta(c.t.Context(),
			&csi.GetMetadataDeltaRequest{BaseSnapshotId: base, TargetSnapshotId: target, StartingOffset: offset, MaxResults: perReply}))
		receive = func() (metadataReply, error) { return stream.Recv() }
	}
	for range replies {
		reply, err := receive()
		if err == io.EOF {
			break
		} else if err != nil {
			return nil, 0, err
		}
		if len(reply.GetBlockMetadata()) > perReply || reply.GetBlockMetadataType() != csi.BlockMetadataType_VARIABLE_LENGTH {
			c.t.Error("a wrong reply:", reply)
		}
		size = reply.GetVolumeCapacityBytes()
		for _, block := range reply.GetBlockMetadata() {
			if block.ByteOffset < offset || block.SizeBytes <= 0 || block.ByteOffset+block.SizeBytes > size {
				c.t.Fatalf("%v cannot follow %d in %d bytes", block, offset, size)
			}
			blocks, offset = append(blocks, block), block.ByteOffset+block.SizeBytes
		}
	}
	return blocks, size, nil
}

// backUp lays the changed ranges over a base, breaking off after so many replies each time.
func (c client) backUp(baseID, targetID string, base, target []byte, replies int) (rebuilt []byte, copied int64) {
	rebuilt = make([]byte, len(target))
	copy(rebuilt, base)
	for offset := int64(0); ; {
		blocks, size, err := c.ranges(baseID, targetID, offset, replies)
		check(err)
		equal(c.t, size, int64(len(target)))
		if len(blocks) == 0 {
			return rebuilt, copied
		}
		for _, block := range blocks {
			// When resuming, start inside the last range too.
			length := block.SizeBytes
			if replies == 1 && length > 4*kib && block == blocks[len(blocks)-1] && block.ByteOffset%2 == 0 {
				length = 1001
			}
			offset = block.ByteOffset + length
			copied += int64(copy(rebuilt[block.ByteOffset:offset], target[block.ByteOffset:]))
		}
	}
}

func blocksTouched(strokes []stroke) int64 {
	touched := map[int]bool{}
	for _, s := range strokes {
		for block := s.offset / (64 * kib); block*64*kib < s.offset+s.length; block++ {
			touched[block] = true
		}
	}
	return int64(len(touched)) * 64 * kib
}

func TestADeltaRebuildsTheSnapshot(t *testing.T) {
	s := newSite(t)
	a := s.addHost("a", "tank=128M")
	c := s.startController()
	volume, model := must(c.create("volume", 16*mib)), make([]byte, 20*mib)
	empty := must(c.snapshot("empty", volume))

	first := append(scatter(3, 16*mib, 40), stroke{mib, mib, 5})
	a.paint(volume, model, first...)
	monday, old := must(c.snapshot("monday", volume)), bytes.Clone(model[:16*mib])
	must(c.expand(volume, 20*mib))
	second := append(scatter(4, 20*mib, 30), stroke{mib, mib, 0}, stroke{16*mib - 512, 1024, 6}, stroke{20*mib - 512, 512, 7})
	a.paint(volume, model, second...)
	tuesday := must(c.snapshot("tuesday", volume))
	a.expectContent(tuesday, model, 20*mib)

	for _, replies := range []int{1000, 1} {
		for _, k := range []struct {
			baseID, targetID string
			base, target     []byte
			bytes            int64
		}{
			{"", empty, nil, make([]byte, 16*mib), 0},
			{"", monday, nil, old, blocksTouched(first)},
			{monday, tuesday, old, model, blocksTouched(second)},
			{tuesday, tuesday, model, model, 0},
		} {
			rebuilt, copied := c.backUp(k.baseID, k.targetID, k.base, k.target, replies)
			equal(t, bytes.Equal(rebuilt, k.target), true)
			equal(t, copied, k.bytes)
		}
		rebuilt, _ := c.backUp(tuesday, monday, model, old, replies)
		equal(t, bytes.Equal(rebuilt, old), true)
	}

	failure := func(base, target string, offset int64) (any, error) {
		_, _, err := c.ranges(base, target, offset, 1)
		return nil, err
	}
	stranger := must(c.snapshot("stranger", must(c.create("another", mib))))
	expect(t, codes.OutOfRange, "outside")(failure("", monday, -1))
	expect(t, codes.OutOfRange, "outside")(failure(monday, tuesday, 20*mib+1))
	expect(t, codes.NotFound, "no snapshot")(failure("", volume, 0))
	expect(t, codes.NotFound, "no snapshot")(failure("nonsense", monday, 0))
	expect(t, codes.InvalidArgument, "no target snapshot id")(failure(monday, "", 0))
	expect(t, codes.InvalidArgument, "one volume")(failure(stranger, monday, 0))
}
