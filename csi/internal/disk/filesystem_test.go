package disk

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"lunmap/csi/internal/program"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAMarkSurvivesMkfsAndTheSuperblockGivesTheSize(t *testing.T) {
	t.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin")
	for kind, sizes := range map[string][]int64{Ext4: {1, 4, 16, 64, 512, 10 << 10, 200 << 10}, XFS: {300, 10 << 10, 200 << 10}} {
		for _, mebibytes := range sizes {
			t.Run(fmt.Sprintf("%s of %d MiB", kind, mebibytes), func(t *testing.T) {
				checkMkfs(t, kind, mebibytes<<20)
			})
		}
	}
}

func checkMkfs(t *testing.T, kind string, size int64) {
	file, err := os.Create(filepath.Join(t.TempDir(), "image"))
	must(t, err)
	defer file.Close()
	must(t, file.Truncate(size))
	read := func(offset int64) []byte {
		block := make([]byte, blockLength)
		_, err := file.ReadAt(block, offset)
		must(t, err)
		return block
	}
	for _, offset := range markPlaces(size) {
		_, err := file.WriteAt(mark(WWID{6}, offset), offset)
		must(t, err)
	}

	must(t, program.Run("mkfs."+kind, append(mkfsOptions[kind], file.Name())...))

	if found := parseSuperblock(read(0)); found != (superblock{kind: kind, size: size}) {
		t.Errorf("the superblock reads as %+v", found)
	}
	survivors := 0
	for _, offset := range markPlaces(size) {
		if bytes.Equal(read(offset), mark(WWID{6}, offset)) {
			survivors++
			_, err := file.WriteAt(make([]byte, blockLength), offset)
			must(t, err)
		}
	}
	if survivors == 0 {
		t.Error("mkfs wrote over every mark")
	}
	if kind == XFS {
		must(t, program.Run("xfs_repair", "-n", "-f", file.Name()))
	} else {
		must(t, program.Run("e2fsck", "-n", "-f", file.Name()))
	}
}
