package host

import (
	"cmp"
	"context"
	"slices"
	"strconv"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/driver"
	"lunmap/csi/internal/lunmap"
	"lunmap/csi/internal/protocol"
)

const defaultBlockSize = "512"

func (s *server) CreateVolume(ctx context.Context, request *csi.CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	unlock, err := s.locks.Lock(ctx, volumeName(ctx, protocol.Volume, request.Name))
	if err != nil {
		return nil, err
	}
	defer unlock()

	volume, err := s.findNamed(ctx, protocol.Volume, request.Name)
	if err == nil && volume == nil {
		volume, err = s.begin(ctx, request)
	} else if err == nil {
		err = checkSame(volume, request)
	}
	if err == nil && !volume.isFinished() {
		volume, err = s.finish(ctx, volume)
	}
	if err != nil {
		return nil, err
	}
	return &csi.CreateVolumeResponse{Volume: describeVolume(volume)}, nil
}

func checkSame(volume *object, request *csi.CreateVolumeRequest) error {
	sourceKind, source := protocol.SourceOf(request.VolumeContentSource)
	difference := differingParameter(volume, request.Parameters)
	switch {
	case !isWithin(volume.finalSize(), request.CapacityRange):
		difference = "another size"
	case source != volume.Labels[labelSource], source != "" && string(sourceKind) != volume.Labels[labelSourceKind]:
		difference = "another source"
	case difference == "":
		return nil
	}
	return conflict(protocol.Volume, request.Name, difference)
}

func differingParameter(volume *object, parameters map[string]string) string {
	for key, actual := range map[string]string{
		driver.ParameterHost:      volume.id.Host,
		driver.ParameterPool:      volume.id.Pool,
		driver.ParameterBlockSize: volume.Labels[labelBlockSize],
	} {
		if wanted := parameters[key]; wanted != "" && wanted != actual {
			return key + " " + actual
		}
	}
	return ""
}

// begin makes the volume in one step, though perhaps an unfinished one.
func (s *server) begin(ctx context.Context, request *csi.CreateVolumeRequest) (*object, error) {
	if host := request.Parameters[driver.ParameterHost]; host != "" && host != s.name {
		return nil, protocol.Invalid("this is the host %q, not %q", s.name, host)
	}
	create := s.beginBlank
	if request.VolumeContentSource != nil {
		create = s.beginCopy
	}
	id, err := create(ctx, request, identityLabels(ctx, protocol.Volume, request.Name))
	if err != nil {
		return nil, err
	}
	return s.reread(ctx, id, protocol.Volume)
}

// reread gives what was just made or changed.
func (s *server) reread(ctx context.Context, id protocol.ID, kind protocol.Kind) (*object, error) {
	found, err := s.lookUp(ctx, id.String(), kind)
	if err == nil && found == nil {
		err = status.Errorf(codes.Aborted, "%q was deleted meanwhile: try again", id)
	}
	return found, err
}

func (s *server) beginBlank(ctx context.Context, request *csi.CreateVolumeRequest, labels lunmap.Labels) (protocol.ID, error) {
	id := s.id(request.Parameters[driver.ParameterPool], volumeName(ctx, protocol.Volume, request.Name))
	size, err := blankSize(request)
	if err == nil && id.Pool == "" {
		id.Pool, err = s.roomiestPool(ctx, size)
	}
	if err = cmp.Or(err, s.checkPool(ctx, id.Pool)); err != nil {
		return id, err
	}
	labels[labelBlockSize] = cmp.Or(request.Parameters[driver.ParameterBlockSize], defaultBlockSize)
	return id, s.lunmap.CreateVolume(ctx, id.Device(), size, labels)
}

func (s *server) roomiestPool(ctx context.Context, size int64) (string, error) {
	rooms, err := s.rooms(ctx)
	rooms = slices.DeleteFunc(rooms, func(room protocol.Room) bool { return !room.Fits(size) })
	if len(rooms) == 0 {
		return "", cmp.Or(err, status.Errorf(codes.ResourceExhausted,
			"no pool of the host %q can take %d bytes more: see 'lunmap pool list' there", s.name, size))
	}
	return slices.MaxFunc(rooms, func(a, b protocol.Room) int { return cmp.Compare(a.Score(), b.Score()) }).Pool, nil
}

func (s *server) beginCopy(ctx context.Context, request *csi.CreateVolumeRequest, labels lunmap.Labels) (protocol.ID, error) {
	sourceKind, sourceID := protocol.SourceOf(request.VolumeContentSource)
	source, err := s.get(ctx, sourceKind, sourceID)
	if err != nil {
		return protocol.ID{}, err
	}
	id := s.id(cmp.Or(request.Parameters[driver.ParameterPool], source.id.Pool), volumeName(ctx, protocol.Volume, request.Name))
	size, err := copySize(request, source)
	if err = cmp.Or(s.checkPool(ctx, id.Pool), err, checkBlockSize(request, source)); err != nil {
		return id, err
	}

	inherit(labels, source)
	labels[labelSourceKind] = string(sourceKind)
	if id.Pool != source.id.Pool {
		labels[labelUnfinished] = stepCopy
		return id, s.lunmap.CreateVolume(ctx, id.Device(), size, labels)
	}
	if size > source.Size {
		labels[labelUnfinished], labels[labelSize] = stepGrow, strconv.FormatInt(size, 10)
	}
	return id, s.lunmap.Snapshot(ctx, false, lunmap.NewSnapshot{Origin: source.Name, Name: id.Device(), Labels: labels})
}

func checkBlockSize(request *csi.CreateVolumeRequest, source *object) error {
	wanted, actual := request.Parameters[driver.ParameterBlockSize], source.Labels[labelBlockSize]
	if wanted != "" && wanted != actual {
		return protocol.Invalid("%q was written in blocks of %s bytes: use a class with that %s", source.id, actual, driver.ParameterBlockSize)
	}
	return nil
}

// inherit adds the labels that go with the content.
func inherit(labels lunmap.Labels, source *object) {
	labels[labelSource] = source.id.String()
	labels[labelBlockSize] = source.Labels[labelBlockSize]
	labels[labelWritten] = source.Labels[labelWritten]
}
