package controller

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"lunmap/csi/internal/certs"
	"lunmap/csi/internal/protocol"
)

const (
	probePeriod   = time.Second
	maxReplyBytes = 256 << 20 // for a list that is not paged
)

// A host is a connection whose calls fail at once while the other end is down. A sidecar has few
// workers, and if they all waited for one dead host, the others would get no calls.
type host struct {
	csi.ControllerClient
	csi.GroupControllerClient
	name string
	conn *grpc.ClientConn

	mutex  sync.Mutex
	uptime context.Context // ends, with the reason as its cause, when the host goes down
	goDown context.CancelCauseFunc
}

func dial(name, address string, store *certs.Store, timeout time.Duration) (*host, error) {
	retry := backoff.DefaultConfig
	retry.BaseDelay, retry.MaxDelay = probePeriod/10, probePeriod
	conn, err := grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(store.Credentials()),
		grpc.WithAuthority(name),
		grpc.WithNoProxy(),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: timeout}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: protocol.PingPeriod, Timeout: timeout}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReplyBytes)))
	h := &host{name: name, conn: conn}
	h.ControllerClient, h.GroupControllerClient = csi.NewControllerClient(h), csi.NewGroupControllerClient(h)
	h.uptime, h.goDown = context.WithCancelCause(context.Background())
	return h, err
}

func (h *host) watch(ctx context.Context, timeout time.Duration) {
	for tick := time.Tick(probePeriod); ; {
		probeCtx, cancel := context.WithTimeout(ctx, timeout)
		_, err := csi.NewIdentityClient(h.conn).Probe(probeCtx, &csi.ProbeRequest{})
		cancel()
		if ctx.Err() != nil {
			return
		}
		h.note(err)
		<-tick
	}
}

func (h *host) note(failure error) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	wasUp := h.uptime.Err() == nil
	if !wasUp {
		// Also if it is still down, so that the reason is the latest.
		h.uptime, h.goDown = context.WithCancelCause(context.Background())
	}
	if failure != nil {
		h.goDown(status.Errorf(codes.Unavailable, "the host %q is down: %s", h.name, status.Convert(failure).Message()))
	}
	if wasUp && failure != nil {
		slog.Warn("a host is down", "host", h.name, "error", status.Convert(failure).Message())
	} else if !wasUp && failure == nil {
		slog.Info("a host is up", "host", h.name)
	}
}

// whileUp runs call with a context that also ends when the host goes down.
func (h *host) whileUp(ctx context.Context, call func(context.Context) error) error {
	h.mutex.Lock()
	uptime := h.uptime
	h.mutex.Unlock()
	if uptime.Err() != nil {
		return context.Cause(uptime)
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(uptime, cancel)()
	err := call(ctx)
	switch {
	case status.Code(err) == codes.Canceled && uptime.Err() != nil:
		return context.Cause(uptime)
	case status.Code(err) == codes.Unavailable:
		return status.Errorf(codes.Unavailable, "the host %q: %s", h.name, status.Convert(err).Message())
	}
	return err
}

func (h *host) Invoke(ctx context.Context, method string, request, reply any, options ...grpc.CallOption) error {
	return h.whileUp(ctx, func(ctx context.Context) error { return h.conn.Invoke(ctx, method, request, reply, options...) })
}

// NewStream is to be used within whileUp.
func (h *host) NewStream(ctx context.Context, description *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	return h.conn.NewStream(ctx, description, method, options...)
}

type outcome[T any] struct {
	host  *host
	reply T
	err   error
}

// askAll asks the hosts side by side, and gives the outcomes in their order.
func askAll[T any](hosts []*host, ask func(*host) (T, error)) []outcome[T] {
	outcomes := make([]outcome[T], len(hosts))
	var group sync.WaitGroup
	for i, h := range hosts {
		group.Go(func() {
			reply, err := ask(h)
			outcomes[i] = outcome[T]{h, reply, err}
		})
	}
	group.Wait()
	return outcomes
}
