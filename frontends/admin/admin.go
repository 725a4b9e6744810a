// Package admin owns the routes for operators and load balancers: liveness,
// readiness, status, builds, usage, their page, metrics and profiles. They answer while the store
// is still loading.
package admin

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"

	"rackcache/frontends/server"
	"rackcache/origin"
)

var errLoading, errStopping = errors.New("the index is loading"), errors.New("the box is stopping")

// A Frontend serves the admin routes.
type Frontend struct {
	version  string
	started  time.Time
	metrics  *metrics.Set
	store    atomic.Pointer[origin.Store]
	budget   atomic.Pointer[server.Budget]
	activity atomic.Pointer[server.Activity]
	history  history
	draining atomic.Bool
	settings func() SettingsState

	clientSettings atomic.Pointer[ClientSettings]
}

// New returns a frontend that is unready until it is given a store.
func New(version string, set *metrics.Set) *Frontend {
	return &Frontend{version: version, started: time.Now(), metrics: set, settings: func() SettingsState { return SettingsState{} }}
}

// SetStore makes the box ready.
func (f *Frontend) SetStore(store *origin.Store) { f.store.Store(store) }

// Drain makes the box unready for good, so that load balancers send clients elsewhere.
func (f *Frontend) Drain() { f.draining.Store(true) }

// SetBudget has the metrics tell of a budget.
func (f *Frontend) SetBudget(budget *server.Budget) { f.budget.Store(budget) }

// SetActivity has the status tell of builds, usage and history.
func (f *Frontend) SetActivity(activity *server.Activity) { f.activity.Store(activity) }

// Routes returns the routes to mount.
func (f *Frontend) Routes() []server.Route {
	return append(f.probeRoutes(passesLint),
		route("/", server.Readers, servePage), route("/status", server.Readers, f.serveStatus),
		report(f, "/status/builds", listBuilds), report(f, "/status/usage", listUsage), report(f, "/status/history", listHistory),
		server.Route{Frontend: "admin", Prefix: profilePrefix, Rule: server.Admins, Handle: server.ReadOnly(serveProfile)})
}

// CacheyRoutes returns the routes to mount on a port that stands in for Cachey.
func (f *Frontend) CacheyRoutes() []server.Route {
	return f.probeRoutes(func(string) bool { return true })
}

func (f *Frontend) probeRoutes(exported func(name string) bool) []server.Route {
	return []server.Route{
		route("/healthz", server.Anyone, sendOK), route("/readyz", server.Anyone, f.serveReady),
		route("/metrics", server.Readers, func(r *server.Request) { f.serveMetrics(r, exported) }),
	}
}

func route(path string, rule server.Rule, handle func(*server.Request)) server.Route {
	return server.Route{Frontend: "admin", Path: path, Rule: rule, Handle: server.ReadOnly(handle)}
}

func sendOK(r *server.Request) { r.SendBytes("text/plain; charset=utf-8", []byte("ok\n")) }

// Health returns why the box is not ready, or nil.
func (f *Frontend) Health() error {
	store := f.store.Load()
	if store == nil {
		return errLoading
	}
	if f.draining.Load() {
		return errStopping
	}
	return store.Health()
}

func (f *Frontend) serveReady(r *server.Request) {
	if err := f.Health(); err != nil {
		r.Fail(fasthttp.StatusServiceUnavailable, err.Error())
		return
	}
	sendOK(r)
}
