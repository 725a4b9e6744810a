package server

import (
	"bytes"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/valyala/fasthttp"
)

// A Route sends some paths to a handler. Paths are matched raw, as the client
// sent them, without the query.
type Route struct {
	// Frontend labels the route's metrics.
	Frontend string

	// Exactly one of these three is set. A route with Path or Prefix wins over
	// any with Match; among equals, the first mounted wins.
	Path   string
	Prefix string
	Match  func(path []byte) bool

	Rule Rule
	// Refuse, if set, words in the protocol's own form a refusal that comes
	// before Handle.
	Refuse func(r *Request, status int, message string)

	// MaxBodyBytes bounds the request body. Zero is for a route that reads none.
	MaxBodyBytes int64
	Handle       func(*Request)
	// Purge, if set, removes the entry that a GET of the request's path would read.
	Purge func(*Request) error
}

// Below returns a route twice: for a fixed prefix, which wins over all that
// merely match, and for that prefix behind any path that a client's base URL has.
func Below(prefix string, route Route) []Route {
	fixed, anywhere, marker := route, route, []byte(prefix)
	fixed.Prefix, anywhere.Match = prefix, func(path []byte) bool { return bytes.Contains(path, marker) }
	return []Route{fixed, anywhere}
}

// After returns what follows the prefix that was given to Below.
func (r *Request) After(prefix string) []byte {
	_, rest, _ := bytes.Cut(r.Path, []byte(prefix))
	return rest
}

// ReadOnly returns a handler that refuses all methods but GET and HEAD.
func ReadOnly(handle func(*Request)) func(*Request) {
	return func(r *Request) {
		if r.IsRead() {
			handle(r)
		} else {
			r.FailMethod("GET,HEAD")
		}
	}
}

type mountedRoute struct {
	Route
	meter *Meter
}

func (r *mountedRoute) matches(path []byte) bool {
	switch {
	case r.Match != nil:
		return r.Match(path)
	case r.Prefix != "":
		return strings.HasPrefix(string(path[:min(len(path), len(r.Prefix))]), r.Prefix)
	}
	return string(path) == r.Path
}

// A routeTable is never changed once it is published.
type routeTable struct {
	fixed, matched []*mountedRoute
	ready          bool
}

func (t *routeTable) find(path []byte) *mountedRoute {
	for _, routes := range [...][]*mountedRoute{t.fixed, t.matched} {
		for _, route := range routes {
			if route.matches(path) {
				return route
			}
		}
	}
	return nil
}

// Mount adds routes, also while the server runs.
func (s *Server) Mount(routes ...Route) {
	s.changeRoutes(func(t *routeTable) {
		for _, route := range routes {
			if route.Rule == 0 {
				panic("server: a route of " + route.Frontend + " has no rule for access")
			}
			mounted := &mountedRoute{route, NewMeter(s.options.Metrics, route.Frontend)}
			if route.Match == nil {
				t.fixed = append(slices.Clip(t.fixed), mounted)
			} else {
				t.matched = append(slices.Clip(t.matched), mounted)
			}
		}
	})
}

// Ready says that all routes are mounted, so any other path is a 404.
func (s *Server) Ready() { s.changeRoutes(func(t *routeTable) { t.ready = true }) }

func (s *Server) changeRoutes(change func(*routeTable)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	table := *s.routes.Load()
	change(&table)
	s.routes.Store(&table)
}

func (s *Server) begin(ctx *fasthttp.RequestCtx) (r *Request, admitted bool) {
	r, _ = s.requests.Get().(*Request)
	if r == nil {
		r = new(Request)
	}
	table := s.routes.Load()
	*r = Request{HTTP: ctx, Path: ctx.URI().PathOriginal(), server: s}
	r.route = table.find(r.Path)
	var credentials [][]byte
	if s.options.Gate.HasFile() {
		credentials = ctx.Request.Header.PeekAll("Authorization")
	}
	r.Identity = s.options.Gate.Identify(credentials)
	r.body = Body{request: r, declared: declaredLength(ctx)}
	if r.route != nil {
		r.body.limit = r.route.MaxBodyBytes
	}
	switch {
	case r.route == nil && !table.ready:
		r.HTTP.Response.Header.Set("Retry-After", "1")
		r.Fail(fasthttp.StatusServiceUnavailable, "the cache is starting")
	case r.route == nil:
		r.Fail(fasthttp.StatusNotFound, "no such route")
	case !r.Authorize(r.neededRole()):
	case r.body.declared > r.route.MaxBodyBytes && r.route.MaxBodyBytes > 0:
		r.refuse(fasthttp.StatusRequestEntityTooLarge, r.body.tooLarge().Error())
	default:
		return r, true
	}
	return r, false
}

// expect spares a client that asks first from sending a body in vain.
func (s *Server) expect(ctx *fasthttp.RequestCtx) int {
	r, admitted := s.begin(ctx)
	defer s.requests.Put(r)
	// A refusal under 200 is all in its body, which is sent only after the request's.
	if admitted || ctx.Response.StatusCode() == fasthttp.StatusOK {
		ctx.Response.Reset()
		return fasthttp.StatusContinue
	}
	return ctx.Response.StatusCode()
}

func (s *Server) serve(ctx *fasthttp.RequestCtx) { s.answer(s.begin(ctx)) }

func (s *Server) answer(r *Request, admitted bool) {
	ctx := r.HTTP
	// fasthttp closes user values once the response is written.
	ctx.SetUserValue(requestKey{}, (*requestCloser)(r))
	if s.options.AccessLog {
		defer r.prepareLog(time.Now(), string(r.Path))
	}
	if admitted {
		s.handle(r)
	}
	r.body.drain()
	if r.route != nil {
		r.route.meter.countRequest(ctx.Method(), ctx.Response.StatusCode())
	}
}

// prepareLog copies what is gone by the time that the response has been sent.
func (r *Request) prepareLog(began time.Time, path string) {
	client, method, status := r.HTTP.RemoteAddr(), string(r.HTTP.Method()), r.HTTP.Response.StatusCode()
	r.logged = func() {
		r.server.options.Logger.Info("request", "client", client, "login", r.Name, "method", method, "path", path,
			"status", status, "received", r.body.received, "sent", r.download.sent, "took", time.Since(began))
	}
}

func (s *Server) handle(r *Request) {
	defer func() {
		if fault := recover(); fault != nil {
			s.options.Logger.Error("a handler panicked; this is a bug", "panic", fault, "stack", string(debug.Stack()))
			r.HTTP.Response.Reset()
			r.HTTP.SetConnectionClose()
			r.Fail(fasthttp.StatusInternalServerError, "internal error")
		}
	}()
	r.route.Handle(r)
}
