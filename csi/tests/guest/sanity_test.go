//go:build guest

package guest

import (
	"encoding/json"
	"os"
	"testing"

	"github.com/kubernetes-csi/csi-test/v5/pkg/sanity"
)

// csi-sanity can run only once in a process.
func TestSanityMount(t *testing.T) { runSanity(t, "mount") }
func TestSanityBlock(t *testing.T) { runSanity(t, "block") }

func runSanity(t *testing.T, accessType string) {
	c := newCluster(t)
	config := sanity.NewTestConfig()
	config.Address, config.ControllerAddress = nodeSocket, controllerSocket
	config.TargetPath, config.StagingPath = work+"/pods", work+"/staging"
	config.TestVolumeAccessType = accessType
	config.TestVolumeSize, config.TestVolumeExpandSize = 16*mib, 32*mib
	config.SecretsFile = work + "/secrets.yaml"
	secrets, err := json.Marshal(map[string]any{"ControllerPublishVolumeSecret": chap, "NodeStageVolumeSecret": chap})
	c.must(err)
	c.must(os.WriteFile(config.SecretsFile, secrets, 0o600))

	sanity.Test(t, config)

	c.checkNodeIsClean()
	if left := append(glob("/sys/kernel/config/target/iscsi/iqn*"), glob("/sys/kernel/config/target/core/user_*/*/udev_path")...); len(left) > 0 {
		t.Error("left on the host:", left)
	}
}
