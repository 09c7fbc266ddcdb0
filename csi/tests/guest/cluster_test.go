//go:build guest

// Package guest tests the three roles together on real LIO, tcmu-runner, open-iscsi and mounts. It
// plays the orchestrator's part. tests/guest/test_csi.py builds it and runs it in the guest.
package guest

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/driver"
)

const (
	mib              = 1 << 20
	patience         = 2 * time.Minute
	work             = "/mnt/csi"
	nodeSocket       = "unix://" + work + "/node.sock"
	controllerSocket = "unix://" + work + "/controller.sock"
	otherNode        = "iqn.2026-12.org.example:other"
)

var chap = map[string]string{
	driver.SecretUser: "node", driver.SecretPassword: "node's #1 secret=word",
	driver.SecretMutualUser: "target", driver.SecretMutualPassword: "the-target's-secret",
}

func TestMain(m *testing.M) {
	if _, err := os.Stat("/run/job/start"); err != nil {
		fmt.Fprintln(os.Stderr, "these tests run only inside guest-run's guest")
		os.Exit(2)
	}
	m.Run()
}

// cluster is one storage host with the pools tank and pond, a controller and a node.
type cluster struct {
	*testing.T
	controller  csi.ControllerClient
	node        csi.NodeClient
	nodeID      string
	nodeProcess *exec.Cmd
}

func newCluster(t *testing.T) *cluster {
	return newClusterOn(t, "/srv/tank.img --size 4G")
}

func newClusterOn(t *testing.T, tankData string) *cluster {
	c := &cluster{T: t}
	c.shell(`mkdir %[1]s; rm -rf /etc/iscsi/nodes/*; stack start; stack initiator
		lunmap pool create tank --data %[2]s
		lunmap pool create pond --data /srv/pond.img --size 1G
		lunmap-csi certs --dir %[1]s --host one --client cluster`, work, tankData)
	t.Cleanup(c.checkLogs)
	c.start("host", "--certs", work+"/host-one", "--pool", "tank", "--pool", "pond",
		"--portal", "127.0.0.1", "--listen", "127.0.0.1:7326")
	c.start("controller", "--endpoint", controllerSocket, "--certs", work+"/client-cluster", "--host", "one=127.0.0.1:7326",
		"--host-timeout", "60s")
	c.controller = csi.NewControllerClient(c.dial(controllerSocket))
	c.restartNode()
	c.awaitHost()
	return c
}

func (c *cluster) awaitHost() {
	c.Helper()
	c.await("the host to answer", func() bool {
		_, err := c.controller.ListVolumes(c.Context(), &csi.ListVolumesRequest{})
		return err == nil
	})
}

func (c *cluster) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

// refused checks an error's code, and that its message has some words.
func (c *cluster) refused(err error, code codes.Code, words string) {
	c.Helper()
	if status.Code(err) != code || !strings.Contains(err.Error(), words) {
		c.Fatalf("expected %s with %q, got: %v", code, words, err)
	}
}

func (c *cluster) shell(format string, args ...any) string {
	c.Helper()
	script := fmt.Sprintf(format, args...)
	output, err := exec.Command("bash", "-e", "-o", "pipefail", "-c", script).CombinedOutput()
	if err != nil {
		c.Fatalf("%s: %v\n%s", script, err, output)
	}
	return strings.TrimSpace(string(output))
}

func (c *cluster) await(what string, isTrue func() bool) {
	c.Helper()
	for deadline := time.Now().Add(patience); !isTrue(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			c.Fatal("timed out waiting for", what)
		}
	}
}

func glob(pattern string) []string {
	matches, _ := filepath.Glob(pattern)
	return matches
}

func contents(path string) []byte {
	content, _ := os.ReadFile(path)
	return content
}

func logOf(role string) string { return work + "/" + role + ".log" }

func (c *cluster) start(role string, options ...string) *exec.Cmd {
	c.Helper()
	starts := func() int { return bytes.Count(contents(logOf(role)), []byte("listening")) }
	before := starts()
	log, err := os.OpenFile(logOf(role), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	c.must(err)
	defer log.Close()
	process := exec.Command("lunmap-csi", append([]string{role}, options...)...)
	process.Stderr = log
	c.must(process.Start())
	c.Cleanup(func() { kill(process) })
	c.await(role+" to listen", func() bool {
		if bytes.Contains(contents(logOf(role)), []byte("lunmap-csi: ")) {
			c.Fatal(role, "did not start")
		}
		return starts() > before
	})
	return process
}

func kill(process *exec.Cmd) {
	if process != nil && process.ProcessState == nil {
		_ = process.Process.Kill() // It may have died already.
		_ = process.Wait()
	}
}

func (c *cluster) dial(socket string) *grpc.ClientConn {
	connection, err := grpc.NewClient(socket, grpc.WithTransportCredentials(insecure.NewCredentials()))
	c.must(err)
	c.Cleanup(func() { connection.Close() })
	return connection
}

// restartNode kills the node role and starts another, which reaches iscsiadm by chroot as in a pod.
func (c *cluster) restartNode(options ...string) {
	c.Helper()
	kill(c.nodeProcess)
	c.nodeProcess = c.start("node", append([]string{"--endpoint", nodeSocket, "--state", work + "/notes",
		"--host-root", "/proc/1/root", "--replacement-timeout", "2s", "--device-timeout", patience.String()}, options...)...)
	c.node = csi.NewNodeClient(c.dial(nodeSocket))
	info, err := c.node.NodeGetInfo(c.Context(), &csi.NodeGetInfoRequest{})
	c.must(err)
	c.nodeID = info.GetNodeId()
}

func (c *cluster) checkLogs() {
	for _, path := range glob(work + "/*.log") {
		log := contents(path)
		for _, key := range []string{driver.SecretPassword, driver.SecretMutualPassword} {
			if bytes.Contains(log, []byte(chap[key])) {
				c.Errorf("%s shows %s", path, key)
			}
		}
		if c.Failed() {
			c.Logf("%s:\n%s", path, log[max(0, len(log)-4000):])
		}
	}
}

// mounts returns the sources of the mounts on and under a path.
func mounts(path string) (sources []string) {
	for line := range strings.Lines(string(contents("/proc/self/mounts"))) {
		if fields := strings.Fields(line); strings.HasPrefix(fields[1]+"/", path+"/") {
			sources = append(sources, fields[0])
		}
	}
	return sources
}

func (c *cluster) checkNodeIsClean() {
	c.Helper()
	left := mounts(work)
	for _, pattern := range []string{
		"/sys/class/iscsi_session/*", "/sys/block/sd*", "/etc/iscsi/nodes/*", work + "/notes/*", work + "/pods/*",
	} {
		left = append(left, glob(pattern)...)
	}
	if len(left) > 0 {
		c.Fatal("left on the node:", left)
	}
}
