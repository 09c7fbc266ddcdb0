package disk

// Questions that go to the target itself. The kernel's answers date from the login, and a session
// may since have reconnected to something else.

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	sgIO                = 0x2285
	sgFromDevice        = -3
	commandMilliseconds = 30_000
	unitAttention       = 6
	// A unit attention fails one command, and several may be waiting.
	commandAttempts = 8
)

// sgHeader is struct sg_io_hdr.
type sgHeader struct {
	interfaceID, direction                           int32
	cdbLength, senseRoom                             uint8
	vectors                                          uint16
	dataLength                                       uint32
	data, cdb, sense                                 *byte
	timeout, flags                                   uint32
	packID                                           int32
	user                                             uintptr
	status, maskedStatus, messageStatus, senseLength uint8
	hostStatus, driverStatus                         uint16
	residual                                         int32
	duration, info                                   uint32
}

type senseError struct{ key, code, qualifier byte }

func (e senseError) Error() string {
	return fmt.Sprintf("the target answered with sense %X/%02X/%02X", e.key, e.code, e.qualifier)
}

func parseSense(sense []byte) senseError {
	if isDescriptorFormat := sense[0]&0x7e == 0x72; isDescriptorFormat {
		return senseError{sense[1] & 0xf, sense[2], sense[3]}
	}
	return senseError{sense[2] & 0xf, sense[12], sense[13]}
}

func send(descriptor uintptr, cdb, reply []byte) error {
	sense := make([]byte, 32)
	header := sgHeader{
		interfaceID: 'S', direction: sgFromDevice, timeout: commandMilliseconds,
		cdb: &cdb[0], cdbLength: uint8(len(cdb)),
		data: &reply[0], dataLength: uint32(len(reply)),
		sense: &sense[0], senseRoom: uint8(len(sense)),
	}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, descriptor, sgIO, uintptr(unsafe.Pointer(&header)))
	switch {
	case errno != 0:
		return errno
	case header.status == 0 && header.hostStatus == 0 && header.driverStatus == 0:
		return nil
	case header.senseLength > 0:
		return parseSense(sense)
	}
	return fmt.Errorf("no answer (SCSI status %#x, host status %#x)", header.status, header.hostStatus)
}

// ask returns length bytes, of which those that the target did not send are zero.
func (d Disk) ask(name string, cdb []byte, length int) ([]byte, error) {
	file, err := d.openForCommands()
	if err != nil {
		return nil, err
	}
	defer file.Close()
	for attempt := 1; ; attempt++ {
		reply := make([]byte, length)
		err := send(file.Fd(), cdb, reply)
		if err == nil {
			return reply, nil
		}
		var sense senseError
		if !errors.As(err, &sense) || sense.key != unitAttention || attempt == commandAttempts {
			return nil, fmt.Errorf("%s on %s: %w", name, d.Path(), err)
		}
	}
}

func (d Disk) serviceActionIn(name string, action byte, block uint64, length int) ([]byte, error) {
	cdb := binary.BigEndian.AppendUint64([]byte{0x9e, action}, block)
	cdb = binary.BigEndian.AppendUint32(cdb, uint32(length))
	return d.ask(name, append(cdb, 0, 0), length)
}

func (d Disk) capacity() (blocks uint64, blockSize uint32, err error) {
	reply, err := d.serviceActionIn("READ CAPACITY", 0x10, 0, 32)
	if err != nil {
		return 0, 0, err
	}
	return binary.BigEndian.Uint64(reply) + 1, binary.BigEndian.Uint32(reply[8:]), nil
}

// CheckReady fails unless the target can serve the LUN.
func (d Disk) CheckReady() error {
	_, _, err := d.capacity()
	return err
}

// WWID is a LUN's NAA identifier.
type WWID [16]byte

// ParseWWID reads an identifier as the kernel writes it (naa.6001...) or as udev does (36001...).
func ParseWWID(text string) (WWID, error) {
	digits, hasPrefix := strings.CutPrefix(text, "naa.")
	if !hasPrefix {
		digits = strings.TrimPrefix(text, "3")
	}
	id, err := hex.DecodeString(digits)
	if err != nil || len(id) != len(WWID{}) {
		return WWID{}, fmt.Errorf("%q is not an NAA identifier of 32 hexadecimal digits", text)
	}
	return WWID(id), nil
}

func (id WWID) String() string { return "naa." + hex.EncodeToString(id[:]) }

// MarshalText is for JSON.
func (id WWID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText is for JSON.
func (id *WWID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseWWID(string(text))
	return err
}

// ErrWrongDisk means that the target serves some other LUN where the volume should be.
var ErrWrongDisk = errors.New("the target serves another disk there")

// CheckIdentity fails unless the LUN has the identifier.
func (d Disk) CheckIdentity(id WWID) error {
	page, err := d.ask("INQUIRY", []byte{0x12, 1, 0x83, 4, 0, 0}, 1024)
	if err == nil && !identifies(page, id) {
		err = fmt.Errorf("%s is not %s: %w", d.Path(), id, ErrWrongDisk)
	}
	return err
}

func identifies(page []byte, id WWID) bool {
	const naaOfLogicalUnit = 0x03
	rest := page[4:min(len(page), 4+int(binary.BigEndian.Uint16(page[2:])))]
	for len(rest) >= 4 {
		end := min(len(rest), 4+int(rest[3]))
		if rest[1]&0x3f == naaOfLogicalUnit && bytes.Equal(rest[4:end], id[:]) {
			return true
		}
		rest = rest[end:]
	}
	return false
}

// isBlank tells whether the target says that no block of the LUN is mapped.
func (d Disk) isBlank() (bool, error) {
	const deallocated = 1
	blocks, _, err := d.capacity()
	if err != nil {
		return false, err
	}
	for next := uint64(0); next < blocks; {
		reply, err := d.serviceActionIn("GET LBA STATUS", 0x12, next, 24)
		if err != nil {
			return false, err
		}
		first, count := binary.BigEndian.Uint64(reply[8:]), binary.BigEndian.Uint32(reply[16:])
		if first != next || count == 0 {
			return false, fmt.Errorf("GET LBA STATUS on %s: the answer does not cover block %d", d.Path(), next)
		}
		if reply[20]&0xf != deallocated {
			return false, nil
		}
		next += uint64(count)
	}
	return true, nil
}
