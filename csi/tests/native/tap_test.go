package native

import (
	"bufio"
	"encoding/json"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
)

// A tap sits between a host role and lunmap's control socket, so that a test can act at an exact step.
type tap struct {
	dir, state string
	hook       atomic.Pointer[hook]
}

// A hook sees each call but the probes. It must call forward, which hands the call to lunmap.
type hook func(method string, forward func())

func newTap(t *testing.T, dir, state string) *tap {
	check(os.Mkdir(dir, 0o700))
	listener := must(net.Listen("unix", filepath.Join(dir, "control.sock")))
	t.Cleanup(func() { listener.Close() })
	tap := &tap{dir: dir, state: state}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go tap.pass(conn)
		}
	}()
	return tap
}

func (t *tap) set(h hook) { t.hook.Store(&h) }

func (t *tap) dial() (net.Conn, error) {
	return net.Dial("unix", filepath.Join(t.state, "control.sock"))
}

func (t *tap) pass(role net.Conn) {
	defer role.Close()
	var call struct{ Method string }
	line, _ := bufio.NewReader(role).ReadBytes('\n')
	if json.Unmarshal(line, &call) != nil {
		return
	}
	daemon, err := t.dial()
	if err != nil {
		return
	}
	defer daemon.Close()
	forward := func() { daemon.Write(line) }
	if hook := t.hook.Load(); hook != nil && *hook != nil && call.Method != "owner" {
		(*hook)(call.Method, forward)
	} else {
		forward()
	}
	go func() {
		io.Copy(io.Discard, role)
		daemon.Close()
	}()
	io.Copy(role, daemon)
}

// call is for the methods that no command calls alone.
func (t *tap) call(method string, params map[string]any) {
	daemon := must(t.dial())
	defer daemon.Close()
	check(json.NewEncoder(daemon).Encode(map[string]any{"jsonrpc": "2.0", "id": 1, "method": method, "params": params}))
	var reply struct{ Error *struct{ Message string } }
	if check(json.NewDecoder(daemon).Decode(&reply)); reply.Error != nil {
		panic(reply.Error.Message)
	}
}
