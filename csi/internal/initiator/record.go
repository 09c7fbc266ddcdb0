package initiator

// iscsiadm takes a secret only on its command line, where every user of the machine can read it. So
// it makes a record with the machine's defaults, and the settings are then written into that file.

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"lunmap/csi/internal/durable"
)

// Where distributions keep the records, a folder for each target.
var recordFolders = []string{"/etc/iscsi/nodes", "/var/lib/iscsi/nodes"}

// Settings are values in a record, by their names in iscsid.conf.
type Settings map[string]string

// Check refuses a value that a record cannot hold. Its error does not show the value.
func (s Settings) Check() error {
	const longest = 255
	for name, value := range s {
		if len(value) > longest || strings.TrimSpace(value) != value || strings.ContainsFunc(value, unicode.IsControl) {
			return fmt.Errorf("%s must be one line of at most %d bytes, with no blank or newline at either end", name, longest)
		}
	}
	return nil
}

// apply returns the record with the settings in place of its own. An empty value removes one.
func (s Settings) apply(record string) string {
	const trailer = "# END RECORD"
	var result strings.Builder
	for line := range strings.Lines(record) {
		name, _, _ := strings.Cut(line, "=")
		if _, isReplaced := s[strings.TrimSpace(name)]; !isReplaced && !strings.HasPrefix(line, trailer) {
			result.WriteString(line)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(s)) {
		if s[name] != "" {
			fmt.Fprintf(&result, "%s = %s\n", name, s[name])
		}
	}
	return result.String() + trailer + "\n"
}

func (i *Initiator) records(target string) (paths []string, err error) {
	for _, folder := range recordFolders {
		err := filepath.WalkDir(filepath.Join(i.root, folder, target), func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				paths = append(paths, path)
			}
			return err
		})
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return paths, nil
}

func (i *Initiator) writeRecord(target, portal string, settings Settings) error {
	if err := i.iscsiadm("-m", "node", "-T", target, "-p", portal, "-o", "new"); err != nil {
		return err
	}
	paths, err := i.records(target)
	if err == nil && len(paths) == 0 {
		err = fmt.Errorf("iscsiadm keeps its records in neither %s", strings.Join(recordFolders, " nor "))
	}
	for _, path := range paths {
		err = errors.Join(err, i.editRecord(path, settings))
	}
	return err
}

// editRecord replaces the file whole, because iscsiadm reads every record for any target's login.
// For the same reason the new file is made outside the folder of records.
func (i *Initiator) editRecord(path string, settings Settings) error {
	record, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	i.editing.Lock()
	defer i.editing.Unlock()
	database := path[:strings.LastIndex(path, "/iscsi/nodes/")] + "/iscsi"
	return durable.WriteFile(path, filepath.Join(database, ".lunmap-csi"), []byte(settings.apply(string(record))))
}

func (i *Initiator) deleteRecords(target string) error {
	paths, err := i.records(target)
	if err != nil || len(paths) == 0 {
		return err
	}
	return unless(i.iscsiadm("-m", "node", "-T", target, "-o", "delete"), exitNothingFound)
}
