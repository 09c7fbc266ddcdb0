package host

// The later steps of a restore or a clone. Each may be repeated.

import (
	"context"
	"log/slog"
	"strconv"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/lunmap"
	"lunmap/csi/internal/protocol"
)

const (
	stepGrow = "grow" // it is a snapshot of its source, and still has that size
	stepCopy = "copy" // it is in another pool than its source, and not yet whole
	stepTidy = "tidy" // it is whole, but what served for the copy is still there
)

// A copy reads from a snapshot of its own, so its source may change or go meanwhile.
const kindStill protocol.Kind = "still"

func (o *object) finalSize() int64 {
	wanted, _ := strconv.ParseInt(o.Labels[labelSize], 10, 64)
	return max(o.Size, wanted)
}

func (o *object) stillID() protocol.ID {
	id, _ := protocol.ParseID(o.Labels[labelSource])
	id.Name = o.id.Name + ".still"
	return id
}

func (o *object) clone() lunmap.Clone {
	return lunmap.Clone{Name: o.id.Name + ".copy", Source: o.stillID().Device(), Dest: o.Name}
}

func (s *server) finish(ctx context.Context, volume *object) (*object, error) {
	var err error
	switch step := volume.Labels[labelUnfinished]; step {
	case stepGrow:
		err = s.discardAfter(ctx, volume, s.lunmap.GrowVolume(ctx, volume.Name, volume.finalSize()))
	case stepCopy:
		err = s.copy(ctx, volume)
	case stepTidy:
		err = askToRetry(s.tidy(ctx, volume))
	default:
		err = status.Errorf(codes.Unavailable, "%q is at the unknown step %q: upgrade lunmap-csi", volume.id, step)
	}
	if err == nil {
		err = askToRetry(s.lunmap.Label(ctx, volume.Name, lunmap.Labels{labelUnfinished: "", labelSize: ""}))
	}
	if err != nil {
		return nil, err
	}
	return s.reread(ctx, volume.id, protocol.Volume)
}

// After a final error, the orchestrator takes it that there is no volume, and may never come back.
func (s *server) discardAfter(ctx context.Context, volume *object, err error) error {
	if !protocol.IsFinal(err) {
		return err
	}
	if failure := s.remove(ctx, volume); failure != nil {
		slog.Warn("cannot remove an unfinished volume", "id", volume.id, "error", failure)
		return askToRetry(err)
	}
	return err
}

// askToRetry is for a failure that leaves the volume in place.
func askToRetry(err error) error {
	if protocol.IsFinal(err) {
		return status.Error(codes.Unavailable, status.Convert(err).Message())
	}
	return err
}

func (s *server) copy(ctx context.Context, volume *object) error {
	if err := s.startCopy(ctx, volume); err != nil {
		return s.discardAfter(ctx, volume, err)
	}
	err := s.lunmap.WaitForClone(ctx, volume.clone())
	if err == nil {
		err = s.lunmap.Label(ctx, volume.Name, lunmap.Labels{labelUnfinished: stepTidy})
	}
	if err == nil {
		err = s.tidy(ctx, volume)
	}
	// A clone goes on by itself once its disks work again, so the caller should come back.
	return askToRetry(err)
}

func (s *server) startCopy(ctx context.Context, volume *object) error {
	if isStarted, err := s.lunmap.HasClone(ctx, volume.clone()); isStarted || err != nil {
		return err
	}
	still, err := s.lookUp(ctx, volume.stillID().String(), kindStill)
	if err == nil && still == nil {
		err = s.takeStill(ctx, volume)
	}
	if err != nil {
		return err
	}
	return s.lunmap.CreateClone(ctx, volume.clone())
}

func (s *server) takeStill(ctx context.Context, volume *object) error {
	source, err := s.get(ctx, protocol.Kind(volume.Labels[labelSourceKind]), volume.Labels[labelSource])
	if err != nil {
		return err
	}
	return s.lunmap.Snapshot(ctx, true, lunmap.NewSnapshot{
		Origin: source.Name,
		Name:   volume.stillID().Device(),
		Labels: identityLabels(ctx, kindStill, volume.Labels[labelName]),
	})
}

func (s *server) tidy(ctx context.Context, volume *object) error {
	hasClone, err := s.lunmap.HasClone(ctx, volume.clone())
	if err == nil && hasClone {
		err = s.lunmap.DeleteClone(ctx, volume.clone())
	}
	if err != nil {
		return err
	}
	still, err := s.lookUp(ctx, volume.stillID().String(), kindStill)
	if still == nil {
		return err
	}
	return s.lunmap.DeleteVolume(ctx, still.Name)
}

// remove deletes a volume that has no export. It goes last, since its labels lead to the rest.
func (s *server) remove(ctx context.Context, volume *object) error {
	if !volume.isFinished() {
		if err := s.tidy(ctx, volume); err != nil {
			return err
		}
	}
	return s.lunmap.DeleteVolume(ctx, volume.Name)
}
