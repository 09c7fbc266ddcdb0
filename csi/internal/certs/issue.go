// Package certs makes and loads the certificates by which controllers and hosts know each other.
//
// A name is all that a certificate says: addresses may change without a new one.
package certs

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"lunmap/csi/internal/driver"
	"lunmap/csi/internal/protocol"
)

// The files of a role's folder are named as in a Kubernetes TLS secret.
const (
	authorityFile    = "ca.crt"
	authorityKeyFile = "ca.key"
	certificateFile  = "tls.crt"
	keyFile          = "tls.key"
)

const (
	authorityDays = 30 * 365
	clockSkew     = 24 * time.Hour
)

// Main is `lunmap-csi certs`.
func Main(_ context.Context, args []string) error {
	var hosts, clients driver.List
	flags := flag.NewFlagSet("certs", flag.ContinueOnError)
	dir := flags.String("dir", "", "the `FOLDER` of the certificate authority, which is made if there is none")
	flags.Var(&hosts, "host", "make or renew FOLDER/host-`NAME` for a storage host; may be repeated")
	flags.Var(&clients, "client", "make or renew FOLDER/client-`NAME` for a cluster's controller; may be repeated")
	days := flags.Int("days", 5*365, "they are valid for `N` days")
	if err := driver.ParseFlags(flags, args, "dir"); err != nil {
		return err
	}
	if *days < 1 || *days > authorityDays {
		return driver.Misuse("--days must be from 1 to %d", authorityDays)
	}
	for _, name := range append(hosts, clients...) {
		if err := protocol.CheckPeerName(name); err != nil {
			return driver.Misuse("%v", err)
		}
	}

	authority, err := openAuthority(*dir)
	if err != nil {
		return err
	}
	for _, name := range hosts {
		if err := issue(authority, filepath.Join(*dir, "host-"+name), name, x509.ExtKeyUsageServerAuth, *days); err != nil {
			return err
		}
	}
	for _, name := range clients {
		if err := issue(authority, filepath.Join(*dir, "client-"+name), name, x509.ExtKeyUsageClientAuth, *days); err != nil {
			return err
		}
	}
	return nil
}

func isMissing(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// Half an authority is never replaced: every host that trusts it would be cut off.
func openAuthority(dir string) (*tls.Certificate, error) {
	certificatePath, keyPath := filepath.Join(dir, authorityFile), filepath.Join(dir, authorityKeyFile)
	if isMissing(certificatePath) && isMissing(keyPath) {
		template := newTemplate("lunmap-csi authority", authorityDays)
		template.IsCA, template.MaxPathLenZero, template.KeyUsage = true, true, x509.KeyUsageCertSign
		if err := writePair(template, nil, certificatePath, keyPath); err != nil {
			return nil, err
		}
	}
	authority, err := tls.LoadX509KeyPair(certificatePath, keyPath)
	if err != nil {
		return nil, fmt.Errorf("cannot use the authority in %s: %w: restore its files, or name a new folder", dir, err)
	}
	return &authority, nil
}

func newTemplate(name string, days int) *x509.Certificate {
	return &x509.Certificate{
		Subject:               pkix.Name{CommonName: name},
		NotBefore:             time.Now().Add(-clockSkew),
		NotAfter:              time.Now().AddDate(0, 0, days),
		KeyUsage:              x509.KeyUsageDigitalSignature,
		BasicConstraintsValid: true,
	}
}

// Each certificate has one use, so that a host cannot pass for a controller.
func issue(authority *tls.Certificate, dir, name string, use x509.ExtKeyUsage, days int) error {
	template := newTemplate(name, days)
	template.DNSNames, template.ExtKeyUsage = []string{name}, []x509.ExtKeyUsage{use}
	if err := writePair(template, authority, filepath.Join(dir, certificateFile), filepath.Join(dir, keyFile)); err != nil {
		return err
	}
	if err := writePEM(filepath.Join(dir, authorityFile), "CERTIFICATE", authority.Leaf.Raw); err != nil {
		return err
	}
	fmt.Printf("%s is valid until %s\n", dir, template.NotAfter.Format(time.DateOnly))
	return nil
}

// Without a signer, the certificate signs itself.
func writePair(template *x509.Certificate, signer *tls.Certificate, certificatePath, keyPath string) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	if signer == nil {
		signer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, signer.Leaf, key.Public(), signer.PrivateKey)
	if err != nil {
		return err
	}
	encodedKey, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	if err := writePEM(keyPath, "PRIVATE KEY", encodedKey); err != nil {
		return err
	}
	return writePEM(certificatePath, "CERTIFICATE", certificate)
}

// writePEM replaces a file at once, with one that only its owner can read.
func writePEM(path, kind string, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(filepath.Dir(path), ".new-")
	if err != nil {
		return err
	}
	err = errors.Join(pem.Encode(file, &pem.Block{Type: kind, Bytes: content}), file.Sync(), file.Close())
	if err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return nil
}
