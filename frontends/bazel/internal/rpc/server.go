// Package rpc owns the mechanics of a gRPC call on grpc-go: who its client is, what it
// holds of the budget, flow control, reading a message in pieces, sending one that is
// already encoded, stalls, panics and metrics. It knows no service.
package rpc

import (
	"cmp"
	"fmt"
	"runtime/debug"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/experimental"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"rackcache/frontends/auth"
	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
)

const (
	// connectionWindowBytes cost no memory: grpc-go renews them as data arrives, read or not.
	connectionWindowBytes = 32 << 20
	socketBufferBytes     = 128 << 10
	maxStreams            = 1000
	maxMetadataBytes      = 64 << 10
	// warmGoroutines keep their grown stacks from call to call.
	warmGoroutines = 128
)

// Options are the settings of a Server.
type Options struct {
	// Options are those of the HTTP server on the same port.
	server.Options
	Store *origin.Store
	// Frontend labels the byte counts.
	Frontend string
	// StallTimeout is how long a call waits for its client, at least.
	StallTimeout time.Duration
}

// A Server is a gRPC server. Services that are generated can be registered too.
type Server struct {
	*grpc.Server
	options Options
	meter   *server.Meter
}

// NewServer returns a server without services.
func NewServer(options Options) *Server {
	options.Budget = cmp.Or(options.Budget, budget.New(budget.DefaultBytes))
	server.Describe(options.Metrics, server.Counter, "rackcache_grpc_requests_total", "gRPC calls, by their outcome.")
	return &Server{options: options, meter: server.NewMeter(options.Metrics, options.Frontend), Server: grpc.NewServer(append(transportOptions(),
		grpc.Creds(newHandshaker(&options)),
		grpc.NumStreamWorkers(warmGoroutines),
	)...)}
}

// transportOptions are shared with the server that CheckLibrary tries.
func transportOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.ForceServerCodecV2(newCodec()),
		experimental.BufferPool(budget.Scratch),
		grpc.StaticStreamWindowSize(streamWindowBytes),
		grpc.StaticConnWindowSize(connectionWindowBytes),
		grpc.WriteBufferSize(socketBufferBytes),
		grpc.ReadBufferSize(socketBufferBytes),
		grpc.MaxConcurrentStreams(maxStreams),
		grpc.MaxRecvMsgSize(budget.SmallBytes), // Only generated services use RecvMsg.
		grpc.MaxHeaderListSize(maxMetadataBytes),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: server.IdleTimeout, Timeout: server.StallTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Nanosecond, PermitWithoutStream: true}),
	}
}

// A Method handles the calls of one name.
type Method struct {
	Name   string
	Needs  auth.Role
	Handle func(*Call) error
}

// Register adds a service, before Serve.
func (s *Server) Register(service string, methods ...Method) {
	description := grpc.ServiceDesc{ServiceName: service}
	for _, method := range methods {
		// On the wire, a unary call is a stream of one message each way.
		description.Streams = append(description.Streams,
			grpc.StreamDesc{StreamName: method.Name, Handler: s.handler(s.options.Activity.Protocol(s.options.Frontend, "grpc"), method), ClientStreams: true, ServerStreams: true})
	}
	s.RegisterService(&description, nil)
}

// handler takes no protocol for a service that is not the cache's.
func (s *Server) handler(protocol *activity.Protocol, method Method) grpc.StreamHandler {
	var outcomes [codes.Unauthenticated + 1]server.LazyCounter
	return func(_ any, stream grpc.ServerStream) error {
		call := s.begin(stream)
		call.Trace.Attach(s.options.Activity, protocol)
		outcome := Status(s.serve(call, method))
		call.end()
		s.meter.CountBytes(call.received, call.sent)
		outcomes[outcome.Code()].Inc(s.options.Metrics, func() string {
			return fmt.Sprintf(`rackcache_grpc_requests_total{method=%q,code=%q}`, method.Name, outcome.Code())
		})
		call.Trace.SetOutcome(outcomeOf(outcome.Code()))
		subject := call.Trace.Answered()
		if took := call.Trace.End(call.received, call.sent); subject != nil {
			client := s.options.Proxies.ClientOf(call.replies.connection.account.Peer, call.forwardedFor())
			s.options.Logger.Info("request", "client", client, "login", call.Name, "method", method.Name,
				"status", outcome.Code(), "received", call.received, "sent", call.sent, "took", took, server.CallerFields(&call.Trace, subject))
		}
		return outcome.Err()
	}
}

// serve turns a panic into an error.
func (s *Server) serve(call *Call, method Method) (err error) {
	defer func() {
		if fault := recover(); fault != nil {
			s.options.Logger.Error("a handler panicked; this is a bug", "panic", fault, "stack", string(debug.Stack()))
			err = status.Error(codes.Internal, "internal error")
		}
	}()
	if err := s.admit(call, method.Needs); err != nil {
		return err
	}
	return method.Handle(call)
}

// Status returns what a client is told of an error, which may be nil.
func Status(err error) *status.Status {
	if own, ok := status.FromError(err); ok {
		return own
	}
	if ended := status.FromContextError(err); ended.Code() != codes.Unknown {
		return ended
	}
	return status.New(failure.ClassOf(err).GRPC, err.Error())
}
