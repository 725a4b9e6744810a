// Package server owns what all frontends share: listening, TLS, telling HTTP/1.1
// from HTTP/2 on one port, routing, time and size limits, streaming of bodies in
// both directions, and request metrics. It knows no protocol above HTTP.
package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"

	"rackcache/frontends/auth"
	"rackcache/frontends/internal/budget"
)

const (
	// StallTimeout is how long a transfer may make no progress at all.
	StallTimeout = 2 * time.Minute
	// IdleTimeout is how long a connection may wait between requests.
	IdleTimeout = 15 * time.Minute
	// maxHeaderBytes bounds a request line and its headers together.
	maxHeaderBytes = 12 << 10

	maxConnections = 50_000

	// MaxMessageBytes bounds a message that has to be in memory whole.
	MaxMessageBytes = 64 << 20
)

// What clients cost the budget, beyond what a frontend acquires by itself.
const (
	// connectionBytes are fasthttp's buffers for headers and replies, and a goroutine's stack.
	connectionBytes = 32 << 10
	// tlsBytes are the buffers for a record in each direction.
	tlsBytes = 48 << 10
	// transferBytes are the start of a body, the buffer that the rest streams through
	// once the store's own are all lent, and the growth of the stack.
	transferBytes = 40 << 10
)

// A Budget admits all that clients make the box hold. Servers may share one.
type Budget = budget.Budget

// NewBudget returns a budget of that many bytes.
func NewBudget(bytes int64) *Budget { return budget.New(bytes) }

// Options are the settings of a Server.
type Options struct {
	Logger  *slog.Logger
	Metrics *metrics.Set
	Gate    *auth.Gate
	// Budget may be nil, for one of the smallest size.
	Budget *Budget
	// AccessLog logs each request, without its query, which may hold a signature.
	AccessLog bool
	// TLS, if set, is required of every client.
	TLS *Certificates
	// RoutesOverHTTP2 serves GET and HEAD of the routes over HTTP/2 as well,
	// instead of handing those connections on.
	RoutesOverHTTP2 bool
	// Activity and Proxies may be nil.
	Activity *Activity
	Proxies  *Proxies
	// NoRouteMessage, if set, is the text of the 404 for a path without a route.
	NoRouteMessage string
}

// A Server serves routes over HTTP/1.1, and hands HTTP/2 connections on.
type Server struct {
	options      Options
	tls          *tls.Config
	failures     *handshakeFailures // nil without TLS
	http         fasthttp.Server
	bridge       *http.Server // nil unless RoutesOverHTTP2
	http1, http2 *handoff
	routes       atomic.Pointer[routeTable]
	requests     sync.Pool

	bridgedConnections atomic.Int64
	// closing has each reply end its connection.
	closing atomic.Bool
	// accepting is the listeners, and the connections that have not yet spoken.
	accepting sync.WaitGroup
	// lifetime ends when requests that are still running should give up.
	lifetime context.Context
	abandon  context.CancelFunc

	mu        sync.Mutex // guards listeners, and changes of routes
	listeners []net.Listener
}

// New returns a server that listens nowhere yet. Until Ready, it answers a
// path without a route with 503.
func New(options Options) *Server {
	options.Budget = cmp.Or(options.Budget, budget.New(budget.DefaultBytes))
	s := &Server{options: options, http1: newHandoff(), http2: newHandoff()}
	s.lifetime, s.abandon = context.WithCancel(context.Background())
	s.routes.Store(&routeTable{})
	s.http = fasthttp.Server{
		Handler:       s.serve,
		ExpectHandler: s.expect,
		Logger:        debugLogger{options.Logger},
		Concurrency:   maxConnections,
		// ReadTimeout is for the headers; a Body renews it as it moves.
		ReadTimeout:                  StallTimeout,
		IdleTimeout:                  IdleTimeout,
		ReadBufferSize:               maxHeaderBytes,
		StreamRequestBody:            true,
		DisablePreParseMultipartForm: true,
		NoDefaultServerHeader:        true,
		NoDefaultContentType:         true,
		SecureErrorLogMessage:        true,
		CloseOnShutdown:              true,
		LazyRequestTime:              true,
		ConnState: func(conn net.Conn, state fasthttp.ConnState) {
			switch state {
			case fasthttp.StateActive:
				options.Budget.Account(conn).BeginTransfer()
			case fasthttp.StateIdle:
				options.Budget.Account(conn).EndTransfer()
			case fasthttp.StateClosed:
				options.Budget.Account(conn).Close()
			}
		},
	}
	go func() { _ = s.http.Serve(s.http1) }() // A handoff fails only by being closed.
	if options.RoutesOverHTTP2 {
		s.startBridge()
	}
	if options.TLS != nil {
		// A client that offers both gets the first. One for gRPC offers only h2.
		protocols := []string{"http/1.1", "h2"}
		if options.RoutesOverHTTP2 {
			slices.Reverse(protocols)
		}
		s.tls, s.failures = options.TLS.config(protocols), newHandshakeFailures(options.Metrics)
	}
	return s
}

// Listen starts to accept connections, and returns the address that was bound.
func (s *Server) Listen(address string) (net.Addr, error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false) // It lacks the option that limits stalls.
	listener, err := config.Listen(s.lifetime, "tcp", address)
	if err != nil {
		return nil, err
	}
	return listener.Addr(), s.Adopt(listener)
}

// Adopt starts to accept the connections of a TCP listener, and takes it over.
func (s *Server) Adopt(listener net.Listener) error {
	socket, isTCP := listener.(*net.TCPListener)
	if !isTCP {
		return fmt.Errorf("%v is not a TCP socket", listener.Addr())
	}
	if err := limitStalls(socket); err != nil {
		return fmt.Errorf("set the timeouts of the socket %v, which must be plain TCP: %w", listener.Addr(), err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners = append(s.listeners, listener)
	s.accepting.Go(func() { s.accept(listener) })
	return nil
}

// HTTP2 returns the connections that speak HTTP/2, after any TLS handshake.
// They wait until someone accepts them.
func (s *Server) HTTP2() net.Listener { return s.http2 }

// Connections returns the number of open connections that routes are served on.
func (s *Server) Connections() int {
	return max(int(s.http.GetOpenConnectionsCount()), 0) + int(s.bridgedConnections.Load())
}

// Shutdown stops listening, and waits for the routes' requests until ctx ends.
func (s *Server) Shutdown(ctx context.Context) error {
	defer s.abandon()
	var err error
	s.mu.Lock()
	for _, listener := range s.listeners {
		err = errors.Join(err, listener.Close())
	}
	s.listeners = nil
	s.mu.Unlock()
	s.closing.Store(true)
	s.awaitClients(ctx)
	if s.bridge != nil {
		err = errors.Join(err, s.bridge.Shutdown(ctx))
	}
	return errors.Join(err, s.http.ShutdownWithContext(ctx), s.http1.Close(), s.http2.Close())
}

// awaitClients lets a client that has only just connected have its request served, and one
// that is between two requests learn of the stop from a reply and not from a reset.
func (s *Server) awaitClients(ctx context.Context) {
	const grace, betweenRequests = 500 * time.Millisecond, 100 * time.Millisecond
	ctx, done := context.WithTimeout(ctx, grace)
	go func() {
		if s.accepting.Wait(); s.Connections() > 0 {
			time.Sleep(betweenRequests)
		}
		done()
	}()
	<-ctx.Done()
}

// debugLogger keeps clients' broken connections out of the operator's log.
type debugLogger struct{ *slog.Logger }

func (l debugLogger) Printf(format string, args ...any) {
	if l.Enabled(context.Background(), slog.LevelDebug) {
		l.Debug("http", "detail", fmt.Sprintf(format, args...))
	}
}
