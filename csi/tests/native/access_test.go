package native

import (
	"crypto/tls"
	"crypto/x509"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

// presenting trusts the authority in a folder, and shows a certificate whether or not it is wanted.
func presenting(authorityDir, dir string) credentials.TransportCredentials {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM(must(os.ReadFile(filepath.Join(authorityDir, "ca.crt"))))
	if dir != "" {
		pair := must(tls.LoadX509KeyPair(filepath.Join(dir, "tls.crt"), filepath.Join(dir, "tls.key")))
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	}
	return credentials.NewTLS(config)
}

func TestOnlyItsOwnAuthoritysClientsGetIn(t *testing.T) {
	s := newSite(t)
	a := s.addHost("a", "tank=64M")
	foreign := filepath.Join(s.dir, "foreign")
	run(t, csiProgram, "certs", "--dir", foreign, "--client", "main", "--host", "a")

	for _, k := range []struct {
		transport credentials.TransportCredentials
		logged    string
	}{
		{insecure.NewCredentials(), "not look like a TLS handshake"},
		{presenting(s.certs, ""), "didn't provide a certificate"},
		{presenting(s.certs, filepath.Join(foreign, "client-main")), "unknown authority"},
		{presenting(s.certs, filepath.Join(s.certs, "host-a")), "incompatible key usage"},
	} {
		expect(t, codes.Unavailable, "")(a.connectWith(k.transport).create("volume", mib))
		waitUntil(t, "the host logs "+k.logged, func() bool { return strings.Contains(a.role.log(), k.logged) })
	}
	equal(t, a.devices(), nil)
	id := must(a.connectWith(presenting(s.certs, filepath.Join(s.certs, "client-main"))).create("volume", mib))

	// The controller in turn knows a host by its name.
	c := s.startController("--host", "b="+a.address)
	expect(t, codes.Unavailable, "valid for a, not b")(c.create("misled", mib, "host=b"))
	must(c.expand(id, mib))

	// Both ends move to another authority without a restart, and half a change does no harm.
	replace := func(folder string, files ...string) {
		for _, file := range files {
			check(os.WriteFile(filepath.Join(s.certs, folder, file), must(os.ReadFile(filepath.Join(foreign, folder, file))), 0o600))
		}
	}
	replace("host-a", "tls.key")
	must(a.connectAs("main").expand(id, mib))
	replace("host-a", "tls.crt", "ca.crt")
	expect(t, codes.Unavailable, "")(a.connectWith(presenting(foreign, filepath.Join(s.certs, "client-main"))).expand(id, mib))
	replace("client-main", "tls.key", "tls.crt", "ca.crt")
	must(a.connectAs("main").expand(id, mib))
	a.role.kill()
	a.startRole()
	retry(t, func() (int64, error) { return c.expand(id, mib) })
}

func TestWhatIsNotTheClientsIsLeftAlone(t *testing.T) {
	s := newSite(t)
	a := s.addHost("a", "tank=64M", "theirs:other=1G")
	a.addPool("private", "1G")
	c, other := s.startController(), a.connectAs("other")
	mine, namesake := must(c.create("volume", mib)), must(other.create("volume", mib, "pool=tank"))
	equal(t, placeOf(mine), "a/tank")
	a.lunmap("volume", "create", "tank/by-hand", "1M")
	a.lunmap("volume", "snapshot", deviceOf(mine), "snapshot-by-hand")
	a.lunmap("volume", "create", "private/labelled", "1M")
	a.lunmap("volume", "label", "private/labelled", "csi.owner=main", "csi.kind=volume", "csi.name=labelled")
	foreign := []string{"a/tank/by-hand", "a/tank/snapshot-by-hand", "a/private/labelled", namesake,
		must(other.snapshot("monday", namesake)), must(other.create("second", mib, "pool=theirs"))}
	theirGroup := must(other.group("nightly", namesake))
	before := string(a.lunmap("--json", "volume", "list"))

	isDenied := expect(t, codes.PermissionDenied, `"main"`)
	for _, id := range foreign {
		isDenied(c.remove(id))
		isDenied(c.removeSnapshot(id))
		isDenied(c.expand(id, 2*mib))
		isDenied(c.snapshot("new", id))
		isDenied(c.group("new", id))
		isDenied(c.create("new", 0, "volume="+id))
		isDenied(c.create("new", 0, "snapshot="+id))
		isDenied(c.publish(id, nodeOne, oneWriter, nil))
		isDenied(c.unpublish(id, ""))
		isDenied(c.ControllerGetVolume(t.Context(), &csi.ControllerGetVolumeRequest{VolumeId: id}))
		_, _, err := c.ranges("", id, 0, 1)
		isDenied(nil, err)
	}
	isDenied(c.create("new", mib, "pool=theirs"))
	isDenied(c.create("new", 0, "volume="+mine, "pool=private"))
	must(c.removeGroup(theirGroup.GroupSnapshotId, membersOf(theirGroup)...))
	for _, id := range []string{"tank/by-hand", "a/tank/../private/labelled", "a/tank/", "a/tank/by", mine + ":era"} {
		must(c.remove(id))
	}
	must(c.removeSnapshot(mine))

	equal(t, must(c.volumes()), []string{mine})
	equal(t, len(must(c.ListSnapshots(t.Context(), &csi.ListSnapshotsRequest{})).Entries), 0)
	equal(t, string(a.lunmap("--json", "volume", "list")), before)
	equal(t, a.exportCommands(), nil)
}

func TestMistakesOnTheCommandLineAreExplained(t *testing.T) {
	s := newSite(t)
	run(t, csiProgram, "certs", "--dir", s.certs, "--host", strings.Repeat("h", 32))
	host := "host --listen 127.0.0.1:0 --state " + s.dir + " --lunmap " + lunmapProgram + " --certs " + s.certs
	controller := "controller --endpoint " + s.dir + "/socket --certs " + s.certs + "/client-main"
	check(os.Remove(filepath.Join(s.certs, "ca.key")))
	for _, k := range []struct {
		status         int
		command, words string
	}{
		{2, host + " --portal 127.0.0.1", "--pool is missing"},
		{2, host + " --pool tank --portal 0.0.0.0", "give an IP address"},
		{2, host + " --pool tank: --portal ::1", "cannot name a host or a client"},
		{1, host + "/client-main --pool tank --portal ::1", "the other end"},
		{1, host + "/host-" + strings.Repeat("h", 32) + " --portal ::1 --pool " + strings.Repeat("p", 37), "1 bytes too long"},
		{2, controller + " --host 127.0.0.1", "NAME=ADDRESS"},
		{2, "certs --dir " + s.certs + " --host ../x", "cannot name"},
		{1, "certs --dir " + s.certs + " --host a", "restore its files"},
	} {
		command := exec.CommandContext(t.Context(), csiProgram, strings.Fields(k.command)...)
		if output, _ := command.CombinedOutput(); command.ProcessState.ExitCode() != k.status || !strings.Contains(string(output), k.words) {
			t.Errorf("%s: %v: %s", k.command, command.ProcessState, output)
		}
	}
}

func TestBothProgramsHaveOneVersion(t *testing.T) {
	equal(t, strings.Fields(string(run(t, csiProgram, "--version")))[1], strings.Fields(string(run(t, lunmapProgram, "--version")))[1])
}
