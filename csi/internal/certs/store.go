package certs

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"
)

const expiryWarning = 30 * 24 * time.Hour

// Store is a role's folder of certificates. It is read again for every connection.
type Store struct {
	dir  string
	use  x509.ExtKeyUsage
	name string
	last atomic.Pointer[tls.Config]
}

// OpenHost opens a folder that `certs --host` made.
func OpenHost(dir string) (*Store, error) { return open(dir, x509.ExtKeyUsageServerAuth) }

// OpenClient opens a folder that `certs --client` made.
func OpenClient(dir string) (*Store, error) { return open(dir, x509.ExtKeyUsageClientAuth) }

func open(dir string, use x509.ExtKeyUsage) (*Store, error) {
	store := &Store{dir: dir, use: use}
	config, err := store.read()
	if err != nil {
		return nil, fmt.Errorf("cannot use the certificates in %s: %w: see 'lunmap-csi certs --help'", dir, err)
	}
	store.name = config.Certificates[0].Leaf.Subject.CommonName
	store.last.Store(config)
	return store, nil
}

// Name is whom the certificate was made for. A renewal cannot change it.
func (s *Store) Name() string { return s.name }

func (s *Store) read() (*tls.Config, error) {
	pair, err := tls.LoadX509KeyPair(filepath.Join(s.dir, certificateFile), filepath.Join(s.dir, keyFile))
	if err != nil {
		return nil, err
	}
	if !slices.Contains(pair.Leaf.ExtKeyUsage, s.use) {
		return nil, fmt.Errorf("%s is for the other end of the connection", certificateFile)
	}
	if name := pair.Leaf.Subject.CommonName; s.name != "" && name != s.name {
		return nil, fmt.Errorf("%s is now for %q, not %q", certificateFile, name, s.name)
	}
	if time.Until(pair.Leaf.NotAfter) < expiryWarning {
		slog.Warn("renew the certificate with 'lunmap-csi certs'", "folder", s.dir, "expiry", pair.Leaf.NotAfter)
	}

	trusted, err := os.ReadFile(filepath.Join(s.dir, authorityFile))
	if err != nil {
		return nil, err
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(trusted) {
		return nil, fmt.Errorf("%s holds no certificate", authorityFile)
	}
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{pair},
		RootCAs:                authorities,
		ClientCAs:              authorities,
		ClientAuth:             tls.RequireAndVerifyClientCert,
		SessionTicketsDisabled: true,
	}, nil
}

// While the files are being replaced they do not match, and the former ones go on serving.
func (s *Store) current() credentials.TransportCredentials {
	if config, err := s.read(); err != nil {
		slog.Warn("keeping the former certificates", "folder", s.dir, "error", err)
	} else {
		s.last.Store(config)
	}
	return credentials.NewTLS(s.last.Load())
}

// Credentials are for mutual TLS, at either end.
func (s *Store) Credentials() credentials.TransportCredentials {
	return reloading{credentials.NewTLS(s.last.Load()), s}
}

type reloading struct {
	credentials.TransportCredentials
	store *Store
}

func (r reloading) Clone() credentials.TransportCredentials { return r }

func (r reloading) ClientHandshake(ctx context.Context, authority string, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return r.store.current().ClientHandshake(ctx, authority, conn)
}

func (r reloading) ServerHandshake(conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	secured, info, err := r.store.current().ServerHandshake(conn)
	if err != nil {
		slog.Warn("refused a connection", "from", conn.RemoteAddr(), "error", err)
	}
	return secured, info, err
}

// PeerName is the name in the caller's verified certificate, or "" if there is none.
func PeerName(ctx context.Context) string {
	caller, isKnown := peer.FromContext(ctx)
	if !isKnown {
		return ""
	}
	info, isTLS := caller.AuthInfo.(credentials.TLSInfo)
	if !isTLS || len(info.State.VerifiedChains) == 0 {
		return ""
	}
	return info.State.VerifiedChains[0][0].Subject.CommonName
}
