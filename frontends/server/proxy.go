package server

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/pires/go-proxyproto"
)

// Proxies are the networks whose word about a client is believed.
type Proxies struct{ networks []netip.Prefix }

// TrustProxies returns the proxies in those networks. A nil *Proxies trusts nobody.
func TrustProxies(networks ...netip.Prefix) *Proxies { return &Proxies{networks} }

func (p *Proxies) trust(peer netip.Addr) bool {
	return p != nil && slices.ContainsFunc(p.networks, func(network netip.Prefix) bool { return network.Contains(peer.Unmap().WithZone("")) })
}

// ClientOf returns the address of the client behind a peer, given the values of
// X-Forwarded-For. Each proxy appends its own peer, so the list is read from the end, and
// all before the first address that is not trusted is the client's own invention.
func (p *Proxies) ClientOf(peer netip.AddrPort, forwardedFor []string) string {
	client, text := peer.Addr(), peer.String()
	for _, hop := range slices.Backward(strings.Split(strings.Join(forwardedFor, ","), ",")) {
		next, err := netip.ParseAddr(strings.TrimSpace(hop))
		if withPort, portError := netip.ParseAddrPort(strings.TrimSpace(hop)); portError == nil {
			next, err = withPort.Addr(), nil
		}
		if err != nil || !p.trust(client) {
			break
		}
		client, text = next, next.WithZone("").String()
	}
	return text
}

var (
	// A forwarded value that has any other form is ignored, as it ends up in URLs and shell lines.
	schemeForm = regexp.MustCompile(`^(https?|HTTPS?|Https?)$`)
	hostForm   = regexp.MustCompile(`^([\w.-]+|\[[0-9a-fA-F:.]+\])(:\d{1,5})?$`)
	prefixForm = regexp.MustCompile(`^(/[\w.~%-]+)*/?$`)
)

// forwarded returns what the nearest proxy has put in a header, or else the fallback.
func (r *Request) forwarded(name string, form *regexp.Regexp, fallback string) string {
	values := r.HTTP.Request.Header.PeekAll(name)
	if len(values) == 0 || !r.server.options.Proxies.trust(r.account.Peer.Addr()) {
		return fallback
	}
	last := values[len(values)-1]
	if last = bytes.TrimSpace(last[bytes.LastIndexByte(last, ',')+1:]); form.Match(last) {
		return string(last)
	}
	return fallback
}

// BaseURL returns the URL by which the client has reached us, without a final slash.
func (r *Request) BaseURL() string {
	scheme, host := "http", string(r.HTTP.Host())
	if r.server.tls != nil {
		scheme = "https"
	}
	if host == "" {
		host = r.HTTP.LocalAddr().String()
	}
	return strings.ToLower(r.forwarded("X-Forwarded-Proto", schemeForm, scheme)) + "://" +
		r.forwarded("X-Forwarded-Host", hostForm, host) + strings.TrimSuffix(r.forwarded("X-Forwarded-Prefix", prefixForm, ""), "/")
}

func (r *Request) forwardedFor() (values []string) {
	for _, value := range r.HTTP.Request.Header.PeekAll("X-Forwarded-For") {
		values = append(values, string(value))
	}
	return values
}

func (r *Request) clientAddress() string {
	return r.server.options.Proxies.ClientOf(r.account.Peer, r.forwardedFor())
}

// The PROXY protocol has a header of text, which is one line, and a binary one, whose
// fixed part ends with the length of the rest.
const (
	maxProxyLineBytes = 107
	fixedProxyBytes   = 16
	// maxProxyBytes leave room for the extensions that load balancers add.
	maxProxyBytes = 4 << 10
)

var (
	proxyLineStart   = []byte("PROXY ")
	errBadProxyStart = errors.New("the PROXY header is too long or cut off")
)

// proxyHeaderBytes returns the length of the PROXY header that a connection starts with,
// or 0 if it has none. It is not known until enough has arrived.
func proxyHeaderBytes(start []byte) (length int, known bool) {
	switch {
	case bytes.HasPrefix(start, proxyLineStart):
		if end := bytes.IndexByte(start, '\n'); end >= 0 {
			return end + 1, true
		}
		return len(start), len(start) >= maxProxyLineBytes
	case bytes.HasPrefix(start, proxyproto.SIGV2):
		if len(start) < fixedProxyBytes {
			return 0, false
		}
		return fixedProxyBytes + int(binary.BigEndian.Uint16(start[fixedProxyBytes-2:])), true
	}
	return 0, !bytes.HasPrefix(proxyLineStart, start) && !bytes.HasPrefix(proxyproto.SIGV2, start)
}

// readProxyHeader consumes a PROXY header, if there is one, and returns the client that it
// names, or else the peer. The library's own connection would read past the header, and
// hide the socket behind a wrapper.
func readProxyHeader(socket *net.TCPConn, peer netip.AddrPort) (netip.AddrPort, error) {
	start, err := peek(socket, maxProxyLineBytes, func(start []byte) bool {
		_, known := proxyHeaderBytes(start)
		return known
	})
	length, _ := proxyHeaderBytes(start)
	if err != nil || length == 0 {
		return peer, err
	}
	text := make([]byte, min(length, maxProxyBytes))
	if _, err := io.ReadFull(socket, text); err != nil || length > maxProxyBytes {
		return peer, errBadProxyStart
	}
	header, err := proxyproto.Read(bufio.NewReader(bytes.NewReader(text)))
	if err != nil {
		return peer, err
	}
	if source, _, isTCP := header.TCPAddrs(); isTCP && header.Command.IsProxy() {
		return netip.AddrPortFrom(source.AddrPort().Addr().Unmap(), source.AddrPort().Port()), nil
	}
	return peer, nil // A health check, which the proxy makes for itself.
}
