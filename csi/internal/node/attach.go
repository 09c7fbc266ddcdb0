package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/disk"
	"lunmap/csi/internal/initiator"
)

// attach logs in if need be, and returns the volume's disk once that has proved its identity.
func (s *server) attach(ctx context.Context, v *volume, settings initiator.Settings) (disk.Disk, error) {
	if session, _ := v.locate(); session == "" {
		if err := s.initiator.Login(v.Target, v.Portals, settings); err != nil {
			return "", err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, s.deviceTimeout)
	defer cancel()
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		d, err := v.readyDisk()
		if err == nil || errors.Is(err, disk.ErrWrongDisk) {
			return d, err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return "", status.Errorf(codes.Unavailable, "the volume is not ready: %v; run 'lunmap doctor' on its host", err)
		}
	}
}

func (v *volume) readyDisk() (disk.Disk, error) {
	session, d := v.locate()
	if !session.IsLoggedIn() {
		return "", fmt.Errorf("the session with %s is down", v.Target)
	}
	if d == "" {
		return "", errors.Join(fmt.Errorf("%s shows no LUN %d", v.Target, v.LUN), session.Scan(v.LUN))
	}
	if err := d.CheckIdentity(v.WWID); err != nil {
		return "", err
	}
	_, err := d.Refresh()
	return d, err
}

// detach undoes staging, in whatever state the session and the disk are, unless the disk is in use.
func (s *server) detach(v *volume) error {
	_, d := v.locate()
	users, err := v.users(d)
	if err != nil {
		return err
	}
	if len(users) > 0 {
		return status.Errorf(codes.FailedPrecondition, "the volume is still published at %s", users[0])
	}
	if err := v.shieldWrongDisk(); err != nil {
		return err
	}
	if err := unmount(v.Path); err != nil {
		return err
	}
	if d != "" {
		if err := d.CheckUnclaimed(); err != nil {
			return status.Error(codes.FailedPrecondition, err.Error())
		}
	}
	return s.initiator.Logout(v.Target)
}

// shieldWrongDisk keeps an unmount from writing to a LUN that has taken the volume's place.
func (v *volume) shieldWrongDisk() error {
	session, d := v.locate()
	mount, err := mountAt(v.Path)
	if isOf(mount, d) && session.IsLoggedIn() && errors.Is(d.CheckIdentity(v.WWID), disk.ErrWrongDisk) {
		return d.TakeOffline()
	}
	return err
}

// release leaves nothing of the volume on this node.
func (s *server) release(v *volume) error {
	if err := s.detach(v); err != nil {
		return err
	}
	return s.volumes.forget(v.ID)
}
