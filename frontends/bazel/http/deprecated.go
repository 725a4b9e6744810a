package http

import (
	"rackcache/frontends/bazel"
	"rackcache/frontends/server"
)

// Route returns the route to mount.
//
// Deprecated: Use Routes, with server.Serving.
func Route(cache *bazel.Cache) server.Route {
	service, store := cache.Parts()
	return server.Serving(store, route(service))[0]
}
