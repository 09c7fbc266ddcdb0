package controller

import (
	"cmp"
	"slices"
	"sync"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/driver"
	"lunmap/csi/internal/protocol"
)

// A place is a pool that can take volumes.
type place struct {
	host *host
	room protocol.Room
}

func placesIn(answers answers, parameters map[string]string) (places []place) {
	for _, answer := range answers {
		if answer.err != nil {
			continue
		}
		for _, room := range answer.reply.Rooms {
			if pool := parameters[driver.ParameterPool]; pool == "" || pool == room.Pool {
				places = append(places, place{answer.host, room})
			}
		}
	}
	return places
}

// placements are the creations whose outcome is not yet known. They count against their pools, which
// spreads a burst. And if a host dies in one, the retry waits for it rather than make a second volume.
type placements struct {
	mutex   sync.Mutex
	pending map[string]placement // by CSI name
}

type placement struct {
	place
	size int64
}

func (p *placements) choose(request *csi.CreateVolumeRequest, answers answers) (place, error) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if earlier, isPending := p.pending[request.Name]; isPending {
		return earlier.place, nil
	}

	size := request.CapacityRange.GetRequiredBytes()
	var places []place
	for _, candidate := range placesIn(answers, request.Parameters) {
		if candidate.room.Promised += p.pendingIn(candidate); candidate.room.Fits(size) {
			places = append(places, candidate)
		}
	}
	if len(places) == 0 {
		return place{}, noPlace(answers, size)
	}
	best := slices.MaxFunc(places, func(a, b place) int { return cmp.Compare(a.room.Score(), b.room.Score()) })
	if p.pending == nil {
		p.pending = map[string]placement{}
	}
	p.pending[request.Name] = placement{best, min(size, best.room.Size)}
	return best, nil
}

func (p *placements) pendingIn(where place) (bytes int64) {
	for _, other := range p.pending {
		if other.host == where.host && other.room.Pool == where.room.Pool {
			bytes += other.size
		}
	}
	return bytes
}

func (p *placements) forget(name string) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	delete(p.pending, name)
}

func noPlace(answers answers, size int64) error {
	for _, answer := range answers {
		if answer.err != nil {
			return status.Errorf(codes.Unavailable, "no host that answers has room; %s", status.Convert(answer.err).Message())
		}
	}
	return status.Errorf(codes.ResourceExhausted,
		"no pool that the class allows can take %d bytes more: see 'lunmap pool list' and --pool on the hosts", size)
}
