// Package grpc owns the cache services of the remote execution API, and
// ByteStream, FetchBlob, health and reflection beside them. The rules are package bazel's;
// here are the messages, resource names, batches and resumable uploads.
package grpc

import (
	"context"
	"net"
	"sync/atomic"

	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"

	"rackcache/frontends/auth"
	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/asset"
	"rackcache/frontends/bazel/internal/rpc"
	"rackcache/frontends/server"
	"rackcache/origin"
)

const apiPackage = "build.bazel.remote.execution.v2."

// A Server serves a cache over gRPC.
type Server struct {
	rpc      *rpc.Server
	partials *partials
	assets   *asset.Fetcher
	draining atomic.Bool
	stopping chan struct{}
}

// A call is an RPC and its client's cache.
type call struct {
	*rpc.Call
	partials *partials
	cache    *bazel.Cache
}

// NewServer returns a server of a store. The options are those of the HTTP server on the same port.
func NewServer(service *bazel.Service, store *origin.Store, options server.Options) *Server {
	s := &Server{partials: newPartials(store.MaxObjectBytes()), assets: asset.NewFetcher(service, options), stopping: make(chan struct{})}
	s.rpc = rpc.NewServer(rpc.Options{Options: options, Store: store, Frontend: "bazel", StallTimeout: server.StallTimeout})
	method := func(name string, needs auth.Role, handle func(call) error) rpc.Method {
		return rpc.Method{Name: name, Needs: needs, Handle: func(c *rpc.Call) error {
			return handle(call{c, s.partials, service.Cache(&c.Store, c.Memory, &c.Trace)})
		}}
	}
	s.rpc.Register(apiPackage+"Capabilities", method("GetCapabilities", auth.Read, unary(call.getCapabilities)))
	s.rpc.Register(apiPackage+"ActionCache",
		method("GetActionResult", auth.Read, unary(call.getActionResult)),
		method("UpdateActionResult", auth.Write, unary(call.updateActionResult)))
	s.rpc.Register(apiPackage+"ContentAddressableStorage",
		method("FindMissingBlobs", auth.Read, unary(call.findMissingBlobs)),
		method("BatchUpdateBlobs", auth.Write, unary(call.batchUpdateBlobs)),
		method("BatchReadBlobs", auth.Read, unary(call.batchReadBlobs)),
		method("GetTree", auth.Read, call.getTree),
		method("SplitBlob", auth.Read, call.splitBlob),
		method("SpliceBlob", auth.Write, call.spliceBlob))
	s.rpc.Register("google.bytestream.ByteStream",
		method("Read", auth.Read, call.read),
		method("Write", auth.Write, call.write),
		method("QueryWriteStatus", auth.Write, unary(call.queryWriteStatus)))
	s.rpc.Register("build.bazel.remote.asset.v1.Fetch", method("FetchBlob", auth.Read, s.fetchBlob))
	grpc_health_v1.RegisterHealthServer(s.rpc.For(auth.None), &healthService{server: s, health: store.Health})
	reflection.Register(s.rpc.For(auth.Read))
	return s
}

// unary sends the reply only once the request's memory is given back.
func unary(answer func(c call, request []byte) (rpc.Message, error)) func(call) error {
	return func(c call) error {
		var reply rpc.Message
		err := c.Receive(func(request []byte) (err error) {
			reply, err = answer(c, request)
			return err
		})
		if err != nil {
			return err
		}
		return c.Send(reply)
	}
}

// Serve serves the connections of a listener until that is closed.
func (s *Server) Serve(listener net.Listener) {
	_ = s.rpc.Serve(listener) // Its only errors are the listener's end and Shutdown.
}

// Drain has health checks fail from now on. All calls are still served.
func (s *Server) Drain() { s.draining.Store(true) }

// Shutdown abandons FetchBlob's downloads. It waits for the calls under way until ctx ends, and then cuts them.
func (s *Server) Shutdown(ctx context.Context) error {
	close(s.stopping)
	cut := context.AfterFunc(ctx, s.rpc.Stop)
	s.assets.Close()
	s.rpc.GracefulStop()
	s.partials.dropAll()
	if cut() {
		return nil
	}
	return ctx.Err()
}
