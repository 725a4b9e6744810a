package admin

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/valyala/fasthttp"

	"rackcache/frontends/admin/internal/recipes"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

const (
	samplePeriod = 2 * time.Second
	keptSamples  = 300
)

type status struct {
	Version       string           `json:"version"`
	Ready         bool             `json:"ready"`
	Problem       string           `json:"problem,omitempty"`
	ReloadProblem string           `json:"reload_problem,omitempty"`
	NeedRestart   []string         `json:"need_restart,omitempty"`
	Warnings      []string         `json:"warnings,omitempty"`
	UptimeSeconds int64            `json:"uptime_seconds"`
	Store         *storeStatus     `json:"store,omitempty"`
	Devices       []deviceStatus   `json:"devices,omitempty"`
	Buckets       []bucketStatus   `json:"buckets,omitempty"`
	Protocols     []protocolStatus `json:"protocols"`
	Sizing        *sizing          `json:"sizing,omitempty"`
	Clients       []recipes.Recipe `json:"clients"`
	// History is the latest samples, oldest first, for those who ask with ?history.
	History []sample `json:"history,omitempty"`
	bazelRemoteStatus
}

type storeStatus struct {
	CapacityBytes     int64   `json:"capacity_bytes"`
	RecordBytes       int64   `json:"record_bytes"`
	Objects           int64   `json:"objects"`
	PlainBytes        int64   `json:"plain_bytes"`
	StoredBytes       int64   `json:"stored_bytes"`
	IndexBytes        int64   `json:"index_bytes"`
	MemoryBytes       int64   `json:"memory_bytes"`
	Evictions         int64   `json:"evictions"`
	EvictedAgeSeconds float64 `json:"evicted_age_seconds,omitempty"`
	Damaged           int64   `json:"damaged"`
	MaxIndexBytes     int64   `json:"max_index_bytes"`
	// EvictedAt is the time of the latest eviction, and IndexIsFull says that the index caused it.
	EvictedAt   time.Time `json:"evicted_at,omitzero"`
	IndexIsFull bool      `json:"index_is_full"`
	// TooSmall is "device" or "index" while objects are evicted too young.
	TooSmall string `json:"too_small,omitempty"`
}

type deviceStatus struct {
	Name          string `json:"name"`
	Problem       string `json:"problem,omitempty"`
	CapacityBytes int64  `json:"capacity_bytes"`
	RecordBytes   int64  `json:"record_bytes"`
	Objects       int64  `json:"objects"`
	ReadBytes     int64  `json:"read_bytes"`
	WrittenBytes  int64  `json:"written_bytes"`
	Errors        int64  `json:"errors"`
	// ReadLatencySeconds is the mean since the start.
	ReadLatencySeconds float64 `json:"read_latency_seconds"`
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

// traffic counts from the start.
type traffic struct {
	Name          string `json:"name"`
	Hits          uint64 `json:"hits"`
	Misses        uint64 `json:"misses"`
	ReceivedBytes uint64 `json:"received_bytes"`
	SentBytes     uint64 `json:"sent_bytes"`
}

// A protocolStatus has the lookups apart by their kind too.
type protocolStatus struct {
	traffic
	ActionHits   int64   `json:"action_hits"`
	ActionMisses int64   `json:"action_misses"`
	BlobHits     int64   `json:"blob_hits"`
	BlobMisses   int64   `json:"blob_misses"`
	Requests     int64   `json:"requests"`
	Refused      int64   `json:"refused"`
	Failed       int64   `json:"failed"`
	P50Seconds   float64 `json:"p50_seconds"`
	P99Seconds   float64 `json:"p99_seconds"`
}

type sample struct {
	UnixMilliseconds int64            `json:"unix_milliseconds"`
	Protocols        []protocolStatus `json:"protocols"`
}

type history struct {
	mu      sync.Mutex
	samples []sample
}

// Record keeps the history that the charts show, until ctx ends.
func (f *Frontend) Record(ctx context.Context) {
	for ticker := time.Tick(samplePeriod); ; {
		latest, h := sample{time.Now().UnixMilli(), f.traffic()}, &f.history
		h.mu.Lock()
		h.samples = append(h.samples[max(len(h.samples)+1-keptSamples, 0):], latest)
		h.mu.Unlock()
		if store, log := f.store.Load(), f.activity.Load(); store != nil && log != nil {
			log.Advance(time.Now(), store.Estimate())
		}
		select {
		case <-ticker:
		case <-ctx.Done():
			return
		}
	}
}

func (f *Frontend) traffic() []protocolStatus {
	totals := map[string]rates{}
	if log := f.activity.Load(); log != nil {
		for _, t := range log.Totals() {
			totals[t.Name] = ratesOf(t)
		}
	}
	protocols := server.Frontends(f.metrics)
	all := make([]protocolStatus, len(protocols))
	for i, name := range protocols {
		t, r := server.TotalsOf(f.metrics, name), totals[name]
		all[i] = protocolStatus{
			traffic{name, t.Hits, t.Misses, t.ReceivedBytes, t.SentBytes},
			r.ActionHits, r.ActionMisses, r.BlobHits, r.BlobMisses, r.Requests, r.Refused, r.Failed, r.P50Seconds, r.P99Seconds,
		}
	}
	return all
}

func (f *Frontend) serveStatus(r *server.Request) {
	reply := status{
		Version: f.version, Ready: true, UptimeSeconds: int64(time.Since(f.started).Seconds()),
		Protocols: f.traffic(), Clients: f.recipesFor(r),
	}
	if err := f.Health(); err != nil {
		reply.Ready, reply.Problem = false, err.Error()
	}
	settings := f.settings()
	if reply.NeedRestart, reply.Warnings = settings.NeedRestart, settings.Warnings; settings.ReloadProblem != nil {
		reply.ReloadProblem = settings.ReloadProblem.Error()
	}
	if store := f.store.Load(); store != nil {
		reply.Store, reply.Buckets = describe(store)
		reply.Devices = describeDevices(store)
		if log := f.activity.Load(); log != nil {
			reply.Sizing = describeSizing(store, new(store.Stats()), log)
		}
	}
	reply.bazelRemoteStatus = describeAsBazelRemote(f.version, reply.Store)
	if r.HTTP.QueryArgs().Has("history") {
		f.history.mu.Lock()
		reply.History = slices.Clone(f.history.samples)
		f.history.mu.Unlock()
	}
	server.SendJSON(r, fasthttp.StatusOK, reply)
}

func describe(store *origin.Store) (device *storeStatus, buckets []bucketStatus) {
	for _, b := range store.Buckets() {
		described := bucketStatus{b.Name, "", b.ErrorRate, b.MeanLatency.Seconds(), b.Backlog, b.Uploaded, b.Lost}
		if b.Problem != nil {
			described.Problem = b.Problem.Error()
		}
		buckets = append(buckets, described)
	}
	s := store.Stats()
	return &storeStatus{
		CapacityBytes: s.CapacityBytes, RecordBytes: s.RecordBytes, Objects: s.Objects,
		PlainBytes: s.PlainBytes, StoredBytes: s.StoredBytes, IndexBytes: s.IndexBytes, MemoryBytes: s.MemoryBytes,
		Evictions: s.Evictions, EvictedAgeSeconds: s.EvictedAge.Seconds(), Damaged: s.Damaged,
		MaxIndexBytes: s.MaxIndexBytes, EvictedAt: s.EvictedAt, IndexIsFull: s.IndexIsFull, TooSmall: tooSmall(&s),
	}, buckets
}

// Bazel trusts a hit for shortestSafeAge. An eviction before that counts against the store for complaintTime.
const shortestSafeAge, complaintTime = 3 * time.Hour, time.Hour

// tooSmall names what has lately been too small, or is "". Without further evictions the oldest objects
// only grow older, so it also ends once they have reached a safe age.
func tooSmall(s *pagecache.Stats) string {
	switch since := time.Since(s.EvictedAt); {
	case s.EvictedAge == 0 || since > complaintTime || s.EvictedAge+since >= shortestSafeAge:
		return ""
	case s.IndexIsFull:
		return "index"
	default:
		return "device"
	}
}

func describeDevices(store *origin.Store) (devices []deviceStatus) {
	for _, d := range store.Devices() {
		described := deviceStatus{
			Name: d.Name, CapacityBytes: d.CapacityBytes, RecordBytes: d.RecordBytes, Objects: d.Objects,
			ReadBytes: d.Reads.Bytes, WrittenBytes: d.Writes.Bytes, Errors: d.Reads.Errors + d.Writes.Errors,
			ReadLatencySeconds: d.Reads.Time.Seconds() / float64(max(d.Reads.Operations, 1)),
		}
		if d.Problem != nil {
			described.Problem = d.Problem.Error()
		}
		devices = append(devices, described)
	}
	return devices
}
