package server

import (
	"errors"

	"github.com/valyala/fasthttp"

	"rackcache/frontends/auth"
)

const purgePrefix = "/purge/"

// ErrNoEntry is what a route's Purge returns for a path that names no one entry.
var ErrNoEntry = errors.New("the path names no entry; it is /purge and then the path that reads the entry")

// PurgeRoute returns the route by which an admin removes the entry at any other
// route's path. An admin who is confined to no namespace may name one.
func (s *Server) PurgeRoute() Route {
	return Route{Frontend: "admin", Prefix: purgePrefix, Rule: Admins, Handle: func(r *Request) {
		if !r.HTTP.IsDelete() {
			r.FailMethod("DELETE")
			return
		}
		if tenant := string(r.HTTP.QueryArgs().Peek("namespace")); tenant != "" && tenant != r.Tenant {
			if r.Tenant != "" || !auth.IsTenant(tenant) {
				r.Fail(fasthttp.StatusForbidden, "this login may not reach that namespace")
				return
			}
			r.Tenant = tenant
		}
		r.Path = r.Path[len(purgePrefix)-1:]
		err := ErrNoEntry
		if route := s.routes.Load().find(r.Path); route != nil && route.Purge != nil {
			r.bind(route.store)
			err = route.Purge(r)
		}
		switch {
		case errors.Is(err, ErrNoEntry):
			r.Fail(fasthttp.StatusBadRequest, err.Error())
		case err != nil:
			r.FailWith(err)
		default:
			s.options.Logger.Info("an entry was purged", "path", string(r.Path), "namespace", r.Tenant, "login", r.Name)
			r.HTTP.SetStatusCode(fasthttp.StatusNoContent)
		}
	}}
}
