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
	Intake *server.Intake //nolint:staticcheck // It is deprecated together with this.
}

// New returns a server.
//
// Deprecated: Use NewServer.
func New(options Options) *Server {
	service, store := options.Cache.Parts() //nolint:staticcheck // It is there for this.
	return newServer(service, store, options.Options)
}
