package host

import (
	"context"
	"fmt"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"lunmap/csi/internal/lunmap"
	"lunmap/csi/internal/protocol"
)

type finding = csi.VolumeHealth_VolumeHealthEntry

func inaccessible(reason, format string, args ...any) *finding {
	return &finding{Status: csi.VolumeHealthErrorType_INACCESSIBLE, Reason: reason, Message: fmt.Sprintf(format, args...)}
}

func degraded(reason, format string, args ...any) *finding {
	return &finding{Status: csi.VolumeHealthErrorType_DEGRADED, Reason: reason, Message: fmt.Sprintf(format, args...)}
}

// poolHealth is what one pool says of itself and, by name, of its volumes.
type poolHealth struct {
	findings []*finding
	faults   map[string]string
}

func poolFindings(name string, pool lunmap.Pool) (findings []*finding) {
	switch pool.Mode {
	case lunmap.PoolUnavailable:
		findings = append(findings, inaccessible("PoolUnavailable", "%s", pool.Error))
	case lunmap.PoolFailed:
		findings = append(findings, inaccessible("PoolFailed", "the pool has failed: see 'lunmap pool check %s'", name))
	case lunmap.PoolReadOnly:
		findings = append(findings, degraded("PoolReadOnly", "the pool takes no changes: see 'lunmap pool check %s'", name))
	case lunmap.PoolWritable:
		if pool.Threshold > 0 && pool.UsedPercent >= float64(pool.Threshold) {
			findings = append(findings, degraded("PoolLowOnSpace", "the pool is %.0f%% full: see 'lunmap pool grow %s'", pool.UsedPercent, name))
		}
	default:
		findings = append(findings, degraded("PoolFull", "the pool is %s: see 'lunmap pool grow %s'", pool.Mode, name))
	}
	if pool.NeedsCheck {
		findings = append(findings, degraded("PoolNeedsCheck", "the pool's metadata may be damaged: see 'lunmap pool check %s'", name))
	}
	return findings
}

func (s *server) examinePool(ctx context.Context, name string) (*poolHealth, error) {
	pool, err := s.lunmap.ShowPool(ctx, name)
	if err != nil {
		return nil, err
	}
	health := &poolHealth{poolFindings(name, pool), map[string]string{}}
	if pool.Mode == lunmap.PoolUnavailable || pool.Mode == lunmap.PoolFailed {
		return health, nil
	}
	volumes, err := s.lunmap.ListVolumes(ctx, name)
	for _, volume := range volumes {
		health.faults[volume.Name] = volume.Error
	}
	return health, err
}

func (p *poolHealth) of(volume *object, export *lunmap.Export) *csi.VolumeHealth {
	findings := append([]*finding(nil), p.findings...)
	if fault := p.faults[volume.Name]; fault != "" {
		findings = append(findings, inaccessible("VolumeUnreadable", "%s", fault))
	}
	if len(export.InitiatorNames()) > 0 && !export.Active {
		findings = append(findings, inaccessible("ExportInactive", "LIO does not serve the volume: see 'lunmap export restore'"))
	}
	return &csi.VolumeHealth{VolumeId: volume.id.String(), HealthStatuses: findings}
}

func (s *server) ControllerGetVolumeHealth(ctx context.Context, request *csi.ControllerGetVolumeHealthRequest) (*csi.ControllerGetVolumeHealthResponse, error) {
	volume, export, err := s.getVolumeAndExport(ctx, request.VolumeId)
	if err != nil {
		return nil, err
	}
	pool, err := s.examinePool(ctx, volume.id.Pool)
	if err != nil {
		return nil, err
	}
	return &csi.ControllerGetVolumeHealthResponse{VolumeHealth: pool.of(volume, export)}, nil
}

func (s *server) ControllerListVolumeHealth(ctx context.Context, request *csi.ControllerListVolumeHealthRequest) (*csi.ControllerListVolumeHealthResponse, error) {
	volumes, exports, err := s.listVolumes(ctx)
	if err != nil {
		return nil, err
	}
	var response csi.ControllerListVolumeHealthResponse
	pools := map[string]*poolHealth{}
	for _, volume := range volumes {
		name := volume.id.Pool
		if pools[name] == nil {
			if pools[name], err = s.examinePool(ctx, name); err != nil {
				return nil, err
			}
		}
		if health := pools[name].of(volume, exports[volume.Name]); len(health.HealthStatuses) > 0 {
			response.Entries = append(response.Entries, health)
		}
	}
	response.Entries, response.NextToken = protocol.Page(request, response.Entries, (*csi.VolumeHealth).GetVolumeId, false)
	return &response, nil
}
