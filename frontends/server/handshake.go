package server

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/internal/activity"
)

// NeedsTLS is the answer to a client that speaks plain HTTP to a port with TLS.
const NeedsTLS = "this port takes only TLS; use https:// or grpcs://"

// handshakeFailures count by cause. A client that leaves without a byte, as a load
// balancer's probe does, has not tried a handshake.
type handshakeFailures struct{ notTLS, clientCertificate, refusedByClient, timeout, other *metrics.Counter }

func newHandshakeFailures(set *metrics.Set) *handshakeFailures {
	const name = "rackcache_tls_handshake_failures_total"
	Describe(set, Counter, name, "TLS handshakes that failed, by their cause.")
	counter := func(cause string) *metrics.Counter {
		return set.GetOrCreateCounter(fmt.Sprintf("%s{cause=%q}", name, cause))
	}
	return &handshakeFailures{counter("not_tls"), counter("client_certificate"), counter("refused_by_client"), counter("timeout"), counter("other")}
}

func (f *handshakeFailures) of(err error) *metrics.Counter {
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	_, unverified := errors.AsType[*tls.CertificateVerificationError](err)
	// crypto/tls has no type for a missing certificate, nor for a client's alert.
	switch alert, _ := errors.AsType[*net.OpError](err); {
	case notTLS:
		return f.notTLS
	case unverified, strings.Contains(err.Error(), "didn't provide a certificate"):
		return f.clientCertificate
	case alert != nil && alert.Op == "remote error":
		return f.refusedByClient
	case errors.Is(err, os.ErrDeadlineExceeded):
		return f.timeout
	}
	return f.other
}

// certificateName can be no login's name, as those have no colon.
func certificateName(c *x509.Certificate) string {
	names := slices.Concat([]string{c.Subject.CommonName}, c.DNSNames, c.EmailAddresses)
	for _, uri := range c.URIs {
		names = append(names, uri.String())
	}
	return "cert:" + activity.Name(cmp.Or(append(names, c.SerialNumber.Text(16))...))
}

func (s *Server) handshake(socket *net.TCPConn) (*tls.Conn, error) {
	if _, err := peek(socket, 1, func([]byte) bool { return true }); err != nil {
		return nil, err
	}
	secure := tls.Server(socket, s.tls)
	err := secure.HandshakeContext(s.lifetime)
	if err == nil {
		return secure, nil
	}
	counter := s.failures.of(err)
	counter.Inc()
	if s.options.AccessLog {
		s.options.Logger.Info("a TLS handshake failed", "client", s.options.Budget.Account(socket).Peer, "error", err)
	}
	if counter == s.failures.notTLS {
		_, _ = fmt.Fprintf(socket, "HTTP/1.0 400 Bad Request\r\nContent-Type: text/plain\r\nContent-Length: %d\r\n\r\n%s\n", len(NeedsTLS)+1, NeedsTLS)
	}
	// Closing on unread bytes would send a reset, which destroys that answer, or the alert.
	if socket.CloseWrite() == nil && socket.SetReadDeadline(time.Now().Add(time.Second)) == nil {
		_, _ = io.Copy(io.Discard, socket)
	}
	return nil, err
}
