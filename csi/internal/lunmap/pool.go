package lunmap

import (
	"context"
	"syscall"
)

// Pool is what `lunmap pool show` says.
type Pool struct {
	Mode, Error             string
	NeedsCheck              bool `json:"needs_check"`
	Size, Free, Provisioned int64
	AutoGrow                int64   `json:"auto_grow"`
	UsedPercent             float64 `json:"used_percent"`
	Threshold, Overcommit   int64   // percent; 0 for none
}

// Modes of a pool. In the others it is out of space, for data or for metadata.
const (
	PoolWritable    = "rw"
	PoolReadOnly    = "ro"
	PoolFailed      = "failed"
	PoolUnavailable = "unavailable"
)

// ShowPool gives a pool that does not exist as unavailable.
func (c Client) ShowPool(ctx context.Context, name string) (pool Pool, err error) {
	err = c.call(ctx, "pool.show", object{"name": name}, &pool)
	if hasErrno(err, syscall.ENOENT) {
		return Pool{Mode: PoolUnavailable, Error: err.Error()}, nil
	}
	return pool, err
}
