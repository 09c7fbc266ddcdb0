// Package lunmap is a client of lunmap: of its control socket and, for exports, of its command.
package lunmap

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"syscall"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// Client reaches one state directory. Its errors convert to gRPC statuses.
type Client struct {
	State   string
	Program string
}

// Error is a failure that lunmap reported.
type Error struct {
	Code    int    `json:"code"` // an errno, or a negative code of JSON-RPC
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }

// GRPCStatus never says NotFound, since ENOENT may as well mean that a pool's disk is missing.
func (e *Error) GRPCStatus() *status.Status {
	code := codes.Internal
	switch syscall.Errno(e.Code) {
	case syscall.EINVAL:
		code = codes.InvalidArgument
	case syscall.EDQUOT, syscall.ENOSPC:
		code = codes.ResourceExhausted
	case syscall.EBUSY, syscall.EROFS, syscall.EXDEV, syscall.EOPNOTSUPP:
		code = codes.FailedPrecondition
	case syscall.EEXIST, syscall.EDEADLK:
		// Work that a dead host role began may be ending just now.
		code = codes.Aborted
	case syscall.ECONNRESET, syscall.ENOTCONN, syscall.EAGAIN, syscall.ECANCELED, syscall.ETIMEDOUT:
		code = codes.Unavailable
	}
	return status.New(code, e.Message)
}

func hasErrno(err error, errno syscall.Errno) bool {
	var failure *Error
	return errors.As(err, &failure) && failure.Code == int(errno)
}

type object = map[string]any

// Check fails unless a lasting owner answers.
func (c Client) Check(ctx context.Context) error {
	var owner struct{ Lasting bool }
	if err := c.call(ctx, "owner", nil, &owner); err != nil {
		return err
	}
	if !owner.Lasting {
		return status.Errorf(codes.Unavailable, "no daemon owns %s: start tcmu-runner", c.State)
	}
	return nil
}

// change waits for the outcome even if ctx ends. lunmap would go on regardless, and the caller's
// locks have to last as long as it does.
func (c Client) change(ctx context.Context, method string, params object) error {
	if err := ctx.Err(); err != nil {
		return status.FromContextError(err).Err()
	}
	return c.call(context.WithoutCancel(ctx), method, params, nil)
}

// call has a connection to itself, because the owner answers each connection's calls in turn.
func (c Client) call(ctx context.Context, method string, params object, result any) error {
	answer, err := c.exchange(ctx, object{"jsonrpc": "2.0", "id": 1, "method": method, "params": orEmpty(params)})
	switch {
	case err != nil && ctx.Err() != nil:
		return status.FromContextError(ctx.Err()).Err()
	case err != nil:
		return status.Errorf(codes.Unavailable, "lunmap does not answer: %v: see whether tcmu-runner is running", err)
	case answer.Error != nil:
		return answer.Error
	case result == nil:
		return nil
	}
	return decode(method, answer.Result, result)
}

func orEmpty(params object) object {
	if params == nil {
		return object{}
	}
	return params
}

func decode(what string, data []byte, result any) error {
	if err := json.Unmarshal(data, result); err != nil {
		return &Error{int(syscall.EPROTO), fmt.Sprintf("cannot read lunmap's answer to %s: %v", what, err)}
	}
	return nil
}

type message struct {
	Method string // of a notification
	Result json.RawMessage
	Error  *Error
}

func (c Client) exchange(ctx context.Context, request object) (message, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", filepath.Join(c.State, "control.sock"))
	if err != nil {
		return message{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	if err := json.NewEncoder(conn).Encode(request); err != nil {
		return message{}, err
	}
	for decoder := json.NewDecoder(conn); ; {
		var next message
		if err := decoder.Decode(&next); err != nil || next.Method == "" {
			return next, err
		}
	}
}
