package controller

// The calls that bring a name, which any host may already have.

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"lunmap/csi/internal/driver"
	"lunmap/csi/internal/protocol"
)

// Where a request settles its host, a retry goes to the same one. The others are asked only to
// catch a name that is reused for something else, which is not worth a longer wait.
const conflictPatience = time.Second

type answers = []outcome[*protocol.Answer]

func survey(ctx context.Context, hosts []*host, question protocol.Question, patience time.Duration) answers {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return askAll(hosts, func(h *host) (*protocol.Answer, error) { return protocol.Survey(ctx, h, question) })
}

func holderIn(answers answers) *host {
	for _, answer := range answers {
		if answer.err == nil && answer.reply.HasName {
			return answer.host
		}
	}
	return nil
}

// holderOr gives another host that has the name, and will refuse the request; or else the usual one.
func (s *server) holderOr(ctx context.Context, usual *host, kind protocol.Kind, name string) *host {
	others := slices.DeleteFunc(slices.Clone(s.hosts), func(h *host) bool { return h == usual })
	if holder := holderIn(survey(ctx, others, protocol.Question{Kind: kind, Name: name}, conflictPatience)); holder != nil {
		return holder
	}
	return usual
}

func (s *server) CreateSnapshot(ctx context.Context, r *csi.CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	h, err := s.hostOf(protocol.Volume, r.SourceVolumeId)
	if err != nil {
		return nil, err
	}
	return s.holderOr(ctx, h, protocol.Snapshot, r.Name).CreateSnapshot(ctx, r)
}

func (s *server) CreateVolumeGroupSnapshot(ctx context.Context, r *csi.CreateVolumeGroupSnapshotRequest) (*csi.CreateVolumeGroupSnapshotResponse, error) {
	h, err := s.hostOf(protocol.Volume, r.SourceVolumeIds[0])
	if err != nil {
		return nil, err
	}
	return s.holderOr(ctx, h, protocol.Group, r.Name).CreateVolumeGroupSnapshot(ctx, r)
}

func (s *server) CreateVolume(ctx context.Context, r *csi.CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	unlock, err := s.names.Lock(ctx, r.Name)
	if err != nil {
		return nil, err
	}
	defer unlock()

	hosts, err := s.hostsFor(r.Parameters)
	if err == nil && r.VolumeContentSource != nil {
		hosts, err = s.hostsForCopy(r.VolumeContentSource, hosts)
	}
	if err != nil {
		return nil, err
	}
	if len(hosts) == 1 {
		return s.holderOr(ctx, hosts[0], protocol.Volume, r.Name).CreateVolume(ctx, r)
	}
	return s.createAnywhere(ctx, r)
}

// hostsFor gives the hosts that a StorageClass allows.
func (s *server) hostsFor(parameters map[string]string) ([]*host, error) {
	name := parameters[driver.ParameterHost]
	if name == "" {
		return s.hosts, nil
	}
	if h := s.hostNamed(name); h != nil {
		return []*host{h}, nil
	}
	return nil, protocol.Invalid("the class names the host %q: give the controller a --host of that name", name)
}

func (s *server) hostsForCopy(source *csi.VolumeContentSource, allowed []*host) ([]*host, error) {
	kind, id := protocol.SourceOf(source)
	h, err := s.hostOf(kind, id)
	if err == nil && !slices.Contains(allowed, h) {
		err = protocol.Invalid("%q cannot be copied to the host %q: use a class that names the host %q, or none", id, allowed[0].name, h.name)
	}
	return []*host{h}, err
}

func (s *server) createAnywhere(ctx context.Context, r *csi.CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	answers := survey(ctx, s.hosts, protocol.Question{Kind: protocol.Volume, Name: r.Name, WantsRoom: true}, s.timeout)
	if holder := holderIn(answers); holder != nil {
		s.placements.forget(r.Name)
		return holder.CreateVolume(ctx, r)
	}
	place, err := s.placements.choose(r, answers)
	if err != nil {
		return nil, err
	}
	parameters := map[string]string{driver.ParameterPool: place.room.Pool}
	maps.Copy(parameters, r.Parameters)
	r.Parameters = parameters

	response, err := place.host.CreateVolume(ctx, r)
	if err == nil || protocol.IsFinal(err) {
		s.placements.forget(r.Name)
	}
	return response, err
}
