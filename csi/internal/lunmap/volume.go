package lunmap

import (
	"context"
	"slices"
	"time"
)

// Labels are texts that lunmap keeps with a volume. An empty one is one that is absent.
type Labels map[string]string

func (l Labels) withNulls() object {
	labels := object{}
	for key, value := range l {
		if labels[key] = value; value == "" {
			labels[key] = nil
		}
	}
	return labels
}

func (l Labels) present() object {
	labels := object{}
	for key, value := range l {
		if value != "" {
			labels[key] = value
		}
	}
	return labels
}

// Volume is a thin volume or a snapshot of one.
type Volume struct {
	Name    string // POOL/NAME
	Size    int64
	Created time.Time
	Labels  Labels

	// FindVolumes leaves these two out.
	Mapped *int64
	Error  string // why Mapped is not known
}

// FindVolumes asks the catalogue alone, so no disk can delay it or make it fail.
func (c Client) FindVolumes(ctx context.Context, prefix string, labels Labels) ([]Volume, error) {
	var result struct{ Volumes []Volume }
	err := c.call(ctx, "volume.find", object{"prefix": prefix, "labels": labels.withNulls()}, &result)
	return result.Volumes, err
}

// FindVolume is FindVolumes for one name. It gives nil if there is no such volume.
func (c Client) FindVolume(ctx context.Context, name string) (*Volume, error) {
	volumes, err := c.FindVolumes(ctx, name, nil)
	if i := slices.IndexFunc(volumes, func(v Volume) bool { return v.Name == name }); i >= 0 {
		return &volumes[i], nil
	}
	return nil, err
}

func (c Client) ShowVolume(ctx context.Context, name string) (volume Volume, err error) {
	err = c.call(ctx, "volume.show", object{"name": name, "quick": true}, &volume)
	return volume, err
}

func (c Client) ListVolumes(ctx context.Context, pool string) ([]Volume, error) {
	var result struct{ Volumes []Volume }
	err := c.call(ctx, "volume.list", object{"pool": pool, "quick": true}, &result)
	return result.Volumes, err
}

// CreateVolume stores the labels in the transaction that makes the volume.
func (c Client) CreateVolume(ctx context.Context, name string, size int64, labels Labels) error {
	return c.change(ctx, "volume.create", object{"name": name, "size": size, "labels": labels.present()})
}

// NewSnapshot asks for a snapshot in its origin's pool.
type NewSnapshot struct {
	Origin, Name string
	Labels       Labels
}

// Snapshot takes them all at one instant, with their labels, or none.
func (c Client) Snapshot(ctx context.Context, readOnly bool, snapshots ...NewSnapshot) error {
	var list []object
	for _, s := range snapshots {
		list = append(list, object{"origin": s.Origin, "name": s.Name, "labels": s.Labels.present()})
	}
	return c.change(ctx, "volume.snapshot", object{"snapshots": list, "read_only": readOnly})
}

// Label changes the labels that are given, and leaves the others.
func (c Client) Label(ctx context.Context, name string, labels Labels) error {
	return c.change(ctx, "volume.label", object{"name": name, "labels": labels.withNulls()})
}

// GrowVolume never shrinks one.
func (c Client) GrowVolume(ctx context.Context, name string, size int64) error {
	return c.change(ctx, "volume.resize", object{"name": name, "size": size})
}

func (c Client) DeleteVolume(ctx context.Context, name string) error {
	return c.change(ctx, "volume.delete", object{"name": name})
}

// Range is a stretch of bytes.
type Range struct{ Offset, Length int64 }

// Ranges are ascending and merged. With More, the list goes on after the last of them.
type Ranges struct {
	Ranges []Range
	More   bool
}

// Map tells where a volume holds data, from an offset on.
func (c Client) Map(ctx context.Context, name string, offset int64, limit int) (page Ranges, err error) {
	err = c.call(ctx, "volume.map", object{"name": name, "offset": offset, "limit": limit}, &page)
	return page, err
}

// Diff tells where two volumes differ, from an offset on.
func (c Client) Diff(ctx context.Context, a, b string, offset int64, limit int) (page Ranges, err error) {
	err = c.call(ctx, "volume.diff", object{"a": a, "b": b, "offset": offset, "limit": limit}, &page)
	return page, err
}
