// Package grpc owns the cache services of the remote execution API, and
// ByteStream, health and reflection beside them. The rules are package bazel's;
// here are the messages, resource names, batches and resumable uploads.
package grpc

import (
	"context"
	"errors"
	"io"
	"net"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"

	"rackcache/frontends/auth"
	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/rpc"
	"rackcache/frontends/bazel/internal/wire"
	"rackcache/frontends/server"
	"rackcache/pagecache"
)

const apiPackage = "build.bazel.remote.execution.v2."

// Options are the settings of a Server.
type Options struct {
	// Options are those of the HTTP server on the same port.
	server.Options
	Cache  *bazel.Cache
	Intake *server.Intake
}

// A Server serves a cache over gRPC.
type Server struct {
	options  Options
	rpc      *rpc.Server
	partials *partials
	stopping chan struct{}
}

// A call is an RPC, its client, and that client's cache.
type call struct {
	*rpc.Call
	server *Server
	client auth.Identity
	cache  *bazel.Cache
}

// New returns a server.
func New(options Options) *Server {
	s := &Server{options: options, partials: newPartials(options.Cache.MaxBlobBytes()), stopping: make(chan struct{})}
	s.rpc = rpc.NewServer(rpc.Options{
		Logger: options.Logger, Metrics: options.Metrics, AccessLog: options.AccessLog, Frontend: "bazel",
		Code: codeOf, StallTimeout: server.StallTimeout,
	})
	s.rpc.Register(apiPackage+"Capabilities", s.method("GetCapabilities", auth.Read, unary(call.getCapabilities)))
	s.rpc.Register(apiPackage+"ActionCache",
		s.method("GetActionResult", auth.Read, unary(call.getActionResult)),
		s.method("UpdateActionResult", auth.Write, unary(call.updateActionResult)))
	s.rpc.Register(apiPackage+"ContentAddressableStorage",
		s.method("FindMissingBlobs", auth.Read, unary(call.findMissingBlobs)),
		s.method("BatchUpdateBlobs", auth.Write, unary(call.batchUpdateBlobs)),
		s.method("BatchReadBlobs", auth.Read, unary(call.batchReadBlobs)),
		s.method("GetTree", auth.Read, call.getTree),
		s.method("SplitBlob", auth.Read, call.splitBlob),
		s.method("SpliceBlob", auth.Write, call.spliceBlob))
	s.rpc.Register("google.bytestream.ByteStream",
		s.method("Read", auth.Read, call.read),
		s.method("Write", auth.Write, call.write),
		s.method("QueryWriteStatus", auth.Write, unary(call.queryWriteStatus)))
	grpc_health_v1.RegisterHealthServer(s.rpc, &healthService{server: s})
	reflection.Register(forReaders{s.rpc, s})
	return s
}

func (s *Server) method(name string, needs auth.Role, handle func(call) error) rpc.Method {
	return rpc.Method{Name: name, Handle: func(c *rpc.Call) error {
		client, err := s.admit(c.Context(), needs)
		if c.Login = client.Name; err != nil {
			return err
		}
		return handle(call{Call: c, server: s, client: client, cache: s.options.Cache.For(client.Tenant)})
	}}
}

// unary sends the reply only once the request's memory is given back.
func unary(answer func(c call, request []byte) (rpc.Message, error)) func(call) error {
	return func(c call) error {
		var reply rpc.Message
		err := c.receive(func(request []byte) (err error) {
			reply, err = answer(c, request)
			return err
		})
		if err != nil {
			return err
		}
		return c.Send(reply)
	}
}

var errNoRequest = status.Error(codes.InvalidArgument, "the call has no request message")

// receive lends the call's one request to use.
func (c call) receive(use func(request []byte) error) error {
	size, err := c.Next()
	if errors.Is(err, io.EOF) {
		return errNoRequest
	}
	if err != nil {
		return err
	}
	return c.server.options.Intake.Receive(c.Context(), c.Call, size, use)
}

func codeOf(err error) codes.Code {
	switch {
	case errors.Is(err, pagecache.ErrNotFound):
		return codes.NotFound
	case errors.Is(err, bazel.ErrInvalid), errors.Is(err, wire.ErrMalformed), errors.Is(err, pagecache.ErrTooLarge):
		return codes.InvalidArgument
	case errors.Is(err, server.ErrCutOff):
		return codes.Canceled
	}
	return codes.Unavailable // Clients retry it, and the cause may pass.
}

// Serve serves the connections of a listener until that is closed.
func (s *Server) Serve(listener net.Listener) {
	_ = s.rpc.Serve(listener) // Its only errors are the listener's end and Shutdown.
}

// Shutdown waits for the calls under way until ctx ends, and then cuts them.
func (s *Server) Shutdown(ctx context.Context) error {
	close(s.stopping)
	cut := context.AfterFunc(ctx, s.rpc.Stop)
	s.rpc.GracefulStop()
	s.partials.dropAll()
	if cut() {
		return nil
	}
	return ctx.Err()
}
