package driver

import (
	"context"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
)

// How long the calls in progress may go on once the server is told to stop.
const stopGrace = 20 * time.Second

// ListenUnix listens on unix:///PATH, or a plain path, in place of a dead server's socket.
func ListenUnix(endpoint string) (net.Listener, error) {
	socket := strings.TrimPrefix(endpoint, "unix://")
	if strings.Contains(socket, "://") {
		return nil, Misuse("the endpoint %q is not a Unix socket: write unix:///PATH", endpoint)
	}
	if info, err := os.Lstat(socket); err == nil && info.Mode().Type() == fs.ModeSocket {
		if live, err := net.Dial("unix", socket); err == nil {
			live.Close()
			return nil, fmt.Errorf("another server answers on %s: stop it first", socket)
		}
		if err := os.Remove(socket); err != nil {
			return nil, err
		}
	}
	return net.Listen("unix", socket)
}

// NewServer makes a server that logs each failure. It never logs a request: they hold secrets.
func NewServer(options ...grpc.ServerOption) *grpc.Server {
	logging := []grpc.ServerOption{grpc.ChainUnaryInterceptor(logCall), grpc.ChainStreamInterceptor(logStream)}
	return grpc.NewServer(append(logging, options...)...)
}

func logCall(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
	response, err := handler(ctx, request)
	logFailure(info.FullMethod, err)
	return response, err
}

func logStream(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	err := handler(server, stream)
	logFailure(info.FullMethod, err)
	return err
}

func logFailure(method string, err error) {
	if err != nil {
		failure := status.Convert(err)
		slog.Warn(path.Base(method), "code", failure.Code(), "error", failure.Message())
	}
}

// Serve answers calls until ctx ends.
func Serve(ctx context.Context, server *grpc.Server, listener net.Listener) error {
	slog.Info("listening", "address", listener.Addr())
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	defer time.AfterFunc(stopGrace, server.Stop).Stop()
	server.GracefulStop()
	return nil
}
