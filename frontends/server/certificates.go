package server

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"slices"
	"sync/atomic"
	"time"
)

// expiryNotice is how long before its end a certificate is warned of. Tools that renew
// certificates of 90 days do so at 30.
const expiryNotice = 14 * 24 * time.Hour

// TLSFiles name PEM files. Without a certificate, one is made and signed by itself.
type TLSFiles struct {
	Certificate, Key string
	// ClientCA, if set, makes a certificate from that authority a must for clients.
	ClientCA string
}

// Certificates are TLS settings that can be read again while connections stay open.
type Certificates struct {
	current atomic.Pointer[loadedTLS]
}

type loadedTLS struct {
	files  TLSFiles
	config *tls.Config
	// deciding are the certificates whose dates decide whether clients can connect: the
	// server's own chain, and of the clients' authorities the one that lasts longest.
	deciding []datedCertificate
}

type datedCertificate struct {
	*x509.Certificate
	path string
}

// LoadCertificates reads the files.
func LoadCertificates(files TLSFiles) (*Certificates, error) {
	c := new(Certificates)
	return c, c.Load(files)
}

// Reload reads the files again. On an error the old settings stay.
func (c *Certificates) Reload() error { return c.Load(c.current.Load().files) }

// Load is Reload from other files.
func (c *Certificates) Load(files TLSFiles) error {
	pair, err := c.keyPair(files)
	if err != nil {
		return err
	}
	loaded := &loadedTLS{files: files, config: &tls.Config{MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{pair}}}
	for _, encoded := range pair.Certificate {
		if parsed, err := x509.ParseCertificate(encoded); err == nil {
			loaded.deciding = append(loaded.deciding, datedCertificate{parsed, files.Certificate})
		}
	}
	if files.ClientCA != "" {
		authorities, err := ReadCertificates(files.ClientCA)
		if err != nil {
			return fmt.Errorf("load the clients' authorities: %w", err)
		}
		loaded.config.ClientAuth, loaded.config.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
		for _, authority := range authorities {
			loaded.config.ClientCAs.AddCert(authority)
		}
		last := slices.MaxFunc(authorities, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
		loaded.deciding = append(loaded.deciding, datedCertificate{last, files.ClientCA})
	}
	c.current.Store(loaded)
	return nil
}

func (c *Certificates) keyPair(files TLSFiles) (tls.Certificate, error) {
	if files.Certificate != "" {
		pair, err := tls.LoadX509KeyPair(files.Certificate, files.Key)
		if err != nil {
			err = fmt.Errorf("load the certificate %s with the key %s: %w", files.Certificate, files.Key, err)
		}
		return pair, err
	}
	if old := c.current.Load(); old != nil && old.files.Certificate == "" {
		return old.config.Certificates[0], nil
	}
	certificate, key, err := signSelf(nil)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(certificate, key)
}

// ReadCertificates returns those of a PEM file, which must hold at least one.
func ReadCertificates(path string) (certificates []*x509.Certificate, err error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if parsed, err := x509.ParseCertificate(block.Bytes); err == nil {
			certificates = append(certificates, parsed)
		}
	}
	if len(certificates) == 0 {
		return nil, fmt.Errorf("%s holds no certificate in PEM form", path)
	}
	return certificates, nil
}

// Expiry returns when the first certificate ends that clients depend on.
func (c *Certificates) Expiry() time.Time {
	return slices.MinFunc(c.current.Load().deciding, func(a, b datedCertificate) int { return a.NotAfter.Compare(b.NotAfter) }).NotAfter
}

// Warnings names the certificates that are not valid now, or soon will not be.
func (c *Certificates) Warnings() (warnings []string) {
	for _, certificate := range c.current.Load().deciding {
		name, end := fmt.Sprintf("the certificate %q in %s", certificate.Subject, certificate.path), certificate.NotAfter.Format(time.RFC3339)
		switch left := time.Until(certificate.NotAfter); {
		case left <= 0:
			warnings = append(warnings, fmt.Sprintf("%s expired at %s, so handshakes fail; renew it and reload", name, end))
		case time.Now().Before(certificate.NotBefore):
			warnings = append(warnings, fmt.Sprintf("%s is not valid before %s; check the clock", name, certificate.NotBefore.Format(time.RFC3339)))
		case left < expiryNotice:
			warnings = append(warnings, fmt.Sprintf("%s expires at %s; renew it and reload", name, end))
		}
	}
	return warnings
}

// config gives a client that offers several protocols the first of them here.
func (c *Certificates) config(protocols []string) *tls.Config {
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		config := c.current.Load().config.Clone()
		config.NextProtos = protocols
		return config, nil
	}}
}
