package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/valyala/fasthttp"

	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/pagecache"
)

func (s *Server) serve(exchange *fasthttp.RequestCtx) {
	account := s.options.Budget.Account(exchange.Conn())
	r := s.begin(account.Context(), exchange, account, exchange.Time())
	if r.admit() {
		r.handle(r.route.Handle)
	}
	r.body.drain()
	r.chooseSender()
	if s.options.Budget.Full() || s.closing.Load() {
		exchange.SetConnectionClose() // Those who wait get their turn, and a stop surprises nobody.
	}
	r.finish()
}

// expect spares a client that asks first from sending a body in vain.
func (s *Server) expect(exchange *fasthttp.RequestCtx) int {
	account := s.options.Budget.Account(exchange.Conn())
	r := s.begin(account.Context(), exchange, account, time.Now())
	// A refusal under 200 is all in its body, which is sent only after the request's.
	if r.admit() && r.hasRoom() || exchange.Response.StatusCode() == fasthttp.StatusOK {
		exchange.Response.Reset()
		account.EndRequest()
		r.Memory.Close()
		s.requests.Put(r)
		return fasthttp.StatusContinue
	}
	r.body.abandon() // The client need not have waited.
	r.finish()
	return exchange.Response.StatusCode()
}

// begin finds a request's route, client and store. finish must follow.
func (s *Server) begin(ctx context.Context, exchange *fasthttp.RequestCtx, account *budget.Account, at time.Time) *Request {
	r, _ := s.requests.Get().(*Request)
	if r == nil {
		r = new(Request)
	}
	account.BeginRequest()
	*r = Request{HTTP: exchange, Path: exchange.URI().PathOriginal(), Memory: account.NewLease(), server: s, ctx: ctx, account: account}
	r.Trace.Begin(at, s.options.AccessLog)
	var credentials [][]byte
	if s.options.Gate.HasFile() {
		credentials = exchange.Request.Header.PeekAll("Authorization")
	}
	r.grant = s.options.Gate.Admit(ctx, credentials)
	r.Identity, r.body = r.grant.Identity, Body{request: r, declared: declaredLength(exchange)}
	return r
}

// admit reports whether the request may go to its handler, and otherwise answers it.
func (r *Request) admit() bool {
	table := r.server.routes.Load()
	switch r.route = table.find(r.Path); {
	case r.route == nil && !table.ready:
		r.HTTP.Response.Header.Set("Retry-After", "1")
		r.Fail(fasthttp.StatusServiceUnavailable, "the cache is starting")
		return false
	case r.route == nil:
		r.Fail(fasthttp.StatusNotFound, cmp.Or(r.server.options.NoRouteMessage, "no such route"))
		return false
	}
	r.beginTrace()
	r.bind(r.route.store)
	err := r.grant.May(r.neededRole())
	if err != nil && r.route.Rule == Admins && !r.HasLogins() {
		err = errNoAdmins
	}
	if err == nil && r.route.MaxBodyBytes != 0 {
		err = r.admitBody()
	}
	if err != nil {
		r.Refuse(err)
	}
	return err == nil
}

var errNoAdmins = failure.Unauthenticated.Errorf("only an admin may do this, and a box without an auth file has none; " +
	"make one with: rackcache token add NAME --role admin --auth-file FILE, set auth-file to that file, and reload the box")

var errPartialPut = fmt.Errorf("%w Content-Range: a PUT stores the whole value, so it cannot be resumed; send all of it", failure.ErrInvalid)

func (r *Request) admitBody() error {
	b := &r.body
	if b.limit = r.route.maxBodyBytes(); b.declared > b.limit {
		return b.tooLarge()
	}
	if r.HTTP.IsPut() {
		// curl -C - names a range that is the whole value.
		if part := r.Header("Content-Range"); part != nil && string(part) != fmt.Sprintf("bytes 0-%d/%d", b.declared-1, b.declared) {
			return errPartialPut
		}
	}
	if b.declared > prefetchedBytes || b.declared == pagecache.UnknownSize {
		return r.Memory.Acquire(r.ctx, transferBytes)
	}
	return nil
}

// hasRoom reports whether the store would take an upload, and otherwise refuses it.
func (r *Request) hasRoom() bool {
	if r.route.store == nil || !r.HTTP.IsPut() && !r.HTTP.IsPatch() {
		return true
	}
	probe := r.Store.NewWriter(r.body.declared)
	defer probe.Close()
	if err := probe.Err(); errors.Is(err, pagecache.ErrNoRoom) {
		r.Refuse(err)
		return false
	}
	return true
}

func (r *Request) handle(handler func(*Request)) {
	defer func() {
		if fault := recover(); fault != nil {
			r.server.options.Logger.Error("a handler panicked; this is a bug", "panic", fault, "stack", string(debug.Stack()))
			r.HTTP.Response.Reset()
			r.HTTP.SetConnectionClose()
			r.Fail(fasthttp.StatusInternalServerError, "internal error")
		}
	}()
	handler(r)
}

// finish counts a request whose response is ready to be written.
func (r *Request) finish() {
	r.account.EndRequest()
	// fasthttp closes user values once the response is written.
	r.HTTP.SetUserValue(requestKey{}, (*requestCloser)(r))
	if r.route != nil {
		r.route.meter.countRequest(r.HTTP.Method(), r.HTTP.Response.StatusCode())
	}
	CountAs(&r.Trace, r.HTTP.Response.StatusCode())
	if subject := r.Trace.Answered(); subject != nil {
		r.prepareLog(subject)
	}
}

// prepareLog copies what is gone by the time that the response has been sent.
func (r *Request) prepareLog(subject *activity.Subject) {
	client, method, path := r.clientAddress(), string(r.HTTP.Method()), string(r.HTTP.URI().PathOriginal())
	status := r.HTTP.Response.StatusCode()
	r.logged = func(took time.Duration) {
		r.server.options.Logger.Info("request", "client", client, "login", r.Name, "method", method, "path", path,
			"status", status, "received", r.body.received, "sent", r.download.sent, "took", took, CallerFields(&r.Trace, subject))
	}
}
