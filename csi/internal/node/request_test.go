package node

import (
	"strings"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/driver"
)

func stageRequest() *csi.NodeStageVolumeRequest {
	return &csi.NodeStageVolumeRequest{
		VolumeId:          "one/tank/db",
		StagingTargetPath: "/staging/",
		VolumeCapability: &csi.VolumeCapability{
			AccessMode: &csi.VolumeCapability_AccessMode{Mode: csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER},
			AccessType: &csi.VolumeCapability_Mount{Mount: &csi.VolumeCapability_MountVolume{MountFlags: []string{"noexec,ro"}}},
		},
		PublishContext: map[string]string{
			driver.PublishTarget:  "iqn.2026-12.org.example:db",
			driver.PublishPortals: "192.0.2.1:3260,[2001:db8::1]:3260,store.example.org:3261",
			driver.PublishLUN:     "0",
			driver.PublishWWID:    "naa.6001405" + strings.Repeat("a", 25),
		},
	}
}

func TestANoteKeepsWhatWasStaged(t *testing.T) {
	v, err := parseStage(stageRequest())
	if err != nil || v.FileSystem != "ext4" || !v.IsReadOnly || v.Path != "/staging" || len(v.Portals) != 3 || v.wasNew {
		t.Fatal(v, err)
	}
	notes := store{t.TempDir()}
	if err := notes.save(v); err != nil {
		t.Fatal(err)
	}
	if loaded, err := notes.find(v.ID); err != nil || loaded.staging != v.staging {
		t.Error(loaded, err)
	}
}

func TestABadPublishContextIsRefused(t *testing.T) {
	for key, values := range map[string][]string{
		driver.PublishTarget:  {"", "--logoutall=all", "iqn.a/../../b", "iqn.a\nb"},
		driver.PublishPortals: {"", "192.0.2.1", "192.0.2.1:3260,", "-x:3260", "../a:3260", "a:99999"},
		driver.PublishLUN:     {"", "-1", "*"},
		driver.PublishWWID:    {"", "naa.6001405", "naa." + strings.Repeat("z", 32)},
	} {
		for _, value := range values {
			request := stageRequest()
			request.PublishContext[key] = value
			if _, err := parseStage(request); status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), key) {
				t.Errorf("%s=%q: %v", key, value, err)
			}
		}
	}
}

func TestABadSecretIsRefusedAndNotShown(t *testing.T) {
	s := &server{replacementTimeout: time.Minute}
	for _, secrets := range []map[string]string{
		{driver.SecretPassword: "sesame"},
		{driver.SecretUser: "node"},
		{driver.SecretMutualUser: "target", driver.SecretMutualPassword: "sesame"},
		{driver.SecretUser: "node", driver.SecretPassword: "sesame\nnode.startup = automatic"},
		{driver.SecretUser: "node", driver.SecretPassword: "sesame "},
		{driver.SecretUser: "node", driver.SecretPassword: strings.Repeat("sesame", 50)},
	} {
		if _, err := s.loginSettings(secrets); status.Code(err) != codes.InvalidArgument || strings.Contains(err.Error(), "sesame") {
			t.Errorf("%q: %v", secrets, err)
		}
	}
}
