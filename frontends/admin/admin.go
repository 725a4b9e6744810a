// Package admin owns the routes for operators and load balancers: liveness,
// readiness, status and metrics. They answer while the store is still loading.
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

var errLoading = errors.New("the index is loading")

// A Frontend serves the admin routes.
type Frontend struct {
	version string
	started time.Time
	metrics *metrics.Set
	store   atomic.Pointer[origin.Store]
}

// New returns a frontend that is unready until it is given a store.
func New(version string, set *metrics.Set) *Frontend {
	return &Frontend{version: version, started: time.Now(), metrics: set}
}

// SetStore makes the box ready.
func (f *Frontend) SetStore(store *origin.Store) { f.store.Store(store) }

// Routes returns the routes to mount.
func (f *Frontend) Routes() []server.Route {
	return append(f.ProbeRoutes(), route("/status", server.Readers, f.serveStatus))
}

// ProbeRoutes returns those of the routes that are for machines.
func (f *Frontend) ProbeRoutes() []server.Route {
	return []server.Route{
		route("/healthz", server.Anyone, sendOK), route("/readyz", server.Anyone, f.serveReady),
		route("/metrics", server.Readers, f.serveMetrics),
	}
}

func route(path string, rule server.Rule, handle func(*server.Request)) server.Route {
	return server.Route{Frontend: "admin", Path: path, Rule: rule, Handle: server.ReadOnly(handle)}
}

func sendOK(r *server.Request) { r.SendBytes("text/plain; charset=utf-8", []byte("ok\n")) }

func health(store *origin.Store) error {
	if store == nil {
		return errLoading
	}
	return store.Local().Health()
}

func (f *Frontend) serveReady(r *server.Request) {
	if err := health(f.store.Load()); err != nil {
		r.Fail(fasthttp.StatusServiceUnavailable, err.Error())
		return
	}
	sendOK(r)
}

type status struct {
	Version       string         `json:"version"`
	Ready         bool           `json:"ready"`
	Problem       string         `json:"problem,omitempty"`
	UptimeSeconds int64          `json:"uptime_seconds"`
	Store         *storeStatus   `json:"store,omitempty"`
	Buckets       []bucketStatus `json:"buckets,omitempty"`
}

type bucketStatus struct {
	Name           string  `json:"name"`
	Problem        string  `json:"problem,omitempty"`
	ErrorRate      float64 `json:"error_rate"`
	LatencySeconds float64 `json:"latency_seconds"`
	Backlog        int     `json:"backlog"`
	Uploaded       int64   `json:"uploaded"`
	Lost           int64   `json:"lost"`
}

type storeStatus struct {
	CapacityBytes     int64   `json:"capacity_bytes"`
	RecordBytes       int64   `json:"record_bytes"`
	Objects           int64   `json:"objects"`
	IndexBytes        int64   `json:"index_bytes"`
	MemoryBytes       int64   `json:"memory_bytes"`
	Evictions         int64   `json:"evictions"`
	EvictedAgeSeconds float64 `json:"evicted_age_seconds,omitempty"`
	Damaged           int64   `json:"damaged"`
}

func (f *Frontend) serveStatus(r *server.Request) {
	store := f.store.Load()
	reply := status{Version: f.version, Ready: true, UptimeSeconds: int64(time.Since(f.started).Seconds())}
	if err := health(store); err != nil {
		reply.Ready, reply.Problem = false, err.Error()
	}
	if store != nil {
		s := store.Local().Stats()
		reply.Store = &storeStatus{
			CapacityBytes: s.CapacityBytes, RecordBytes: s.RecordBytes, Objects: s.Objects,
			IndexBytes: s.IndexBytes, MemoryBytes: s.MemoryBytes,
			Evictions: s.Evictions, EvictedAgeSeconds: s.EvictedAge.Seconds(), Damaged: s.Damaged,
		}
		for _, b := range store.Buckets() {
			described := bucketStatus{b.Name, "", b.ErrorRate, b.MeanLatency.Seconds(), b.Backlog, b.Uploaded, b.Lost}
			if b.Problem != nil {
				described.Problem = b.Problem.Error()
			}
			reply.Buckets = append(reply.Buckets, described)
		}
	}
	server.SendJSON(r, fasthttp.StatusOK, reply)
}
