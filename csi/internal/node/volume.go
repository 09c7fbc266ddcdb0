package node

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/disk"
	"lunmap/csi/internal/durable"
	"lunmap/csi/internal/initiator"
)

// staging is what a volume was staged as.
type staging struct {
	Target     string
	LUN        int
	WWID       disk.WWID
	Path       string
	FileSystem string // empty for a raw block volume
	IsReadOnly bool
	// IsProtected is set if the target refuses this node's writes.
	IsProtected bool
}

// volume is the note that later calls need, since they carry little but the id. It is saved before
// the work that it describes, so it lists what may exist; the kernel says what does. It has no secret.
type volume struct {
	ID      string
	Portals []string
	staging
	// Publications tells, for each target path, whether it is read-only.
	Publications map[string]bool
	// wasNew is the host's word, from when it published the volume, that it had never held data.
	wasNew bool
}

func (v *volume) isBlock() bool { return v.FileSystem == "" }

// locate returns the volume's session and disk. Either is empty if there is none.
func (v *volume) locate() (initiator.Session, disk.Disk) {
	for _, session := range initiator.Sessions(v.Target) {
		return session, disk.Disk(session.Disk(v.LUN))
	}
	return "", ""
}

// store is a folder with a file for each volume.
type store struct{ folder string }

func (s store) path(id string) string {
	return filepath.Join(s.folder, fmt.Sprintf("%x.json", sha256.Sum256([]byte(id))))
}

// load returns nil for a volume that is not staged.
func (s store) load(id string) (*volume, error) { return readVolume(s.path(id)) }

// find is load for calls to which a volume that is not staged is an error.
func (s store) find(id string) (*volume, error) {
	v, err := s.load(id)
	if err == nil && v == nil {
		err = status.Errorf(codes.NotFound, "the volume %s is not staged on this node", id)
	}
	return v, err
}

func readVolume(path string) (*volume, error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	v := &volume{Publications: map[string]bool{}}
	if err == nil {
		err = json.Unmarshal(text, v)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w; delete it and stage the volume again", path, err)
	}
	return v, nil
}

// list leaves out what it cannot read: that is an error for calls about that volume alone.
func (s store) list() (volumes []*volume, err error) {
	entries, err := os.ReadDir(s.folder)
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) != ".json" {
			continue
		}
		if v, _ := readVolume(filepath.Join(s.folder, entry.Name())); v != nil {
			volumes = append(volumes, v)
		}
	}
	return volumes, err
}

func (s store) save(v *volume) error {
	text, err := json.Marshal(v)
	if err != nil {
		return err
	}
	return durable.WriteFile(s.path(v.ID), s.path(v.ID)+".new", text)
}

func (s store) forget(id string) error {
	return errors.Join(removeIfPresent(s.path(id)+".new"), removeIfPresent(s.path(id)))
}

func removeIfPresent(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
