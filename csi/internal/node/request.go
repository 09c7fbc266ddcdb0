package node

import (
	"cmp"
	"context"
	"errors"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/disk"
	"lunmap/csi/internal/driver"
	"lunmap/csi/internal/initiator"
)

// Both become arguments of iscsiadm and names of its files.
var (
	targetPattern = regexp.MustCompile(`^(iqn|eui|naa)\.[A-Za-z0-9.:_-]{1,219}$`)
	hostPattern   = regexp.MustCompile(`^[A-Za-z0-9:][A-Za-z0-9.:%_-]*$`)
)

func invalid(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

func checkID(id string) error {
	if id == "" {
		return driver.Missing("volume id")
	}
	return nil
}

func checkPath(field, path string) error {
	if path == "" {
		return driver.Missing(field)
	}
	if !filepath.IsAbs(path) {
		return invalid("the %s %q is not absolute", field, path)
	}
	return nil
}

func fileSystemOf(capability *csi.VolumeCapability) string {
	if capability.GetBlock() != nil {
		return ""
	}
	return cmp.Or(capability.GetMount().GetFsType(), disk.Ext4)
}

func wantsReadOnly(capability *csi.VolumeCapability) bool {
	flags := strings.Split(strings.Join(capability.GetMount().GetMountFlags(), ","), ",")
	return driver.IsReadOnly(capability) || slices.Contains(flags, "ro")
}

func parseStage(request *csi.NodeStageVolumeRequest) (*volume, error) {
	capability := request.GetVolumeCapability()
	err := cmp.Or(checkID(request.GetVolumeId()), checkPath("staging path", request.GetStagingTargetPath()),
		driver.CheckCapability(capability))
	if err != nil {
		return nil, err
	}
	v := &volume{ID: request.GetVolumeId(), Publications: map[string]bool{}}
	v.Path = filepath.Clean(request.GetStagingTargetPath())
	v.FileSystem, v.IsReadOnly = fileSystemOf(capability), wantsReadOnly(capability)
	return v, v.parseContext(request.GetPublishContext())
}

func (v *volume) parseContext(values map[string]string) error {
	bad := func(key string) error {
		return invalid("the publish context has %s=%q: pass on what ControllerPublishVolume returned", key, values[key])
	}
	if v.Target = values[driver.PublishTarget]; !targetPattern.MatchString(v.Target) {
		return bad(driver.PublishTarget)
	}
	v.Portals = strings.Split(values[driver.PublishPortals], ",")
	if slices.ContainsFunc(v.Portals, isBadPortal) {
		return bad(driver.PublishPortals)
	}
	lun, err := strconv.ParseUint(values[driver.PublishLUN], 10, 14)
	if err != nil {
		return bad(driver.PublishLUN)
	}
	v.LUN, v.wasNew = int(lun), values[driver.PublishBlank] == "true"
	v.IsProtected = values[driver.PublishReadOnly] == "true"
	if v.WWID, err = disk.ParseWWID(values[driver.PublishWWID]); err != nil {
		return bad(driver.PublishWWID)
	}
	return nil
}

func isBadPortal(portal string) bool {
	host, port, err := net.SplitHostPort(portal)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	return err != nil || !hostPattern.MatchString(host)
}

// loginSettings names every CHAP value, so that none is inherited from the node's iscsid.conf.
func (s *server) loginSettings(secrets map[string]string) (initiator.Settings, error) {
	settings := initiator.Settings{
		"node.session.timeo.replacement_timeout": strconv.Itoa(int(s.replacementTimeout.Seconds())),
		"node.session.auth.authmethod":           "None",
	}
	for _, pair := range [][2]string{
		{driver.SecretUser, driver.SecretPassword}, {driver.SecretMutualUser, driver.SecretMutualPassword},
	} {
		user, password := secrets[pair[0]], secrets[pair[1]]
		if (user == "") != (password == "") {
			return nil, invalid("the secret must have both %s and %s, or neither", pair[0], pair[1])
		}
		settings[pair[0]], settings[pair[1]] = user, password
		settings[pair[1]+"_length"] = "" // open-iscsi works it out.
	}
	if settings[driver.SecretUser] != "" {
		settings["node.session.auth.authmethod"] = "CHAP"
	} else if settings[driver.SecretMutualUser] != "" {
		return nil, invalid("the secret has %s, so it needs %s too", driver.SecretMutualUser, driver.SecretUser)
	}
	if err := settings.Check(); err != nil {
		return nil, invalid("in the secret, %v", err)
	}
	return settings, nil
}

// change does work once no other call is changing the volume.
func (s *server) change(ctx context.Context, id string, work func() error) error {
	unlock, err := s.locks.Lock(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	return toStatus(work())
}

func toStatus(err error) error {
	if _, isStatus := status.FromError(err); isStatus {
		return err
	}
	code := codes.Internal
	switch {
	case errors.Is(err, initiator.ErrRefused):
		code = codes.PermissionDenied
	case errors.Is(err, disk.ErrUnsuitable), errors.Is(err, disk.ErrWrongDisk):
		code = codes.FailedPrecondition
	}
	return status.Error(code, strings.ReplaceAll(err.Error(), "\n", "; "))
}
