package driver

import (
	"context"
	"slices"
	"sync"

	"google.golang.org/grpc/status"
)

// Locks makes calls about the same thing take turns. The zero value is ready for use.
type Locks struct {
	mutex sync.Mutex
	held  map[string]chan struct{} // closed on release
}

// Lock waits until it can take all the keys at once, or fails with a gRPC status when ctx ends.
func (l *Locks) Lock(ctx context.Context, keys ...string) (unlock func(), err error) {
	keys = slices.Clone(keys)
	released := make(chan struct{})
	for {
		busy := l.take(keys, released)
		if busy == nil {
			return func() { l.release(keys, released) }, nil
		}
		select {
		case <-busy:
		case <-ctx.Done():
			return nil, status.FromContextError(ctx.Err()).Err()
		}
	}
}

func (l *Locks) take(keys []string, released chan struct{}) (busy <-chan struct{}) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	for _, key := range keys {
		if holder, isHeld := l.held[key]; isHeld {
			return holder
		}
	}
	if l.held == nil {
		l.held = map[string]chan struct{}{}
	}
	for _, key := range keys {
		l.held[key] = released
	}
	return nil
}

func (l *Locks) release(keys []string, released chan struct{}) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	for _, key := range keys {
		delete(l.held, key)
	}
	close(released)
}
