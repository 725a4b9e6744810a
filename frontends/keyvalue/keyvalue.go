// Package keyvalue owns the caches whose keys name a task's inputs, so that values
// are opaque: plain paths with a little WebDAV, Turborepo and Nx. Each is a thin
// dialect over the same GET and PUT.
package keyvalue

import (
	"bytes"
	"net/url"
	"slices"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

const maxNameBytes = 1024

// A dialect is one protocol's values.
type dialect struct {
	keyspace *origin.Space
	lookups  server.Lookups
}

// newDialect's name is that of its keyspace, and of its folder in the buckets.
func newDialect(set *metrics.Set, name string) dialect {
	return dialect{&origin.Space{
		Namespace: pagecache.NewNamespace(name),
		Path:      func(key []byte) string { return name + "/" + origin.Segment(string(key)) },
	}, server.NewLookups(set, "keyvalue", name)}
}

// Routes returns the routes to mount.
func Routes(set *metrics.Set) []server.Route {
	route := func(rule server.Rule, handle func(*server.Request), purge func(*server.Request) error) server.Route {
		return server.Route{Frontend: "keyvalue", Rule: rule, MaxBodyBytes: server.AnyObject, Handle: handle, Purge: purge}
	}
	p, t, n := plain{newDialect(set, "kv"), new(keyLocks)}, turbo{newDialect(set, "turbo")}, nx{newDialect(set, "nx")}
	plain, root := route(server.ByMethod, p.serve, p.purgeBelow(plainPrefix)), route(server.ByMethod, p.serve, nil)
	turbo, nx := route(server.WritersPut, t.serve, t.purge), route(server.ByMethod, n.serve, n.purgeBelow(nxPrefix))
	plain.Prefix, root.Path, turbo.Refuse, nx.Refuse = plainPrefix, "/kv", refuseTurbo, refuseNx
	return slices.Concat([]server.Route{plain, root}, server.Below(turboPrefix, turbo), server.Below(nxPrefix, nx), linkRoutes())
}

// parseName decodes once, so that clients which escape differently agree.
func parseName(raw []byte) ([]byte, error) {
	if bytes.IndexByte(raw, '%') >= 0 {
		name, err := url.PathUnescape(string(raw))
		if err != nil {
			return nil, failure.Invalid.Errorf("the key is malformed: %v", err)
		}
		raw = []byte(name)
	}
	if len(raw) == 0 || len(raw) > maxNameBytes {
		return nil, failure.Invalid.Errorf("a key has 1 to %d bytes", maxNameBytes)
	}
	return raw, nil
}

func (d dialect) open(r *server.Request, name []byte, by origin.Finder) (origin.Found, error) {
	value, err := by(&r.Store, r.Context(), d.keyspace.Key(name))
	d.lookups.Count(err == nil)
	return value, err
}

func (d dialect) get(r *server.Request, name []byte) error {
	value, err := d.open(r, name, r.Finder())
	if err != nil {
		return err
	}
	return r.SendFound(value, r.Header("Range"))
}

// A commit is origin.Writer's Commit or CommitIfAbsent.
type commit func(*origin.Writer, origin.Key, []byte) error

func (d dialect) put(r *server.Request, name, meta []byte, how commit) error {
	w := r.Store.NewWriter(r.Body().Length())
	defer w.Close()
	if _, err := w.ReadFrom(r.Body()); err != nil {
		return err
	}
	return how(w, d.keyspace.Key(name), meta)
}

func (d dialect) delete(r *server.Request, name []byte) error {
	return r.Store.Delete(d.keyspace.Key(name))
}

func (d dialect) purgeBelow(prefix string) func(*server.Request) error {
	return func(r *server.Request) error {
		name, err := parseName(r.After(prefix))
		if err != nil {
			return server.ErrNoEntry
		}
		return d.delete(r, name)
	}
}
