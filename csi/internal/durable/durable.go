// Package durable writes files that are whole after a kill or a power cut.
package durable

import (
	"errors"
	"os"
	"path/filepath"
)

// WriteFile replaces path with a file that only its owner can read. The draft is a path on the same
// file system that nobody else is using.
func WriteFile(path, draft string, content []byte) error {
	file, err := os.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(draft, path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(draft))
	}
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}
