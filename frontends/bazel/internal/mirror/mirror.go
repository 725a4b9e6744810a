// Package mirror owns the box's requests to the servers that clients name: which hosts and
// addresses may be reached, redirects, headers, the box's credentials and proxies. Such a
// request lends a client the box's place in the network, so each hop is checked anew.
// It knows nothing of the store.
package mirror

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"time"
)

const (
	maxRedirects = 10
	// These leave time for the next mirror within the minute that Bazel gives a call.
	dialTimeout, defaultSilence = 10 * time.Second, 30 * time.Second
	// nextAddressDelay is how long an address may take before the next is tried beside it (RFC 8305).
	nextAddressDelay = 250 * time.Millisecond
	maxAddresses     = 8

	maxHeaderBytes     = 64 << 10
	maxIdleConnections = 16
)

// A Network is how a Client reaches servers. The zero value is the machine's own way.
type Network struct {
	Resolve func(ctx context.Context, network, name string) ([]netip.Addr, error)
	Dial    func(ctx context.Context, network, address string) (net.Conn, error)
	Proxy   func(*http.Request) (*url.URL, error)
	TLS     *tls.Config
	// Silence is how long a server may send nothing.
	Silence time.Duration
}

// A Client downloads under one set of rules, and is safe for concurrent use. Its
// connections are its own, so none that other rules have allowed is used again.
type Client struct {
	allowed     allowList
	credentials Credentials
	network     Network
	// direct checks each address that it dials. A proxy is the operator's choice, and resolves names itself.
	direct, proxied *http.Transport
}

// NewClient returns a client that reaches only the allowed hosts.
func NewClient(allowed []Host, credentials Credentials, network Network) *Client {
	if network.Resolve == nil {
		network.Resolve = net.DefaultResolver.LookupNetIP
	}
	if network.Dial == nil {
		network.Dial = (&net.Dialer{Timeout: dialTimeout}).DialContext
	}
	if network.Proxy == nil {
		network.Proxy = http.ProxyFromEnvironment
	}
	network.Silence = cmp.Or(network.Silence, defaultSilence)
	c := &Client{allowed: slices.Clone(allowed), credentials: credentials, network: network}
	c.direct, c.proxied = c.newTransport(c.dialAllowed), c.newTransport(network.Dial)
	c.proxied.Proxy = network.Proxy
	return c
}

func (c *Client) newTransport(dial func(context.Context, string, string) (net.Conn, error)) *http.Transport {
	// HTTP/2 would buffer megabytes for each download, outside the budget.
	protocols := new(http.Protocols)
	protocols.SetHTTP1(true)
	return &http.Transport{
		DialContext: dial, Protocols: protocols, TLSClientConfig: c.network.TLS, TLSHandshakeTimeout: c.network.Silence,
		DisableCompression:     true, // A checksum is of the bytes as they are sent.
		MaxResponseHeaderBytes: maxHeaderBytes,
		MaxIdleConns:           maxIdleConnections, MaxIdleConnsPerHost: maxIdleConnections, IdleConnTimeout: defaultSilence,
	}
}

// CloseIdleConnections leaves the downloads that are under way.
func (c *Client) CloseIdleConnections() {
	c.direct.CloseIdleConnections()
	c.proxied.CloseIdleConnections()
}

// Check says why a URL would be refused without a look at the network, or returns nil.
func (c *Client) Check(raw string) *Error {
	u, err := url.Parse(raw)
	if err != nil {
		return errorf(Refused, "it is not a URL")
	}
	_, refusal := c.check(u)
	return refusal
}

func (c *Client) check(u *url.URL) (Host, *Error) {
	host, ok := hostOf(u)
	switch {
	case u.Scheme != "http" && u.Scheme != "https":
		return host, errorf(Refused, "the box downloads only over http and https")
	case !ok:
		return host, errorf(Refused, "the URL has no valid host")
	case !c.allowed.allowsHost(host):
		return host, errorf(Refused, "the host %v is not in the box's --asset-allow", host)
	}
	return host, nil
}

// A Body is a mirror's content. Its errors are io.EOF and *Error. It must be closed.
type Body struct {
	// Size is -1 if the server does not say.
	Size int64

	content io.ReadCloser
	ctx     context.Context
	cancel  context.CancelCauseFunc
	// watchdog runs only while the server is waited for, and not while the store is.
	watchdog *time.Timer
	silence  time.Duration
}

// Open asks for a URL with a client's headers. Its error is an *Error.
func (c *Client) Open(ctx context.Context, raw string, supplied http.Header) (*Body, error) {
	u, err := url.Parse(raw)
	if err != nil {
		return nil, c.Check(raw)
	}
	b := &Body{silence: c.network.Silence}
	b.ctx, b.cancel = context.WithCancelCause(ctx)
	b.watchdog = time.AfterFunc(b.silence, func() { b.cancel(errorf(TimedOut, "the server sent nothing for %v", b.silence)) })
	defer b.watchdog.Stop()
	if failure := c.follow(b, u, supplied); failure != nil {
		b.cancel(nil)
		return nil, failure
	}
	return b, nil
}

// follow gives the body the content at the end of a URL's redirects.
func (c *Client) follow(b *Body, u *url.URL, supplied http.Header) *Error {
	var previous Host
	for redirects := 0; ; redirects++ {
		host, failure := c.check(u)
		if redirects > 0 && !isSameServer(previous, host) {
			supplied = nil // For good: a later hop back would be to a path of the other host's choice.
		}
		var next *url.URL
		if failure == nil {
			next, failure = c.get(b, u, host, supplied)
		}
		switch {
		case failure != nil && redirects > 0: // The path of a redirect may be a secret too.
			return errorf(failure.Cause, "after a redirect to %s://%s, %v", u.Scheme, u.Host, failure)
		case next == nil:
			return failure
		case redirects == maxRedirects:
			return errorf(Refused, "it redirects more than %d times", maxRedirects)
		case u.Scheme == "https" && next.Scheme == "http":
			return errorf(Refused, "it redirects from https to http://%s", next.Host)
		}
		u, previous = next, host
	}
}

func isSameServer(from, to Host) bool {
	return from == to || from.name == to.name && from.port == httpPort && to.port == httpsPort
}

// get makes one request. It returns where that redirects to, or else fills in the body.
func (c *Client) get(b *Body, u *url.URL, host Host, supplied http.Header) (*url.URL, *Error) {
	request := (&http.Request{Method: "GET", URL: u, Header: c.headerFor(u, host, supplied)}).WithContext(b.ctx)
	transport := c.direct
	if proxy, err := c.network.Proxy(request); err != nil {
		return nil, errorf(Unreachable, "the box's proxy variables are not valid")
	} else if proxy != nil {
		transport = c.proxied
	}
	b.watchdog.Reset(b.silence)
	response, err := transport.RoundTrip(request)
	if err != nil {
		failure := errorOfTransfer(b.ctx, err)
		if transport == c.proxied {
			failure = errorf(failure.Cause, "through the box's proxy: %v", failure)
		}
		return nil, failure
	}
	status := response.StatusCode
	if status == http.StatusOK || status == http.StatusPartialContent && request.Header.Get("Range") != "" {
		b.content, b.Size = response.Body, response.ContentLength
		return nil, nil
	}
	_ = response.Body.Close()
	switch status {
	case http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		next, err := response.Location()
		if err != nil {
			return nil, errorf(Missing, "the server answered %d without a valid Location", status)
		}
		return next, nil
	}
	failure := errorOfStatus(status)
	if failure.Cause == Denied && request.Header.Get("Authorization") == "" && c.credentials.authorization(host, false) != "" {
		failure.Text += "; the box's credentials for this host are only for https"
	}
	return nil, failure
}

// reservedHeaders would choose another server or change the framing, and so are not the client's to set.
var reservedHeaders = []string{
	"Host", "Connection", "Keep-Alive", "Upgrade", "Te", "Trailer", "Transfer-Encoding", "Content-Length", "Expect",
	"Proxy-Authorization", "Proxy-Connection",
}

func (c *Client) headerFor(u *url.URL, host Host, supplied http.Header) http.Header {
	header := http.Header{"User-Agent": {"rackcache"}, "Accept": {"*/*"}}
	if password, _ := u.User.Password(); u.User != nil {
		header.Set("Authorization", basic(u.User.Username(), password))
	} else if own := c.credentials.authorization(host, u.Scheme == "http"); own != "" {
		header.Set("Authorization", own)
	}
	for name, values := range supplied {
		if name = http.CanonicalHeaderKey(name); !slices.Contains(reservedHeaders, name) {
			header[name] = values
		}
	}
	header.Set("Accept-Encoding", "identity")
	return header
}

// Read implements io.Reader.
func (b *Body) Read(p []byte) (int, error) {
	b.watchdog.Reset(b.silence)
	n, err := b.content.Read(p)
	b.watchdog.Stop()
	// A body without a length ends when its connection does, which a cancellation causes too.
	if err != nil && (!errors.Is(err, io.EOF) || b.ctx.Err() != nil) {
		return n, errorOfTransfer(b.ctx, err)
	}
	return n, err
}

// Close ends the request.
func (b *Body) Close() {
	_ = b.content.Close()
	b.cancel(nil)
}
