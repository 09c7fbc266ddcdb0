// Package native tests the host and controller roles as processes, over gRPC, on the real lunmap.
// `lunmap serve` owns each state directory, and nothing here touches LIO: ../guest does that.
package native

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"lunmap/csi/internal/certs"
	"lunmap/csi/internal/lunmap"
)

const (
	kib, mib = 1 << 10, 1 << 20
	patience = 2 * time.Minute
)

var lunmapProgram, csiProgram string

func TestMain(m *testing.M) {
	build, _ := filepath.Abs(cmp.Or(os.Getenv("LUNMAP_BUILD"), "../../../build"))
	lunmapProgram, csiProgram = filepath.Join(build, "lunmap"), filepath.Join(build, "lunmap-csi")
	command := exec.Command("../../../scripts/build-csi")
	command.Env = append(os.Environ(), "LUNMAP_BUILD="+build)
	if output, err := command.CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "%v: %s", err, output)
		os.Exit(1)
	}
	m.Run()
}

// must is for steps that are not what a test is about.
func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func waitUntil(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("waited in vain until", what)
		}
	}
}

func run(t *testing.T, program string, args ...string) []byte {
	t.Helper()
	var complaint bytes.Buffer
	command := exec.Command(program, args...)
	command.Stderr = &complaint
	output, err := command.Output()
	if err != nil {
		t.Fatalf("%v: %v: %s%s", command, err, output, &complaint)
	}
	return output
}

type process struct {
	*exec.Cmd
	logPath  string
	hasEnded chan struct{}
}

func start(t *testing.T, dir, program string, args ...string) *process {
	log := must(os.CreateTemp(dir, args[0]+"-*.log"))
	defer log.Close()
	p := &process{exec.Command(program, args...), log.Name(), make(chan struct{})}
	p.Stdout, p.Stderr = log, log
	p.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	check(p.Start())
	go func() {
		p.Wait()
		close(p.hasEnded)
	}()
	t.Cleanup(func() {
		p.kill()
		if t.Failed() {
			t.Logf("%v:\n%s", p.Args, p.log())
		}
	})
	return p
}

func (p *process) log() string { return string(must(os.ReadFile(p.logPath))) }

func (p *process) kill() {
	p.Process.Kill()
	<-p.hasEnded
}

var listening = regexp.MustCompile(`listening address=(\S+)\n`)

func (p *process) address(t *testing.T) string {
	waitUntil(t, "it listens", func() bool { return listening.MatchString(p.log()) })
	return listening.FindStringSubmatch(p.log())[1]
}

// A site is some storage hosts, and the certificates of the clients "main" and "other".
type site struct {
	t          *testing.T
	dir, certs string
	hosts      []*storageHost
	controller *process
}

func newSite(t *testing.T) *site {
	// The paths of t.TempDir are too long for sockets.
	dir := must(os.MkdirTemp("", "csi-"))
	t.Cleanup(func() { os.RemoveAll(dir) })
	s := &site{t: t, dir: dir, certs: filepath.Join(dir, "certs")}
	run(t, csiProgram, "certs", "--dir", s.certs, "--client", "main", "--client", "other")
	return s
}

type storageHost struct {
	*site
	name, state, address string
	grants               []string
	tap                  *tap
	daemon, role         *process
}

// Where an export would be made, this notes the arguments and the input.
const exportStandIn = `#!/bin/sh
shift 4
echo "$* < $(cat)" >>"$0.log"
echo '{}'
`

// addHost makes pools that are written as for --pool, with a size: "tank:main=64M".
func (s *site) addHost(name string, pools ...string) *storageHost {
	h := &storageHost{site: s, name: name, state: filepath.Join(s.dir, name), address: "127.0.0.1:0"}
	s.hosts = append(s.hosts, h)
	run(s.t, csiProgram, "certs", "--dir", s.certs, "--host", name)
	h.startDaemon()
	for _, pool := range pools {
		grant, size, _ := strings.Cut(pool, "=")
		pool, _, _ = strings.Cut(grant, ":")
		h.addPool(pool, size)
		h.grants = append(h.grants, "--pool="+grant)
	}
	check(os.WriteFile(h.state+".export", []byte(exportStandIn), 0o700))
	h.tap = newTap(s.t, h.state+".tap", h.state)
	h.startRole()
	return h
}

func (h *storageHost) addPool(name, size string) {
	h.lunmap("pool", "create", name, "--data", h.state+"-"+name, "--size", size)
}

func (h *storageHost) startDaemon() {
	os.Remove(h.state + ".nbd")
	h.daemon = start(h.t, h.dir, lunmapProgram, "serve", "--state", h.state, "--socket", h.state+".nbd")
	daemon := h.daemon
	// A killed one would leave its redo logs behind.
	h.t.Cleanup(func() {
		daemon.Process.Signal(syscall.SIGTERM)
		<-daemon.hasEnded
	})
	waitUntil(h.t, "lunmap serves", func() bool {
		_, err := os.Stat(h.state + ".nbd")
		return err == nil && lunmap.Client{State: h.state}.Check(h.t.Context()) == nil
	})
}

func (h *storageHost) startRole() {
	h.role = start(h.t, h.dir, csiProgram, append([]string{"host", "--certs", filepath.Join(h.certs, "host-"+h.name),
		"--listen", h.address, "--portal", "127.0.0.1", "--state", h.tap.dir, "--lunmap", h.state + ".export"}, h.grants...)...)
	h.address = h.role.address(h.t)
}

func (h *storageHost) lunmap(args ...string) []byte {
	h.t.Helper()
	return run(h.t, lunmapProgram, append([]string{"--state", h.state}, args...)...)
}

// devices are all that lunmap has beside the pools: volumes, snapshots and clones.
func (h *storageHost) devices() (names []string) {
	var found struct{ Volumes, Clones []struct{ Name string } }
	check(json.Unmarshal(h.lunmap("--json", "volume", "find"), &found))
	check(json.Unmarshal(h.lunmap("--json", "clone", "list"), &found))
	for _, device := range append(found.Volumes, found.Clones...) {
		names = append(names, device.Name)
	}
	return names
}

func deviceOf(id string) string { return id[strings.Index(id, "/")+1:] }

func (h *storageHost) read(id string) []byte { return h.lunmap("copy", "@"+deviceOf(id), "-") }

// A stroke fills a range with one byte or, with a zero, discards it.
type stroke struct {
	offset, length int
	value          byte
}

// paint changes a volume, and the model of its content.
func (h *storageHost) paint(id string, model []byte, strokes ...stroke) {
	h.t.Helper()
	args := []string{"-f", "raw", "-d", "unmap", "nbd+unix:///" + deviceOf(id) + "?socket=" + h.state + ".nbd"}
	for _, s := range strokes {
		how := fmt.Sprint("-P ", s.value)
		if s.value == 0 {
			how = "-z -u"
		}
		args = append(args, "-c", fmt.Sprintf("write %s %d %d", how, s.offset, s.length))
		copy(model[s.offset:], bytes.Repeat([]byte{s.value}, s.length))
	}
	run(h.t, "qemu-io", args...)
	// The server lets go of the volume a moment after its client has left.
	waitUntil(h.t, "the volume is closed", func() bool { return !h.isOpen(id) })
}

func (h *storageHost) isOpen(id string) bool {
	var listed struct {
		Devices []struct {
			Name string
			Open int
		}
	}
	check(json.Unmarshal(h.lunmap("--json", "dm", "ls"), &listed))
	for _, device := range listed.Devices {
		if device.Name == deviceOf(id) {
			return device.Open > 0
		}
	}
	panic(id + " is not listed")
}

// expectContent allows for zeros after the model.
func (h *storageHost) expectContent(id string, model []byte, size int) {
	h.t.Helper()
	if actual := h.read(id); !bytes.Equal(actual, append(bytes.Clone(model), make([]byte, size-len(model))...)) {
		h.t.Errorf("%s has %d bytes, which are not the %d expected", id, len(actual), size)
	}
}

func (s *site) connect(target string, transport credentials.TransportCredentials, options ...grpc.DialOption) client {
	conn := must(grpc.NewClient(target, append(options, grpc.WithTransportCredentials(transport), grpc.WithNoProxy())...))
	s.t.Cleanup(func() { conn.Close() })
	return client{csi.NewControllerClient(conn), csi.NewGroupControllerClient(conn), csi.NewSnapshotMetadataClient(conn), s.t}
}

func (h *storageHost) connectWith(transport credentials.TransportCredentials) client {
	return h.connect("passthrough:///"+h.address, transport, grpc.WithAuthority(h.name))
}

// connectAs calls the host as a controller would.
func (h *storageHost) connectAs(name string) client {
	return h.connectWith(must(certs.OpenClient(filepath.Join(h.certs, "client-"+name))).Credentials())
}

func (s *site) startController(options ...string) client {
	endpoint := "unix://" + filepath.Join(s.dir, "csi.sock")
	args := []string{"controller", "--endpoint", endpoint, "--certs", filepath.Join(s.certs, "client-main"), "--host-timeout=1m"}
	for _, h := range s.hosts {
		args = append(args, "--host", h.name+"="+h.address)
	}
	s.controller = start(s.t, s.dir, csiProgram, append(args, options...)...)
	s.controller.address(s.t)
	return s.connect(endpoint, insecure.NewCredentials())
}
