package server

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"net"
	"os"
	"sync/atomic"
	"time"
)

// TLSFiles name PEM files. Without a certificate, one is made and signed by itself.
type TLSFiles struct {
	Certificate, Key string
	// ClientCA, if set, makes a certificate from that authority a must for clients.
	ClientCA string
}

// Certificates are TLS settings that can be read again while connections stay open.
type Certificates struct {
	files      TLSFiles
	selfSigned tls.Certificate
	current    atomic.Pointer[tls.Config]
}

// LoadCertificates reads the files.
func LoadCertificates(files TLSFiles) (c *Certificates, err error) {
	c = &Certificates{files: files}
	if files.Certificate == "" {
		if c.selfSigned, err = signSelf(); err != nil {
			return nil, err
		}
	}
	return c, c.Reload()
}

// Reload reads the files again. On an error the old settings stay.
func (c *Certificates) Reload() (err error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{c.selfSigned}}
	if c.files.Certificate != "" {
		if config.Certificates[0], err = tls.LoadX509KeyPair(c.files.Certificate, c.files.Key); err != nil {
			return fmt.Errorf("load the certificate %s with the key %s: %w", c.files.Certificate, c.files.Key, err)
		}
	}
	if c.files.ClientCA != "" {
		authorities, err := os.ReadFile(c.files.ClientCA)
		if err != nil {
			return err
		}
		config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
		if !config.ClientCAs.AppendCertsFromPEM(authorities) {
			return fmt.Errorf("%s holds no certificate in PEM form", c.files.ClientCA)
		}
	}
	c.current.Store(config)
	return nil
}

// config gives a client that offers several protocols the first of them here.
func (c *Certificates) config(protocols []string) *tls.Config {
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		config := c.current.Load().Clone()
		config.NextProtos = protocols
		return config, nil
	}}
}

func signSelf() (tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return tls.Certificate{}, err
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "rackcache"},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(10, 0, 0),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		DNSNames: []string{"localhost"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
	}
	if host, err := os.Hostname(); err == nil {
		template.DNSNames = append(template.DNSNames, host)
	}
	signed, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return tls.Certificate{Certificate: [][]byte{signed}, PrivateKey: key}, err
}
