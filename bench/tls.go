package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"
)

// A certificate is one for loopback, in files that every server can read.
type certificate struct {
	file, keyFile string
	// clients trust it, and insist on TLS 1.3.
	clients *tls.Config
}

func newCertificate(directory string) (certificate, error) {
	c := certificate{
		file: filepath.Join(directory, "cert.pem"), keyFile: filepath.Join(directory, "key.pem"),
		clients: &tls.Config{RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS13},
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return c, err
	}
	template := &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(1, 0, 0)}
	signed, signError := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, keyError := x509.MarshalPKCS8PrivateKey(key)
	public := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed})
	c.clients.RootCAs.AppendCertsFromPEM(public)
	return c, errors.Join(signError, keyError, os.WriteFile(c.file, public, 0o600),
		os.WriteFile(c.keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
}

func (c certificate) serving(p product) product {
	p.tls = c.clients
	return p
}

func (c certificate) rackcache(r *run, flags ...string) product {
	return c.serving(r.rackcache(append(flags, "--tls-cert", c.file, "--tls-key", c.keyFile)...))
}

func (c certificate) bazelRemote(name string, flags ...string) product {
	return c.serving(bazelRemoteWith(name, append(flags, "--tls_cert_file", c.file, "--tls_key_file", c.keyFile)...))
}

func (c certificate) nginx() product {
	return c.serving(nginxListening(fmt.Sprintf(" ssl; ssl_protocols TLSv1.3; ssl_certificate %s; ssl_certificate_key %s", c.file, c.keyFile), webDAV))
}

// tlsRows time reads on connections that are open already, so no handshake is counted.
func (r *run) tlsRows(c certificate) (rows []row) {
	products := []product{c.rackcache(r), c.bazelRemote(bazelRemote.name, "--storage_mode", "uncompressed"), c.nginx()}
	for _, size := range readSizes {
		rows = append(rows, row{sized("TLS GET", size), readOnly, inFlight(size), []float64{1, 1}, alike(downloads(bazelHTTP, size), products...)})
	}
	return rows
}
