package server

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"time"

	"rackcache/frontends/internal/budget"

	"github.com/valyala/fasthttp"
)

// bridgedRequestBytes are a stream's goroutine, its buffers and its headers.
const bridgedRequestBytes = 32 << 10

type accountKey struct{}

// startBridge has net/http serve the routes over HTTP/2, which fasthttp lacks.
func (s *Server) startBridge() {
	s.bridge = &http.Server{
		Handler: http.HandlerFunc(s.serveBridged), Protocols: new(http.Protocols),
		ReadHeaderTimeout: StallTimeout, IdleTimeout: IdleTimeout, MaxHeaderBytes: maxHeaderBytes,
		// No route here reads a body, so one that is sent all the same may fill only this much.
		HTTP2:    &http.HTTP2Config{MaxReadFrameSize: 16 << 10, MaxReceiveBufferPerConnection: 64 << 10},
		ErrorLog: slog.NewLogLogger(s.options.Logger.Handler(), slog.LevelDebug),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, accountKey{}, s.options.Budget.Account(conn))
		},
		ConnState: func(conn net.Conn, state http.ConnState) {
			switch state {
			case http.StateActive:
				s.options.Budget.Account(conn).BeginTransfer()
			case http.StateIdle:
				s.options.Budget.Account(conn).EndTransfer()
			case http.StateNew:
				s.bridgedConnections.Add(1)
			case http.StateClosed:
				s.bridgedConnections.Add(-1)
			}
		},
	}
	s.bridge.Protocols.SetHTTP2(true)
	s.bridge.Protocols.SetUnencryptedHTTP2(true)
	go func() { _ = s.bridge.Serve(s.http2) }() // A handoff fails only by being closed.
}

func (s *Server) serveBridged(w http.ResponseWriter, request *http.Request) {
	ctx := new(fasthttp.RequestCtx)
	ctx.Init2(bridgedConn{request: request}, s.http.Logger, true)
	defer ctx.ResetUserValues()
	for name, values := range request.Header {
		for _, value := range values {
			ctx.Request.Header.Add(name, value)
		}
	}
	ctx.Request.Header.SetContentLength(0) // No body is passed on.
	ctx.Request.Header.SetMethod(request.Method)
	ctx.Request.Header.SetHost(request.Host)
	ctx.Request.SetRequestURI(request.RequestURI)

	r := s.begin(request.Context(), ctx, request.Context().Value(accountKey{}).(*budget.Account), time.Now())
	r.bridged = true
	if err := r.Memory.Admit(bridgedRequestBytes); err != nil {
		r.Fail(StatusOf(err), err.Error())
	} else if r.admit() {
		r.handle(ReadOnly(r.route.Handle))
	}
	r.finish()

	if !ctx.Response.IsBodyStream() && !ctx.IsHead() {
		ctx.Response.Header.SetContentLength(len(ctx.Response.Body()))
	}
	for name, value := range ctx.Response.Header.All() {
		w.Header().Add(string(name), string(value))
	}
	w.WriteHeader(ctx.Response.StatusCode())
	if ctx.IsHead() {
		return
	}
	if ctx.Response.BodyWriteTo(pacedWriter{w}) != nil {
		_ = http.NewResponseController(w).Flush() // The client gets the status, as over HTTP/1.1.
		panic(http.ErrAbortHandler)
	}
	if trailed, ok := r.download.stream.(TrailedStream); ok {
		name, values := trailed.Trailer()
		w.Header()[http.TrailerPrefix+name] = values
	}
}

// A pacedWriter gives up on a stream whose client takes no data, although its
// connection may be in good health.
type pacedWriter struct{ http.ResponseWriter }

func (w pacedWriter) Write(p []byte) (int, error) {
	control := http.NewResponseController(w.ResponseWriter)
	_ = control.SetWriteDeadline(time.Now().Add(StallTimeout)) // HTTP/2 always has deadlines.
	defer func() { _ = control.SetWriteDeadline(time.Time{}) }()
	return w.ResponseWriter.Write(p)
}

// A bridgedConn is what fasthttp is told of an HTTP/2 connection. It cannot be
// read or written.
type bridgedConn struct {
	net.Conn
	request *http.Request
}

func (c bridgedConn) RemoteAddr() net.Addr {
	address, _ := net.ResolveTCPAddr("tcp", c.request.RemoteAddr)
	return address
}
