package flagtype

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"syscall"
)

// ClientTLS is the flags of a command that talks to a box. Their names differ from the
// server's, as both may take their variables from one environment.
type ClientTLS struct {
	CACert     string `name:"ca-cert" placeholder:"FILE" help:"Trust the PEM certificates in this file, such as that of --tls-self, and no others."`
	ClientCert string `placeholder:"FILE" help:"Show this PEM certificate to a box that has --tls-client-ca."`
	ClientKey  string `placeholder:"FILE" help:"That certificate's PEM key. Default: in the same file."`
	Insecure   bool   `help:"Accept any certificate."`
}

// Config reads the files.
func (f *ClientTLS) Config() (*tls.Config, error) {
	config := &tls.Config{InsecureSkipVerify: f.Insecure}
	if f.CACert != "" {
		text, err := os.ReadFile(f.CACert)
		if err != nil {
			return nil, fmt.Errorf("--ca-cert: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(text) {
			return nil, fmt.Errorf("--ca-cert: %s holds no certificate in PEM form", f.CACert)
		}
	}
	if f.ClientCert == "" && f.ClientKey != "" {
		return nil, errors.New("--client-key needs --client-cert")
	}
	if f.ClientCert != "" {
		pair, err := tls.LoadX509KeyPair(f.ClientCert, cmp.Or(f.ClientKey, f.ClientCert))
		if err != nil && f.ClientKey == "" && !errors.Is(err, os.ErrNotExist) {
			return nil, fmt.Errorf("load --client-cert: %w; if its key is in another file, give --client-key", err)
		} else if err != nil {
			return nil, fmt.Errorf("load --client-cert with --client-key: %w", err)
		}
		// Go would hold back one from another authority, and the box would say that none came.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	}
	return config, nil
}

// WithAdvice adds what to do next to the error of a request, if it knows the cause.
func WithAdvice(err error) error {
	if next := advice(err); next != "" {
		return fmt.Errorf("%w; %s", err, next)
	}
	return err
}

func advice(err error) string {
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	_, unknown := errors.AsType[x509.UnknownAuthorityError](err)
	_, misnamed := errors.AsType[x509.HostnameError](err)
	_, invalid := errors.AsType[x509.CertificateInvalidError](err)
	// crypto/tls has no type for the other side's alert.
	switch text := err.Error(); {
	case errors.Is(err, syscall.ECONNREFUSED):
		return "start the box, or give its address with --url"
	case notTLS, errors.Is(err, http.ErrSchemeMismatch):
		return "the box does not use TLS; use http://"
	case unknown:
		return "give the certificate of the box or of its authority with --ca-cert"
	case misnamed:
		return "use a name that the certificate has"
	case invalid:
		return "renew the box's certificate, or check this machine's clock"
	case strings.Contains(text, "remote error: tls: certificate required"):
		return "the box wants a client certificate; give --client-cert and --client-key"
	case strings.Contains(text, "remote error: tls:") && strings.Contains(text, "certificate"):
		return "the box refuses this --client-cert; it must be valid, and from the box's --tls-client-ca"
	}
	return ""
}
