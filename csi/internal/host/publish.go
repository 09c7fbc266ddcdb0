package host

// A volume has an export while some node has it, and each such node has an ACL in that export.

import (
	"cmp"
	"context"
	"log/slog"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/driver"
	"lunmap/csi/internal/lunmap"
	"lunmap/csi/internal/protocol"
)

const (
	sharedByNone    = "one-node"
	sharedOneWriter = "one-writer"
	sharedByAll     = "many-nodes"
)

const notePatience = 5 * time.Second

var iscsiName = regexp.MustCompile(`^(iqn|eui|naa)\.[a-z0-9.:-]+$`)

// A claim is what a node asks for.
type claim struct {
	lunmap.Initiator
	sharing      string
	chap, mutual lunmap.Credential
}

func sharingOf(capability *csi.VolumeCapability) string {
	switch {
	case !driver.IsMultiNode(capability):
		return sharedByNone
	case capability.AccessMode.Mode == csi.VolumeCapability_AccessMode_MULTI_NODE_SINGLE_WRITER:
		return sharedOneWriter
	}
	return sharedByAll
}

func readClaim(request *csi.ControllerPublishVolumeRequest) (claim, error) {
	secrets := request.Secrets
	c := claim{
		Initiator: lunmap.Initiator{
			Name:     strings.ToLower(request.NodeId),
			ReadOnly: request.Readonly || driver.IsReadOnly(request.VolumeCapability),
		},
		sharing: sharingOf(request.VolumeCapability),
		chap:    lunmap.Credential{User: secrets[driver.SecretUser], Secret: secrets[driver.SecretPassword]},
		mutual:  lunmap.Credential{User: secrets[driver.SecretMutualUser], Secret: secrets[driver.SecretMutualPassword]},
	}
	switch {
	case !iscsiName.MatchString(c.Name):
		return c, status.Errorf(codes.NotFound, "there is no node %q: a node's id is the name of its iSCSI initiator", request.NodeId)
	case len(secrets) > 0 && (c.chap.User == "" || c.chap.Secret == ""):
		// A misspelt key must not turn CHAP off.
		return c, protocol.Invalid("the secret needs both %s and %s", driver.SecretUser, driver.SecretPassword)
	case (c.mutual.User == "") != (c.mutual.Secret == ""):
		return c, protocol.Invalid("the secret needs both %s and %s, or neither", driver.SecretMutualUser, driver.SecretMutualPassword)
	case strings.ContainsAny(c.chap.User+c.chap.Secret+c.mutual.User+c.mutual.Secret, "\x00\r\n"):
		return c, protocol.Invalid("a value of the secret holds a line break or a zero byte: make it with printf, not echo")
	}
	return c, nil
}

func holders(export *lunmap.Export) string {
	if export.Open {
		return "every initiator, by an export that the driver did not make"
	}
	return strings.Join(export.InitiatorNames(), ", ")
}

func isHeld(export *lunmap.Export) bool {
	return export != nil && (export.Open || len(export.Initiators) > 0)
}

// check tells whether the claim agrees with those of the nodes that have the volume.
func (c claim) check(volume *object, export *lunmap.Export) error {
	isSharedAlike := c.sharing == volume.Labels[labelSharing]
	if i := slices.Index(export.InitiatorNames(), c.Name); i >= 0 {
		if export.Initiators[i] != c.Initiator || !isSharedAlike {
			return status.Errorf(codes.AlreadyExists, "%q is published to %s in another way: unpublish it first", volume.id, c.Name)
		}
		return nil
	}
	hasWriter := slices.ContainsFunc(export.Initiators, func(other lunmap.Initiator) bool { return !other.ReadOnly })
	if export.Open || !isSharedAlike || c.sharing == sharedByNone || (c.sharing == sharedOneWriter && hasWriter && !c.ReadOnly) {
		return status.Errorf(codes.FailedPrecondition, "%q is published to %s: unpublish it there first", volume.id, holders(export))
	}
	return nil
}

func (s *server) ControllerPublishVolume(ctx context.Context, request *csi.ControllerPublishVolumeRequest) (*csi.ControllerPublishVolumeResponse, error) {
	claim, err := readClaim(request)
	if err != nil {
		return nil, err
	}
	unlock, err := s.lock(ctx, request.VolumeId)
	if err != nil {
		return nil, err
	}
	defer unlock()

	volume, earlier, err := s.getVolumeAndExport(ctx, request.VolumeId)
	if err == nil && isHeld(earlier) {
		err = claim.check(volume, earlier)
	} else if err == nil {
		err = s.exportAnew(ctx, volume, earlier, claim.sharing)
	}
	if err != nil {
		return nil, err
	}
	isBlank, err := s.isBlank(ctx, volume)
	if err != nil {
		return nil, err
	}
	export, err := s.lunmap.Allow(ctx, volume.Name, claim.Initiator, claim.chap, claim.mutual)
	if err != nil {
		return nil, err
	}
	return &csi.ControllerPublishVolumeResponse{PublishContext: map[string]string{
		driver.PublishPortals:  strings.Join(export.Portals, ","),
		driver.PublishTarget:   export.Target,
		driver.PublishLUN:      strconv.Itoa(export.LUN),
		driver.PublishWWID:     export.WWID,
		driver.PublishBlank:    strconv.FormatBool(isBlank),
		driver.PublishReadOnly: strconv.FormatBool(claim.ReadOnly),
	}}, nil
}

// An export that nobody holds is left from a call that was cut short, and may have former portals.
func (s *server) exportAnew(ctx context.Context, volume *object, leftover *lunmap.Export, sharing string) (err error) {
	if leftover != nil {
		err = s.lunmap.DeleteExport(ctx, volume.Name)
	}
	if err == nil && volume.Labels[labelSharing] != sharing {
		err = s.lunmap.Label(ctx, volume.Name, lunmap.Labels{labelSharing: sharing})
	}
	if err != nil {
		return err
	}
	return s.lunmap.CreateExport(ctx, volume.Name, s.portals, cmp.Or(volume.Labels[labelBlockSize], defaultBlockSize))
}

// isBlank remembers that a volume held data, so that one whose mappings were lost later, as in a
// repair, is not taken for new and formatted.
func (s *server) isBlank(ctx context.Context, volume *object) (bool, error) {
	if volume.Labels[labelWritten] != "" {
		return false, nil
	}
	usage, err := s.lunmap.ShowVolume(ctx, volume.Name)
	switch {
	case err != nil:
		return false, err
	case usage.Mapped == nil:
		return false, status.Errorf(codes.Unavailable, "cannot tell whether %q holds data: %s", volume.id, usage.Error)
	case *usage.Mapped == 0:
		return true, nil
	}
	return false, s.lunmap.Label(ctx, volume.Name, lunmap.Labels{labelWritten: "true"})
}

// ControllerUnpublishVolume takes an empty node id for all nodes.
func (s *server) ControllerUnpublishVolume(ctx context.Context, request *csi.ControllerUnpublishVolumeRequest) (*csi.ControllerUnpublishVolumeResponse, error) {
	unlock, err := s.lock(ctx, request.VolumeId)
	if err != nil {
		return nil, err
	}
	defer unlock()

	volume, export, err := s.getVolumeAndExport(ctx, request.VolumeId)
	if err == nil {
		err = s.fence(ctx, volume, export, strings.ToLower(request.NodeId))
	}
	if err != nil {
		return nil, err
	}
	s.noteWritten(ctx, volume)
	return &csi.ControllerUnpublishVolumeResponse{}, nil
}

// fence acts even where the node is not listed: after a kill, LIO may be behind the catalogue.
func (s *server) fence(ctx context.Context, volume *object, export *lunmap.Export, node string) error {
	names := export.InitiatorNames()
	switch {
	case export != nil && export.Open:
		return status.Errorf(codes.FailedPrecondition, "%q is published to %s: run 'lunmap export delete %s'", volume.id, holders(export), volume.Name)
	case node == "" || len(names) == 0 || slices.Equal(names, []string{node}):
		return s.lunmap.DeleteExport(ctx, volume.Name)
	case !iscsiName.MatchString(node):
		return nil
	}
	return s.lunmap.Revoke(ctx, volume.Name, node)
}

// A sick pool must not keep a node from being fenced, so this neither fails nor waits long.
func (s *server) noteWritten(ctx context.Context, volume *object) {
	ctx, cancel := context.WithTimeout(ctx, notePatience)
	defer cancel()
	if _, err := s.isBlank(ctx, volume); err != nil {
		slog.Warn("cannot tell whether a volume was written", "id", volume.id, "error", err)
	}
}
