//go:build guest

package guest

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/grpc/codes"

	"lunmap/csi/internal/driver"
)

func formats() int { return bytes.Count(contents(logOf("node")), []byte("INFO formatting")) }

func TestAVolumeWithDataIsNeverFormatted(t *testing.T) {
	// The pool's data is on a device that can be made to fail.
	const table = `"0 524288 linear $(losetup -nO NAME -j /srv/tank.img) 0"`
	(&cluster{T: t}).shell("truncate -s 256M /srv/tank.img; losetup -f /srv/tank.img; dmsetup create tank --table %s", table)
	c := newClusterOn(t, "/dev/mapper/tank --metadata /srv/tank.meta")
	v := c.create("precious", "ext4", 16*mib).startPod()
	c.must(v.write("precious"))
	v.stopPod()
	if v.context[driver.PublishBlank] != "true" {
		t.Fatal("the publish context should be out of date, and is", v.context)
	}

	t.Log("reads fail")
	c.shell("dmsetup reload tank --table '0 524288 error'; dmsetup resume tank")
	c.refused(v.stage(), codes.Internal, "cannot be read")
	c.shell("dmsetup reload tank --table %s; dmsetup resume tank", table)
	c.checkNodeIsClean()

	t.Log("the request is wrong")
	wrong := *v
	wrong.fileSystem = "xfs"
	c.refused(wrong.stage(), codes.FailedPrecondition, "holds ext4, not xfs")
	wrong = *v
	wrong.context = maps.Clone(v.context)
	wrong.context[driver.PublishWWID] = "naa.6001405" + strings.Repeat("0", 25)
	c.refused(wrong.stage(), codes.FailedPrecondition, "another disk")
	c.checkNodeIsClean()

	t.Log("the device is late")
	stageLate(v)
	v.startPod().checkData("precious")
	v.stopPod()

	t.Log("it is attached read-only, with an access mode that would allow writing")
	reader := *v
	reader.isAttachedReadOnly = true
	reader.detachFrom(c.nodeID)
	c.must(reader.attachTo(c.nodeID))
	reader.startPod().checkData("precious")
	reader.checkFault("")
	if err := reader.write("forbidden"); !errors.Is(err, syscall.EROFS) {
		t.Error("writing to a read-only volume:", err)
	}
	reader.stopPod()
	reader.detachFrom(c.nodeID)
	reader.isAttachedReadOnly = false
	c.must(reader.attachTo(c.nodeID))

	t.Log("another disk takes its place while it is mounted")
	swapDisk(v, c.create("bystander", block, 16*mib))

	t.Log("the superblock is zeroed")
	raw := *v
	raw.fileSystem = block
	raw.startPod()
	c.shell("cp %[1]s /mnt/image; dd if=/dev/zero of=%[1]s bs=64K count=1 conv=fsync", raw.podPath())
	raw.stopPod()
	c.refused(v.stage(), codes.FailedPrecondition, "has been written")
	raw.startPod()
	c.shell("cmp -i 64K %[1]s /mnt/image; blkdiscard -f %[1]s", raw.podPath())
	raw.stopPod()

	t.Log("it is blank, but was not when it was published")
	v.context[driver.PublishBlank] = "false"
	c.refused(v.stage(), codes.FailedPrecondition, "has been written")
	c.checkNodeIsClean()
	if formats() != 1 {
		t.Error("the volume was formatted", formats(), "times")
	}
}

func (v *volume) configfs(path string) string {
	return filepath.Join("/sys/kernel/config/target/iscsi", v.context[driver.PublishTarget], "tpgt_1", path)
}

// unmapLUN takes the LUN out of the node's ACL, and returns the link that it removed.
func (v *volume) unmapLUN() string {
	// Without the first setting, the next link would be write-protected.
	return v.shell("echo 0 >%s; find %s -type l -print -delete",
		v.configfs("attrib/prod_mode_write_protect"), v.configfs("acls/"+v.nodeID+"/lun_0"))
}

func swapDisk(v, bystander *volume) {
	v.flags = []string{"noinit_itable"} // Nothing is written in the background.
	v.must(v.stage())
	v.shell(`sync -f %[1]s; mkdir %[2]s; ln -s "$(realpath "$(find %[3]s -type l)")" %[2]s/other`,
		v.stagingPath(), v.configfs("lun/lun_1"), bystander.configfs("lun/lun_0"))
	v.must(os.Symlink(v.configfs("lun/lun_1"), v.unmapLUN()))

	v.checkFault("WrongDisk")
	v.refused(v.publish(v.podPath(), false), codes.FailedPrecondition, "another disk")
	v.must(v.unstage())

	v.must(os.Symlink(v.configfs("lun/lun_0"), v.unmapLUN()))
	v.shell("rm %[1]s/other; rmdir %[1]s", v.configfs("lun/lun_1"))
	v.shell("cmp -n 16M %s /dev/zero", bystander.startPod().podPath())
	bystander.stopPod()
}

func stageLate(v *volume) {
	link := v.unmapLUN()

	v.restartNode("--device-timeout", "1s")
	v.refused(v.stage(), codes.Unavailable, "shows no LUN 0")
	v.checkNodeIsClean()

	v.restartNode()
	staged := make(chan error)
	go func() { staged <- v.stage() }()
	v.await("the login", func() bool {
		states := glob("/sys/class/iscsi_session/*/state")
		return len(states) == 1 && string(contents(states[0])) == "LOGGED_IN\n"
	})
	v.shell("sleep 1; ln -s %s %s", v.configfs("lun/lun_0"), link)
	v.must(<-staged)
}
