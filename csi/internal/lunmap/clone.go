package lunmap

import (
	"context"
	"slices"
)

// Clone copies one volume onto another, in the background.
type Clone struct{ Name, Source, Dest string }

// HasClone tells whether there is a clone of this name and destination.
func (c Client) HasClone(ctx context.Context, clone Clone) (bool, error) {
	var result struct{ Clones []Clone }
	err := c.call(ctx, "clone.list", nil, &result)
	return slices.ContainsFunc(result.Clones, func(other Clone) bool {
		return other.Name == clone.Name && other.Dest == "@"+clone.Dest
	}), err
}

// CreateClone overwrites whatever the destination holds.
func (c Client) CreateClone(ctx context.Context, clone Clone) error {
	return c.change(ctx, "clone.create", object{"name": clone.Name, "source": "@" + clone.Source, "dest": "@" + clone.Dest, "force": true})
}

// WaitForClone returns once the destination is whole. The copy goes on if ctx ends first.
func (c Client) WaitForClone(ctx context.Context, clone Clone) error {
	return c.call(ctx, "clone.wait", object{"name": clone.Name}, nil)
}

// DeleteClone keeps both volumes.
func (c Client) DeleteClone(ctx context.Context, clone Clone) error {
	return c.change(ctx, "clone.delete", object{"name": clone.Name})
}
