//go:build guest

package guest

import (
	"errors"
	"os"
	"slices"
	"syscall"
	"testing"

	"google.golang.org/grpc/codes"

	"lunmap/csi/internal/driver"
)

func TestExt4SurvivesCopiesAndExpansion(t *testing.T) {
	c := newCluster(t)
	origin := c.create("origin", "ext4", 32*mib).startPod()
	c.must(origin.write("first"))
	snapshot := origin.snapshot()
	c.must(origin.write("second"))
	restored := c.create("restored", "ext4", 64*mib, restoring(snapshot))
	cloned := c.create("cloned", "ext4", 32*mib, copyOf(origin))
	moved := c.create("moved", "ext4", 64*mib, copyOf(origin), parameter(driver.ParameterPool, "pond"))
	c.must(origin.write("third"))
	checkAFailedGrowthLeavesNothing(restored)

	// A node that has booted is asked for all its volumes at once, and may be asked twice.
	copies, staged := []*volume{restored, cloned, moved}, make(chan error)
	for _, v := range slices.Repeat(copies, 2) {
		go func() { staged <- v.stage() }()
	}
	for range 2 * len(copies) {
		c.must(<-staged)
	}
	for _, v := range copies {
		c.must(v.publish(v.podPath(), false))
	}

	c.refused(origin.expandOnNode(96*mib), codes.OutOfRange, "expand it first")
	origin.expandOnHost(96 * mib)
	c.must(origin.expandOnNode(96 * mib))
	origin.checkSize(96 * mib)
	origin.checkData("third")
	origin.delete()

	restored.checkSize(64 * mib)
	moved.checkSize(64 * mib)
	restored.checkData("first")
	cloned.checkData("second")
	moved.checkData("second")
	for _, v := range copies {
		v.checkFault("")
		v.stopPod()
	}
	c.checkNodeIsClean()
}

// Nobody unstages after a final error. The volume would move on, and its mount here go stale.
func checkAFailedGrowthLeavesNothing(v *volume) {
	const standIn = "/usr/local/sbin/resize2fs"
	left := func() []string {
		return slices.Concat(mounts(work), glob("/sys/class/iscsi_session/*"), glob(work+"/notes/*"))
	}
	before := left()
	v.must(os.WriteFile(standIn, []byte("#!/bin/sh\nexit 1\n"), 0o755))
	err := v.stage()
	v.must(os.Remove(standIn))
	v.refused(err, codes.Internal, "resize2fs")
	if after := left(); !slices.Equal(after, before) {
		v.Fatalf("the node had %v, and now has %v", before, after)
	}
}

func TestXFSCopiesMountBesideTheirOrigin(t *testing.T) {
	c := newCluster(t)
	origin := c.create("origin", "xfs", 320*mib).startPod()
	c.must(origin.write("old"))
	snapshot := origin.snapshot()
	c.must(origin.write("new"))

	same := c.create("same", "xfs", 320*mib, restoring(snapshot)).startPod()
	larger := c.create("larger", "xfs", 480*mib, restoring(snapshot)).startPod()
	_, err := c.tryCreate("smaller", "xfs", 300*mib, restoring(snapshot))
	c.refused(err, codes.OutOfRange, "")
	origin.checkData("new")
	origin.delete()

	larger.checkSize(480 * mib)
	same.checkSize(320 * mib)
	same.expandOnHost(640 * mib)
	c.must(same.expandOnNode(640 * mib))
	c.must(same.expandOnNode(640 * mib))
	same.checkSize(640 * mib)
	same.checkData("old")
	same.stopPod()

	// A file system that has shut down is mounted afresh, but not under a pod that has it.
	c.shell("xfs_io -x -c shutdown %s", larger.podPath())
	larger.checkFault("FileSystemFailed")
	c.refused(larger.stage(), codes.Unavailable, "still published")
	larger.unpublish(larger.podPath())
	larger.startPod().checkData("old")
	larger.stopPod()
	c.checkNodeIsClean()
}

func TestRawBlockAndReadOnly(t *testing.T) {
	c := newCluster(t)
	raw := c.create("raw", block, 8*mib, parameter(driver.ParameterBlockSize, "4096")).startPod()
	c.must(raw.write("raw"))
	raw.expandOnHost(16 * mib)
	c.must(raw.expandOnNode(16 * mib))
	raw.checkSize(16 * mib)
	if geometry := c.shell("blockdev --getss --getsize64 %s", raw.podPath()); geometry != "4096\n16777216" {
		t.Error("the block size and the size are", geometry)
	}
	c.refused(raw.publish(raw.podPath(), true), codes.AlreadyExists, "readonly=false")
	c.refused(raw.publish(raw.podPath()+"-2", true), codes.FailedPrecondition, "whole node")
	c.refused(raw.unstage(), codes.FailedPrecondition, "still published")
	raw.unpublish(raw.podPath())
	c.must(raw.publish(raw.podPath(), true))
	if raw.write("forbidden") == nil {
		t.Error("a read-only block device took a write")
	}
	raw.checkData("raw")
	raw.stopPod()

	files := c.create("files", "ext4", 16*mib).startPod()
	c.must(files.write("shared"))
	// The kubelet gets the role's mounts by propagation, as "there" gets those in "here".
	c.shell("cd %s; mkdir here there; mount -t tmpfs here here; mount --make-shared here; mount --bind here there", work)
	c.must(files.publish(work+"/here/pod", true))
	for _, path := range []string{work + "/here/pod", work + "/there/pod"} {
		if err := os.Remove(path + "/data"); !errors.Is(err, syscall.EROFS) {
			t.Error("removing a file from the read-only mount", path, err)
		}
	}
	files.unpublish(work + "/here/pod")
	c.shell("umount %[1]s/there %[1]s/here", work)
	files.stopPod()
	files.detachFrom(c.nodeID)

	// For readers the target itself refuses writes.
	files.mode, files.flags = allReaders, []string{"noexec"}
	c.must(files.attachTo(otherNode))
	c.must(files.attachTo(c.nodeID))
	files.startPod().checkData("shared")
	files.checkFault("")
	c.shell(`grep -q ' %s ext4 ro,.*noexec' /proc/mounts
		[[ $(sg_raw --readonly -s 512 -i /dev/zero %s 2a 0 0 0 0 0 0 0 1 0 2>&1) == *'Write protected'* ]]`,
		files.podPath(), mounts(files.podPath())[0])
	files.stopPod()
	c.checkNodeIsClean()
}
