package host

// Who may reach what. Every volume that a call works on comes from this file.

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"regexp"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/certs"
	"lunmap/csi/internal/lunmap"
	"lunmap/csi/internal/protocol"
)

const (
	labelOwner      = "csi.owner" // the client that made it
	labelKind       = "csi.kind"
	labelName       = "csi.name"   // as the orchestrator gave it
	labelSource     = "csi.source" // the id of what it was taken from
	labelSourceKind = "csi.source_kind"
	labelGroup      = "csi.group"   // the id of a snapshot's group
	labelMembers    = "csi.members" // how many snapshots that group was made with
	labelBlockSize  = "csi.block_size"
	labelWritten    = "csi.written"    // it has been seen to hold data
	labelSharing    = "csi.sharing"    // how the nodes that have it share it
	labelUnfinished = "csi.unfinished" // the step that its creation is at
	labelSize       = "csi.size"       // the size that an unfinished volume is to have
)

// An object is a lunmap volume that the caller made.
type object struct {
	lunmap.Volume
	id protocol.ID
}

// Until it is finished, nobody has been given its id.
func (o *object) isFinished() bool { return o.Labels[labelUnfinished] == "" }

func (s *server) id(pool, name string) protocol.ID {
	return protocol.ID{Host: s.name, Pool: pool, Name: name}
}

func (s *server) objectOf(volume lunmap.Volume) *object {
	pool, name, _ := strings.Cut(volume.Name, "/")
	return &object{volume, s.id(pool, name)}
}

var unreadable = regexp.MustCompile(`^[^A-Za-z0-9]+|[^A-Za-z0-9-]+`)

// volumeName is the CSI name as far as lunmap can spell it, and a hash that tells it from others.
func volumeName(ctx context.Context, kind protocol.Kind, name string, more ...string) string {
	hash := sha256.Sum256([]byte(strings.Join(append([]string{certs.PeerName(ctx), string(kind), name}, more...), "\x00")))
	suffix := "-" + hex.EncodeToString(hash[:6])
	readable := unreadable.ReplaceAllString(name, "")
	return strings.TrimPrefix(readable[:min(len(readable), protocol.MaxName-len(suffix))]+suffix, "-")
}

func identityLabels(ctx context.Context, kind protocol.Kind, name string) lunmap.Labels {
	return lunmap.Labels{labelOwner: certs.PeerName(ctx), labelKind: string(kind), labelName: name}
}

// pools are those that are open to the caller.
func (s *server) pools(ctx context.Context) (pools []string) {
	caller := certs.PeerName(ctx)
	for _, grant := range s.grants {
		if caller != "" && (grant.client == "" || grant.client == caller) && !slices.Contains(pools, grant.pool) {
			pools = append(pools, grant.pool)
		}
	}
	return pools
}

func (s *server) checkPool(ctx context.Context, pool string) error {
	if slices.Contains(s.pools(ctx), pool) {
		return nil
	}
	return status.Errorf(codes.PermissionDenied, "the pool %q is not open to the client %q: see --pool of the host %q",
		pool, certs.PeerName(ctx), s.name)
}

// parse gives false for a text that is no id. What is out of reach is refused, not called absent:
// the caller would believe it deleted, or its nodes fenced.
func (s *server) parse(ctx context.Context, text string) (protocol.ID, bool, error) {
	id, isID := protocol.ParseID(text)
	if !isID {
		return id, false, nil
	}
	if id.Host != s.name {
		return id, false, status.Errorf(codes.FailedPrecondition, "%q is not on the host %q", text, s.name)
	}
	return id, true, s.checkPool(ctx, id.Pool)
}

// lookUp gives nil if the id names nothing of these kinds. What it gives may be unfinished.
func (s *server) lookUp(ctx context.Context, text string, kinds ...protocol.Kind) (*object, error) {
	id, isID, err := s.parse(ctx, text)
	if err != nil || !isID {
		return nil, err
	}
	volume, err := s.lunmap.FindVolume(ctx, id.Device())
	if volume == nil {
		return nil, err
	}
	if caller := certs.PeerName(ctx); volume.Labels[labelOwner] != caller {
		return nil, status.Errorf(codes.PermissionDenied, "the driver did not make %q for the client %q, and leaves it alone", text, caller)
	}
	if !slices.Contains(kinds, protocol.Kind(volume.Labels[labelKind])) {
		return nil, nil
	}
	return s.objectOf(*volume), nil
}

// get is lookUp for a volume or a snapshot that must exist, and be finished.
func (s *server) get(ctx context.Context, kind protocol.Kind, id string) (*object, error) {
	kinds := []protocol.Kind{kind}
	if kind == protocol.Snapshot {
		kinds = append(kinds, protocol.Group)
	}
	found, err := s.lookUp(ctx, id, kinds...)
	if err == nil && (found == nil || !found.isFinished()) {
		return nil, protocol.NotFound(kind, id)
	}
	return found, err
}

// find gives the caller's objects that have these labels.
func (s *server) find(ctx context.Context, labels lunmap.Labels) (objects []*object, err error) {
	labels[labelOwner] = certs.PeerName(ctx)
	volumes, err := s.lunmap.FindVolumes(ctx, "", labels)
	pools := s.pools(ctx)
	for _, volume := range volumes {
		if found := s.objectOf(volume); slices.Contains(pools, found.id.Pool) {
			objects = append(objects, found)
		}
	}
	return objects, err
}

// findNamed gives nil if the caller has nothing of this name.
func (s *server) findNamed(ctx context.Context, kind protocol.Kind, name string) (*object, error) {
	objects, err := s.find(ctx, identityLabels(ctx, kind, name))
	if len(objects) == 0 {
		return nil, err
	}
	return objects[0], nil
}

// lock waits for the other calls that change what an id names.
func (s *server) lock(ctx context.Context, text string) (unlock func(), err error) {
	id, _ := protocol.ParseID(text)
	return s.locks.Lock(ctx, id.Name)
}

func conflict(kind protocol.Kind, name, difference string) error {
	return status.Errorf(codes.AlreadyExists, "the %s %q exists with %s: choose another name", kind, name, difference)
}
