package disk

// A volume on which mkfs was interrupted is neither blank nor a file system, just like one whose
// superblock was destroyed. Marks tell the two apart: they are written to a blank volume before
// mkfs, and erased before anything else may use it. They lie on the volume, so that any node can
// finish the work, and name it, so that a copy of one means nothing.
//
// mkfs may write over some marks, which does no harm. There are several so that one survives
// whatever the layout, and their places do not depend on the size, which may grow meanwhile.

import (
	"bytes"
	"fmt"
)

var markOffsets = []int64{768 << 10, 3 << 20, 13 << 20, 53 << 20, 211 << 20}

func mark(id WWID, offset int64) []byte {
	block := make([]byte, blockLength)
	copy(block, fmt.Sprintf("lunmap-csi: %s was blank, and is being formatted (%d)\n", id, offset))
	return block
}

func markPlaces(size int64) (offsets []int64) {
	for _, offset := range markOffsets {
		if offset+blockLength <= size {
			offsets = append(offsets, offset)
		}
	}
	return offsets
}

func (d Disk) findMarks(id WWID) (found []int64, err error) {
	size, err := d.Size()
	if err != nil {
		return nil, err
	}
	for _, offset := range markPlaces(size) {
		block, err := d.readBlock(offset)
		if err != nil {
			return nil, err
		}
		if bytes.Equal(block, mark(id, offset)) {
			found = append(found, offset)
		}
	}
	return found, nil
}

func (d Disk) writeMarks(id WWID) error {
	size, err := d.Size()
	if err != nil {
		return err
	}
	return d.writeBlocks(markPlaces(size), func(offset int64) []byte { return mark(id, offset) })
}

// EraseMarks ends the permission to format that an interrupted mkfs left. It must succeed before
// the disk is handed to anyone who may write to it.
func (d Disk) EraseMarks(id WWID) error {
	found, err := d.findMarks(id)
	if err != nil || len(found) == 0 {
		return err
	}
	return d.writeBlocks(found, func(int64) []byte { return nil })
}
