package server

import (
	"bytes"
	"context"
	"time"

	"github.com/valyala/fasthttp"

	"rackcache/frontends/auth"
	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/budget"
	"rackcache/origin"
)

// A Request is one exchange. It and its slices are reused after the response.
type Request struct {
	// HTTP is no context.Context to hand on, although it looks like one.
	HTTP *fasthttp.RequestCtx
	// Path is raw: neither decoded nor cleaned.
	Path []byte
	// Identity is the client.
	auth.Identity
	// Store is the client's, on a route that went through Serving.
	Store origin.BoundStore
	// Memory holds what the request has of the budget, until the response is written.
	Memory budget.Lease
	// Trace is told of each hit, miss and upload, until the handler returns.
	Trace activity.Trace

	server   *Server
	ctx      context.Context
	account  *budget.Account
	grant    auth.Grant
	author   origin.Author
	route    *mountedRoute
	body     Body
	download download
	bridged  bool                     // from HTTP/2
	logged   func(took time.Duration) // nil without an access log
}

type requestKey struct{}

// requestCloser keeps Close out of Request's methods.
type requestCloser Request

func (r *requestCloser) Close() error {
	if r.route != nil {
		r.route.meter.CountBytes(r.body.received, r.download.sent)
	}
	if took := r.Trace.End(r.body.received, r.download.sent); r.logged != nil {
		r.logged(took)
	}
	if r.download.release(); r.body.abandoned != nil {
		linger(r.body.abandoned)
	}
	r.Memory.Close()
	r.server.requests.Put((*Request)(r))
	return nil
}

func (r *Request) bind(store *origin.Store) {
	if store != nil {
		r.Store = store.Bind(r.ctx, origin.Caller{Tenant: r.Tenant, Login: r.Name, Permit: &r.grant, Author: r.author})
	}
}

// Context ends when the server gives up on the request or its connection. Over
// HTTP/1.1, a client that has left shows only as a failed read or write.
func (r *Request) Context() context.Context { return r.ctx }

// HasLogins reports whether the box has an auth file.
func (r *Request) HasLogins() bool { return r.server.options.Gate.HasFile() }

// TakesChunks reports whether the client can take a reply of unknown length. One of
// HTTP/1.0 cannot: it has no chunks, and could not tell a cut from the end.
func (r *Request) TakesChunks() bool { return r.bridged || r.HTTP.Request.Header.IsHTTP11() }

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
