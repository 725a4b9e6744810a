package grpc

import (
	"rackcache/frontends/bazel"
	"rackcache/frontends/server"
)

// Options are the settings of a Server. Intake is not used.
//
// Deprecated: Use NewServer.
type Options struct {
	// Options are those of the HTTP server on the same port.
	server.Options
	Cache  *bazel.Cache
	Intake *server.Intake
}

// New returns a server.
//
// Deprecated: Use NewServer.
func New(options Options) *Server {
	service, store := options.Cache.Parts()
	return NewServer(service, store, options.Options)
}
