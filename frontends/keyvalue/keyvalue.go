// Package keyvalue owns the caches whose keys name a task's inputs, so that values
// are opaque: plain paths with a little WebDAV, Turborepo and Nx. Each is a thin
// dialect over the same GET and PUT.
package keyvalue

import (
	"bytes"
	"fmt"
	"net/url"
	"slices"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

const maxNameBytes = 1024

// A dialect is one protocol's values.
type dialect struct {
	store   *origin.Store
	space   *origin.Space
	lookups server.Lookups
}

// A Frontend serves the dialects.
type Frontend struct {
	plain plain
	turbo turbo
	nx    nx
}

// New returns a frontend.
func New(store *origin.Store, intake *server.Intake, set *metrics.Set) *Frontend {
	// The name is the namespace of a dialect's values, and their folder in the buckets.
	named := func(name string) dialect {
		return dialect{store, &origin.Space{
			Namespace: pagecache.NewNamespace(name),
			Path:      func(key []byte) string { return name + "/" + origin.Segment(string(key)) },
		}, server.NewLookups(set, "keyvalue", name)}
	}
	return &Frontend{plain{named("kv")}, turbo{named("turbo"), intake}, nx{named("nx")}}
}

// Routes returns the routes to mount.
func (f *Frontend) Routes() []server.Route {
	route := func(rule server.Rule, handle func(*server.Request), purge func(*server.Request) error) server.Route {
		return server.Route{Frontend: "keyvalue", Rule: rule, MaxBodyBytes: f.plain.store.Local().MaxObjectBytes(), Handle: handle, Purge: purge}
	}
	plain, root := route(server.ByMethod, f.plain.serve, f.plain.purgeBelow(plainPrefix)), route(server.ByMethod, f.plain.serve, nil)
	turbo, nx := route(server.Readers, f.turbo.serve, f.turbo.purge), route(server.ByMethod, f.nx.serve, f.nx.purgeBelow(nxPrefix))
	plain.Prefix, root.Path, turbo.Refuse, nx.Refuse = plainPrefix, "/kv", refuseTurbo, refuseNx
	return slices.Concat([]server.Route{plain, root}, server.Below(turboPrefix, turbo), server.Below(nxPrefix, nx))
}

// parseName decodes once, so that clients which escape differently agree.
func parseName(raw []byte) ([]byte, error) {
	if bytes.IndexByte(raw, '%') >= 0 {
		name, err := url.PathUnescape(string(raw))
		if err != nil {
			return nil, fmt.Errorf("the key is malformed: %w", err)
		}
		raw = []byte(name)
	}
	if len(raw) == 0 || len(raw) > maxNameBytes {
		return nil, fmt.Errorf("a key has 1 to %d bytes", maxNameBytes)
	}
	return raw, nil
}

func (d dialect) open(r *server.Request, name []byte) (*pagecache.Object, error) {
	value, err := d.store.For(r.Tenant).Get(r.Context(), d.space.Key(name))
	d.lookups.Count(err == nil)
	return value, err
}

func (d dialect) get(r *server.Request, name []byte) error {
	value, err := d.open(r, name)
	if err != nil {
		return err
	}
	return r.SendObject(value, r.Header("Range"))
}

// A commit is origin.Store's Commit or CommitIfAbsent.
type commit func(*origin.Store, *pagecache.Writer, origin.Key, []byte) error

func (d dialect) put(r *server.Request, name, meta []byte, how commit) error {
	w := d.store.Local().NewWriter(r.Body().Length())
	defer w.Close()
	if _, err := w.ReadFrom(r.Body()); err != nil {
		return err
	}
	return how(d.store.For(r.Tenant), w, d.space.Key(name), meta)
}

func (d dialect) delete(r *server.Request, name []byte) error {
	return d.store.For(r.Tenant).Delete(d.space.Key(name))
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
