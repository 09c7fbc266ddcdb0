// Package protocol is what the controller and the hosts agree on. A host serves CSI's own controller
// calls, and one more, Survey, from which the controller learns where to send a new name.
package protocol

import (
	"fmt"
	"net"
	"regexp"
	"strings"
	"time"
)

// Port is where a host listens unless it is told otherwise.
const Port = "7326"

// PingPeriod is how often an idle connection is tested.
const PingPeriod = 10 * time.Second

const (
	// MaxID is CSI's limit on the length of an id.
	MaxID = 128
	// MaxName is the longest name that a host gives to a volume.
	MaxName = 58
)

var (
	deviceName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.+-]{0,127}$`)
	peerName   = regexp.MustCompile(`^[a-z]([a-z0-9-]{0,30}[a-z0-9])?$`)
)

// ID names a volume, a snapshot or a group of snapshots, as HOST/POOL/NAME.
type ID struct{ Host, Pool, Name string }

// ParseID tells whether the text has the form of an id. One that has not names nothing.
func ParseID(text string) (ID, bool) {
	parts := strings.Split(text, "/")
	if len(parts) != 3 || !peerName.MatchString(parts[0]) || !IsDeviceName(parts[1]) || !IsDeviceName(parts[2]) {
		return ID{}, false
	}
	return ID{parts[0], parts[1], parts[2]}, true
}

func (id ID) String() string { return id.Host + "/" + id.Device() }

// Device is the name that lunmap knows it by.
func (id ID) Device() string { return id.Pool + "/" + id.Name }

// IsDeviceName tells whether lunmap could have a pool or a volume of this name.
func IsDeviceName(name string) bool { return deviceName.MatchString(name) }

// CheckPeerName checks the name of a host or a client.
func CheckPeerName(name string) error {
	if !peerName.MatchString(name) {
		return fmt.Errorf("%q cannot name a host or a client: use up to 32 of a-z, 0-9 and -, starting with a letter", name)
	}
	return nil
}

// WithPort gives ADDRESS[:PORT] as ADDRESS:PORT.
func WithPort(address, port string) string {
	if _, _, err := net.SplitHostPort(address); err == nil {
		return address
	}
	return net.JoinHostPort(strings.Trim(address, "[]"), port)
}
