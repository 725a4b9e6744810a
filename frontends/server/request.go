package server

import (
	"bytes"
	"context"

	"github.com/valyala/fasthttp"

	"rackcache/frontends/auth"
)

// A Request is one exchange. It and its slices are reused after the response.
type Request struct {
	// HTTP is no context.Context to hand on, although it looks like one.
	HTTP *fasthttp.RequestCtx
	// Path is raw: neither decoded nor cleaned.
	Path []byte
	// Identity is the client. Its Tenant goes to origin.Store.For.
	auth.Identity

	server   *Server
	route    *mountedRoute
	body     Body
	download download
	bridged  bool   // from HTTP/2
	logged   func() // nil without an access log
}

type requestKey struct{}

// requestCloser keeps Close out of Request's methods.
type requestCloser Request

func (r *requestCloser) Close() error {
	if r.route != nil {
		r.route.meter.CountBytes(r.body.received, r.download.sent)
	}
	if r.logged != nil {
		r.logged()
	}
	r.download.release()
	r.server.requests.Put((*Request)(r))
	return nil
}

// Context ends when the server gives up on its requests. A client that has left
// shows only as a failed read or write.
func (r *Request) Context() context.Context { return r.server.lifetime }

// BaseURL returns the scheme and host by which the client has reached us.
func (r *Request) BaseURL() string {
	host := string(r.HTTP.Host())
	if host == "" {
		host = r.HTTP.LocalAddr().String()
	}
	if r.server.tls != nil {
		return "https://" + host
	}
	return "http://" + host
}

// Header returns the first value of a request header.
func (r *Request) Header(name string) []byte { return r.HTTP.Request.Header.Peek(name) }

// IsRead reports whether the method is GET or HEAD.
func (r *Request) IsRead() bool { return r.HTTP.IsGet() || r.HTTP.IsHead() }

// Accepts reports whether a header such as Accept lists a value, other than with q=0.
func Accepts(header []byte, value string) bool {
	for item := range bytes.SplitSeq(header, []byte(",")) {
		name, parameter, _ := bytes.Cut(item, []byte(";"))
		if bytes.EqualFold(bytes.TrimSpace(name), []byte(value)) {
			quality, weighted := bytes.CutPrefix(bytes.TrimSpace(parameter), []byte("q="))
			return !weighted || len(bytes.Trim(quality, "0.")) > 0
		}
	}
	return false
}
