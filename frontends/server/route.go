package server

import (
	"bytes"
	"slices"
	"strings"

	"rackcache/frontends/internal/activity"
	"rackcache/origin"
)

// A Route sends some paths to a handler. Paths are matched raw, as the client
// sent them, without the query.
type Route struct {
	// Frontend labels the route's metrics.
	Frontend string

	// Exactly one of these three is set. A route with Path or Prefix wins over
	// any with Match; among equals, the first mounted wins.
	Path   string
	Prefix string
	Match  func(path []byte) bool

	Rule Rule
	// Refuse, if set, words in the protocol's own form a refusal that comes
	// before Handle.
	Refuse func(r *Request, status int, message string)

	// MaxBodyBytes bounds the request body. Zero is for a route that reads none.
	MaxBodyBytes int64
	Handle       func(*Request)
	// Purge, if set, removes the entry that a GET of the request's path would read.
	Purge func(*Request) error
	// Inspect, if set beside Purge, describes that entry, or says why it is absent.
	Inspect func(*Request) (Entry, error)
	// Tool, if set, names the tool of a client whose user agent does not. It must return one
	// of a few fixed names, or "" for the frontend's.
	Tool func(path []byte) string

	store *origin.Store
}

// AnyObject is the MaxBodyBytes that stands for the size of the store's largest object.
const AnyObject = -1

// Serving returns routes whose requests carry that store, bound to their clients.
func Serving(store *origin.Store, routes ...Route) []Route {
	routes = slices.Clone(routes)
	for i := range routes {
		routes[i].store = store
	}
	return routes
}

func (r *Route) maxBodyBytes() int64 {
	if r.MaxBodyBytes == AnyObject {
		return r.store.MaxObjectBytes()
	}
	return r.MaxBodyBytes
}

// Below returns a route twice: for a fixed prefix, which wins over all that
// merely match, and for that prefix behind any path that a client's base URL has.
func Below(prefix string, route Route) []Route {
	fixed, anywhere, infix := route, route, []byte(prefix)
	fixed.Prefix, anywhere.Match = prefix, func(path []byte) bool { return bytes.Contains(path, infix) }
	return []Route{fixed, anywhere}
}

// After returns what follows the prefix that was given to Below.
func (r *Request) After(prefix string) []byte {
	_, rest, _ := bytes.Cut(r.Path, []byte(prefix))
	return rest
}

// ReadOnly returns a handler that refuses all methods but GET and HEAD.
func ReadOnly(handle func(*Request)) func(*Request) {
	return func(r *Request) {
		if r.IsRead() {
			handle(r)
		} else {
			r.FailMethod("GET,HEAD")
		}
	}
}

type mountedRoute struct {
	Route
	meter *Meter
	// protocol is nil for the routes of operators, which are no traffic of the cache.
	protocol *activity.Protocol
}

func (r *mountedRoute) matches(path []byte) bool {
	switch {
	case r.Match != nil:
		return r.Match(path)
	case r.Prefix != "":
		return strings.HasPrefix(string(path[:min(len(path), len(r.Prefix))]), r.Prefix)
	}
	return string(path) == r.Path
}

// A routeTable is never changed once it is published.
type routeTable struct {
	// fixed has the routes with a Path or a Prefix, by the initial of the paths that they can match.
	fixed   [256][]*mountedRoute
	matched []*mountedRoute
	ready   bool
}

// initial returns the byte after a path's first slash, or zero.
func initial[T string | []byte](path T) byte {
	if len(path) < 2 {
		return 0
	}
	return path[1]
}

func (t *routeTable) find(path []byte) *mountedRoute {
	for _, routes := range [...][]*mountedRoute{t.fixed[initial(path)], t.matched} {
		for _, route := range routes {
			if route.matches(path) {
				return route
			}
		}
	}
	return nil
}

// Mount adds routes, also while the server runs.
func (s *Server) Mount(routes ...Route) {
	s.changeRoutes(func(t *routeTable) {
		for _, route := range routes {
			if route.Rule == 0 {
				panic("server: a route of " + route.Frontend + " has no rule for access")
			}
			mounted := &mountedRoute{Route: route, meter: NewMeter(s.options.Metrics, route.Frontend)}
			if route.Frontend != "admin" {
				mounted.protocol = s.options.Activity.Protocol(route.Frontend, "http")
			}
			if route.Match != nil {
				t.matched = append(slices.Clip(t.matched), mounted)
				continue
			}
			for i := range t.fixed {
				if byte(i) == initial(route.Path+route.Prefix) || len(route.Prefix) == 1 {
					t.fixed[i] = append(slices.Clip(t.fixed[i]), mounted)
				}
			}
		}
	})
}

// Ready says that all routes are mounted, so any other path is a 404.
func (s *Server) Ready() { s.changeRoutes(func(t *routeTable) { t.ready = true }) }

func (s *Server) changeRoutes(change func(*routeTable)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	table := *s.routes.Load()
	change(&table)
	s.routes.Store(&table)
}
