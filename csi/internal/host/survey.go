package host

import (
	"context"

	"lunmap/csi/internal/lunmap"
	"lunmap/csi/internal/protocol"
)

func (s *server) Survey(ctx context.Context, question *protocol.Question) (*protocol.Answer, error) {
	var answer protocol.Answer
	var err error
	if question.Name != "" {
		answer.HasName, err = s.hasName(ctx, question.Kind, question.Name)
	}
	if err == nil && question.WantsRoom && !answer.HasName {
		answer.Rooms, err = s.rooms(ctx)
	}
	return &answer, err
}

// A name that is absent may be in the making, for a controller that has since died.
func (s *server) hasName(ctx context.Context, kind protocol.Kind, name string) (bool, error) {
	if found, err := s.findNamed(ctx, kind, name); found != nil || err != nil {
		return found != nil, err
	}
	unlock, err := s.locks.Lock(ctx, volumeName(ctx, kind, name))
	if err != nil {
		return false, err
	}
	defer unlock()
	found, err := s.findNamed(ctx, kind, name)
	return found != nil, err
}

func (s *server) rooms(ctx context.Context) (rooms []protocol.Room, err error) {
	for _, name := range s.pools(ctx) {
		pool, err := s.lunmap.ShowPool(ctx, name)
		if err != nil {
			return nil, err
		}
		if pool.Mode == lunmap.PoolWritable {
			rooms = append(rooms, roomIn(name, pool))
		}
	}
	return rooms, nil
}

func roomIn(name string, pool lunmap.Pool) protocol.Room {
	size := max(pool.Size, pool.AutoGrow)
	return protocol.Room{
		Pool:     name,
		Size:     size,
		Free:     pool.Free + size - pool.Size,
		Promised: pool.Provisioned,
		Limit:    int64(min(float64(size)*float64(pool.Overcommit)/100, maxSize)),
	}
}
