package server

import (
	"runtime/debug"
	"time"

	"github.com/valyala/fasthttp"
)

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
