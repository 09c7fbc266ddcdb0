package disk

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// blockLength is a multiple of every logical block size.
const blockLength = 4096

// withBlock opens the disk past the page cache, and lends use a buffer that is aligned for that.
func (d Disk) withBlock(flags int, use func(file *os.File, block []byte) error) error {
	block, err := unix.Mmap(-1, 0, blockLength, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return os.NewSyscallError("mmap", err)
	}
	file, err := os.OpenFile(d.Path(), flags|unix.O_DIRECT, 0)
	if err == nil {
		err = errors.Join(use(file, block), file.Close())
	}
	return errors.Join(err, unix.Munmap(block))
}

func (d Disk) readBlock(offset int64) ([]byte, error) {
	content := make([]byte, blockLength)
	return content, d.withBlock(os.O_RDONLY, func(file *os.File, block []byte) error {
		if _, err := file.ReadAt(block, offset); err != nil {
			return fmt.Errorf("the volume cannot be read (%w): run 'lunmap doctor' on its host", err)
		}
		copy(content, block)
		return nil
	})
}

// writeBlocks writes each content, padded with zeros, between two flushes. It fails if the disk is
// mounted.
func (d Disk) writeBlocks(offsets []int64, content func(offset int64) []byte) error {
	return d.withBlock(os.O_WRONLY|unix.O_EXCL, func(file *os.File, block []byte) error {
		if err := file.Sync(); err != nil {
			return err
		}
		for _, offset := range offsets {
			clear(block)
			copy(block, content(offset))
			if _, err := file.WriteAt(block, offset); err != nil {
				return fmt.Errorf("the volume cannot be written (%w): run 'lunmap doctor' on its host", err)
			}
		}
		return file.Sync()
	})
}
