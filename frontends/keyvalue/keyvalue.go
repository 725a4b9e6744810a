// Package keyvalue owns the caches whose keys name a task's inputs, so that values
// are opaque: plain paths with a little WebDAV, Turborepo and Nx. Each is a thin
// dialect over the same GET and PUT.
package keyvalue

import (
	"bytes"
	"cmp"
	"net/url"
	"slices"
	"time"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/internal/activity"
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
	// nameOf returns the name that a request's path is for, and pathOf the reverse.
	nameOf func(*server.Request) ([]byte, error)
	pathOf func(name []byte) string
	// workOf, if set, returns how long a value took to make.
	workOf func(origin.Found) time.Duration
}

// newDialect's name is that of its keyspace, and of its folder in the buckets. Its values
// are named by the path after a prefix.
func newDialect(set *metrics.Set, name, prefix string) dialect {
	return dialect{
		keyspace: &origin.Space{
			Namespace: pagecache.NewNamespace(name),
			Path:      func(key []byte) string { return name + "/" + origin.Segment(string(key)) },
		},
		lookups: server.NewLookups(set, "keyvalue", name),
		nameOf:  func(r *server.Request) ([]byte, error) { return parseName(r.After(prefix)) },
		pathOf:  func(name []byte) string { return (&url.URL{Path: prefix + string(name)}).EscapedPath() },
	}
}

// Routes returns the routes to mount.
func Routes(set *metrics.Set) []server.Route {
	route := func(d dialect, rule server.Rule, handle func(*server.Request), tool func(path []byte) string) server.Route {
		return server.Route{Frontend: "keyvalue", Rule: rule, MaxBodyBytes: server.AnyObject, Handle: handle, Purge: d.purge, Inspect: d.inspect, Tool: tool}
	}
	p, t, n := plain{newDialect(set, "kv", plainPrefix), new(keyLocks)}, newTurbo(set), nx{newDialect(set, "nx", nxPrefix)}
	plain, root := route(p.dialect, server.ByMethod, p.serve, plainTool), route(p.dialect, server.ByMethod, p.serve, plainTool)
	turbo, nx := route(t.dialect, server.WritersPut, t.serve, always("turborepo")), route(n.dialect, server.ByMethod, n.serve, always("nx"))
	plain.Prefix, root.Path, turbo.Refuse, nx.Refuse = plainPrefix, "/kv", refuseTurbo, refuseNx
	return slices.Concat([]server.Route{plain, root}, server.Below(turboPrefix, turbo), server.Below(nxPrefix, nx), linkRoutes())
}

func always(tool string) func([]byte) string { return func([]byte) string { return tool } }

// plainTool goes by the folder that each tool's recipe has, since not all name themselves.
func plainTool(path []byte) string {
	return cmp.Or(activity.ToolOf(bytes.TrimPrefix(path, []byte(plainPrefix))), "kv")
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
	item := d.item(name)
	if d.lookups.Count(err == nil); err != nil {
		r.Trace.Miss(item, r.ExplainMiss(d.keyspace.Key(name), err))
	} else if d.workOf != nil && r.HTTP.IsGet() { // A client that only asks will fetch it too.
		r.Trace.Hit(item, d.workOf(value))
	} else {
		r.Trace.Hit(item, 0)
	}
	return value, err
}

func (d dialect) item(name []byte) activity.Item {
	return activity.Item{Path: func() string { return d.pathOf(name) }}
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
	size, err := w.ReadFrom(r.Body())
	if err == nil {
		err = how(w, d.keyspace.Key(name), meta)
	}
	if err == nil {
		r.Trace.Upload(d.item(name), size)
	}
	return err
}

func (d dialect) delete(r *server.Request, name []byte) error {
	return r.Store.Delete(d.keyspace.Key(name))
}

func (d dialect) purge(r *server.Request) error {
	name, err := d.nameOf(r)
	if err != nil {
		return server.ErrNoEntry
	}
	return r.Store.Purge(d.keyspace.Key(name))
}

func (d dialect) inspect(r *server.Request) (server.Entry, error) {
	name, err := d.nameOf(r)
	if err != nil {
		return server.Entry{}, server.ErrNoEntry
	}
	return r.Inspect(d.keyspace.Key(name)), nil
}
