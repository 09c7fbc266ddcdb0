package lunmap

import (
	"bytes"
	"context"
	"encoding/json"
	"os/exec"
	"strings"
	"syscall"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// Export is a volume as an iSCSI target.
type Export struct {
	Name, Target, WWID string
	LUN                int
	Portals            []string
	Open, Active       bool
	Initiators         []Initiator
}

// Initiator is one that may log in. lunmap keeps its name in lower case.
type Initiator struct {
	Name     string
	ReadOnly bool `json:"read_only"`
}

// Credential is one direction of CHAP. The zero value is none.
type Credential struct{ User, Secret string }

// InitiatorNames gives none for a nil export.
func (e *Export) InitiatorNames() (names []string) {
	if e != nil {
		for _, initiator := range e.Initiators {
			names = append(names, initiator.Name)
		}
	}
	return names
}

// FindExport gives nil if the volume is not exported.
func (c Client) FindExport(ctx context.Context, name string) (export *Export, err error) {
	err = c.call(ctx, "export.show", object{"name": name}, &export)
	if hasErrno(err, syscall.ENOENT) {
		return nil, nil
	}
	return export, err
}

// ListExports gives them by the name of their volume.
func (c Client) ListExports(ctx context.Context) (map[string]*Export, error) {
	var result struct{ Exports []*Export }
	err := c.call(ctx, "export.list", nil, &result)
	exports := map[string]*Export{}
	for _, export := range result.Exports {
		exports[export.Name] = export
	}
	return exports, err
}

// CreateExport makes one that nobody may log in to yet.
func (c Client) CreateExport(ctx context.Context, name string, portals []string, blockSize string) error {
	args := []string{"create", name, "--closed", "--block-size=" + blockSize}
	for _, portal := range portals {
		args = append(args, "--portal="+portal)
	}
	return c.export(ctx, args, "", nil)
}

// Allow lets an initiator in. A secret is one line, and is passed in a pipe, out of others' sight.
func (c Client) Allow(ctx context.Context, name string, initiator Initiator, chap, mutual Credential) (export Export, err error) {
	args, input := []string{"allow", name, initiator.Name}, ""
	if initiator.ReadOnly {
		args = append(args, "--read-only")
	}
	if chap.User != "" {
		args, input = append(args, "--chap-user="+chap.User, "--chap-secret-file=-"), chap.Secret+"\n"
	}
	if mutual.User != "" {
		args, input = append(args, "--mutual-user="+mutual.User, "--mutual-secret-file=-"), input+mutual.Secret+"\n"
	}
	err = c.export(ctx, args, input, &export)
	return export, err
}

// Revoke returns once none of the initiator's writes can reach the volume.
func (c Client) Revoke(ctx context.Context, name, initiator string) error {
	return c.export(ctx, []string{"revoke", name, initiator}, "", nil)
}

// DeleteExport ends all sessions, and also removes what an earlier, killed attempt left in LIO.
func (c Client) DeleteExport(ctx context.Context, name string) error {
	return c.export(ctx, []string{"delete", name}, "", nil)
}

// export runs the command, as the daemon must not write to configfs. Like change, it waits for the end.
func (c Client) export(ctx context.Context, args []string, input string, result any) error {
	if err := ctx.Err(); err != nil {
		return status.FromContextError(err).Err()
	}
	var complaint bytes.Buffer
	command := exec.Command(c.Program, append([]string{"--state", c.State, "--json", "export"}, args...)...)
	command.Stdin, command.Stderr = strings.NewReader(input), &complaint
	// An `allow` that outlived this process could undo the next one's `revoke`.
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}

	output, err := command.Output()
	if err != nil {
		var answer message
		if json.Unmarshal(output, &answer) == nil && answer.Error != nil {
			return answer.Error
		}
		return status.Errorf(codes.Unavailable, "lunmap export %s: %v %s", args[0], err, bytes.TrimSpace(complaint.Bytes()))
	}
	if result == nil {
		return nil
	}
	return decode("export "+args[0], output, result)
}
