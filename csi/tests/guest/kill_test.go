//go:build guest

package guest

import (
	"bytes"
	"os"
	"testing"

	"google.golang.org/grpc/codes"

	"lunmap/csi/internal/driver"
)

// wrapper stands before a program that the node role runs. It logs the arguments, where checkLogs
// looks for secrets. When they match the trap, it runs the program and then kills its caller.
const wrapper = `#!/bin/bash
PATH=/usr/sbin:/usr/bin
set -- "${0##*/}" "$@"
echo "$*" >>` + work + `/arguments.log
if { read -r pattern && read -r prefix; } 2>/dev/null <` + work + `/trap && [[ $* == $pattern ]]; then
    rm ` + work + `/trap
    $prefix "$@"
    kill -KILL $PPID
    exit 1
fi
exec "$@"
`

// midway kills a program at its tenth write.
const midway = "strace -f -o /dev/null -e trace=pwrite64 -e inject=pwrite64:signal=KILL:when=10"

func (c *cluster) wrapPrograms() {
	for _, name := range []string{"iscsiadm", "mkfs.ext4", "mkfs.xfs", "mount"} {
		path := "/usr/local/sbin/" + name
		c.must(os.WriteFile(path, []byte(wrapper), 0o755))
		c.Cleanup(func() { c.must(os.Remove(path)) })
	}
	c.restartNode()
}

// killAt has the node role die in a call, once a program has run, and starts it again.
func (c *cluster) killAt(pattern, prefix string, call func() error) {
	c.Helper()
	c.must(os.WriteFile(work+"/trap", []byte(pattern+"\n"+prefix+"\n"), 0o600))
	c.refused(call(), codes.Unavailable, "")
	if contents(work+"/trap") != nil {
		c.Fatal("the call never ran", pattern)
	}
	c.restartNode()
}

func TestTheNodeRoleIsKilledAtEachStep(t *testing.T) {
	c := newCluster(t)
	c.wrapPrograms()
	v := c.create("ext4", "ext4", 16*mib)
	c.killAt("iscsiadm * new", "", v.stage)
	c.killAt("iscsiadm * --login", "", v.stage)
	c.killAt("mkfs.ext4 *", midway, v.stage)
	c.killAt("mkfs.ext4 *", "", v.stage)
	c.killAt("mount -t ext4 *", "", v.stage)
	v.startPod()
	c.must(v.write("kept"))
	v.unpublish(v.podPath())

	c.killAt("mount -o bind *", "", func() error { return v.publish(v.podPath(), false) })
	if v.startPod(); len(mounts(work)) != 2 {
		t.Error("after a retry, the volume is mounted too often:", mounts(work))
	}
	v.unpublish(v.podPath())

	// On an old kernel, a kill can leave a read-only publication writable.
	c.must(v.publish(v.podPath(), true))
	c.shell("mount -o remount,bind,rw %s", v.podPath())
	c.must(v.publish(v.podPath(), true))
	if v.write("forbidden") == nil || len(mounts(work)) != 2 {
		t.Error("after a retry, the volume is writable or is mounted too often:", mounts(work))
	}
	v.checkData("kept")
	c.shell("grep -qx 'node.startup = manual' -r /etc/iscsi/nodes/%s", v.context[driver.PublishTarget])
	v.unpublish(v.podPath())
	c.killAt("iscsiadm * --logout", "", v.unstage)
	c.must(v.unstage())
	c.checkNodeIsClean()

	// The permission to format ended with the format.
	c.shell("lunmap copy @%s /mnt/image; if grep -q 'being formatted' /mnt/image; then exit 1; fi", v.device())

	// Nothing on the node is needed to finish a format, even if the volume has grown since.
	v = c.create("xfs", "xfs", 300*mib)
	c.killAt("mkfs.xfs *", midway, v.stage)
	c.must(v.unstage())
	c.checkNodeIsClean()
	v.detachFrom(c.nodeID)
	v.expandOnHost(400 * mib)
	c.must(v.attachTo(c.nodeID))
	v.startPod().checkSize(400 * mib)
	v.stopPod()
	if again := bytes.Count(contents(logOf("node")), []byte("again=true")); again != 2 || formats() != 4 {
		t.Errorf("of %d formats, %d were of an unfinished one", formats(), again)
	}
}
