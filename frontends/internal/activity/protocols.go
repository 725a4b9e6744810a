package activity

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/internal/histogram"
	"rackcache/pagecache"
)

// The names of a protocol's metrics.
const (
	LatencyMetric = "rackcache_request_duration_seconds"
	ErrorMetric   = "rackcache_request_errors_total"
)

var latencyBounds = []float64{0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60}

// A Protocol counts the requests of one frontend over one transport.
type Protocol struct {
	frontend, transport string
	latency             *histogram.Readable
	refused, failed     *metrics.Counter

	hits, misses, blobHits, blobMisses atomic.Int64
	received, sent                     atomic.Int64
}

// Protocol returns the same for the same names, which must be our own. It is nil for a nil log.
func (l *Log) Protocol(frontend, transport string) *Protocol {
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := slices.IndexFunc(l.protocols, func(p *Protocol) bool { return p.frontend == frontend && p.transport == transport }); i >= 0 {
		return l.protocols[i]
	}
	labels := fmt.Sprintf("frontend=%q,transport=%q", frontend, transport)
	p := &Protocol{
		frontend: frontend, transport: transport, latency: histogram.NewReadable(l.metrics, LatencyMetric, labels, latencyBounds),
		refused: l.metrics.NewCounter(ErrorMetric + "{" + labels + `,outcome="refused"}`),
		failed:  l.metrics.NewCounter(ErrorMetric + "{" + labels + `,outcome="failed"}`),
	}
	l.protocols = append(l.protocols, p)
	return p
}

// Protocol returns the request's, for a lookup that belongs to no build or outlasts its handler.
func (t *Trace) Protocol() *Protocol { return t.protocol }

// CountBlob counts a read of something other than an action. It does nothing on nil.
func (p *Protocol) CountBlob(hit bool) {
	switch {
	case p == nil:
	case hit:
		p.blobHits.Add(1)
	default:
		p.blobMisses.Add(1)
	}
}

func (p *Protocol) count(took time.Duration, outcome Outcome, received, sent int64) {
	if p.latency.Update(took.Seconds()); received > 0 {
		p.received.Add(received)
	}
	if sent > 0 {
		p.sent.Add(sent)
	}
	switch outcome {
	case Refused:
		p.refused.Inc()
	case Failed:
		p.failed.Inc()
	}
}

// Totals is what a frontend has counted in some time.
type Totals struct {
	Name          string `json:"name"`
	ActionHits    int64  `json:"action_hits"`
	ActionMisses  int64  `json:"action_misses"`
	BlobHits      int64  `json:"blob_hits"`
	BlobMisses    int64  `json:"blob_misses"`
	ReceivedBytes int64  `json:"received_bytes"`
	SentBytes     int64  `json:"sent_bytes"`
	Requests      int64  `json:"requests"`
	Refused       int64  `json:"refused"`
	Failed        int64  `json:"failed"`
	// Latencies are the counts of the histogram's buckets.
	Latencies [17]int64 `json:"latencies,omitzero"`
}

// Latency estimates a quantile, in seconds.
func (t *Totals) Latency(quantile float64) float64 {
	return histogram.Quantile(latencyBounds, t.Latencies[:], quantile)
}

func (t *Totals) counts() []*int64 {
	all := []*int64{&t.ActionHits, &t.ActionMisses, &t.BlobHits, &t.BlobMisses, &t.ReceivedBytes, &t.SentBytes, &t.Requests, &t.Refused, &t.Failed}
	for i := range t.Latencies {
		all = append(all, &t.Latencies[i])
	}
	return all
}

// addTotals adds to the frontend's totals in a list, or with a sign of -1 takes away.
func addTotals(all []Totals, more Totals, sign int64) []Totals {
	i := slices.IndexFunc(all, func(t Totals) bool { return t.Name == more.Name })
	if i < 0 {
		i, all = len(all), append(all, Totals{Name: more.Name})
	}
	sums := all[i].counts()
	for j, count := range more.counts() {
		*sums[j] += sign * *count
	}
	return all
}

// Totals returns each frontend's since the start.
func (l *Log) Totals() (all []Totals) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range l.protocols {
		t := Totals{
			Name: p.frontend, ActionHits: p.hits.Load(), ActionMisses: p.misses.Load(), BlobHits: p.blobHits.Load(), BlobMisses: p.blobMisses.Load(),
			ReceivedBytes: p.received.Load(), SentBytes: p.sent.Load(), Refused: int64(p.refused.Get()), Failed: int64(p.failed.Get()),
		}
		for i, count := range p.latency.Counts() {
			t.Latencies[i], t.Requests = count, t.Requests+count
		}
		all = addTotals(all, t, 1)
	}
	return all
}

// The history has a week of periods.
const (
	PeriodLength = 15 * time.Minute
	historyTime  = 7 * 24 * time.Hour
)

// A Period is part of the history. One in which nothing happened is left out.
type Period struct {
	Start     time.Time `json:"start"`
	Protocols []Totals  `json:"protocols"`
	// GainedHits are as in a pagecache.Estimate.
	GainedHits [2][4]float64 `json:"gained_hits"`
}

type history struct {
	mu          sync.Mutex // guards the fields below
	oldestFirst []Period
	// counted and estimated are the totals that the periods already hold.
	counted   []Totals
	estimated pagecache.Estimate
}

// Advance adds to the history what has happened since the call before.
func (l *Log) Advance(now time.Time, estimate pagecache.Estimate) {
	h := &l.history
	h.mu.Lock()
	defer h.mu.Unlock()
	totals := l.Totals()
	fresh := slices.Clone(totals)
	for _, counted := range h.counted {
		fresh = addTotals(fresh, counted, -1)
	}
	if fresh = slices.DeleteFunc(fresh, func(t Totals) bool { return t == Totals{Name: t.Name} }); len(fresh) == 0 {
		return
	}
	start := now.Truncate(PeriodLength)
	// A period from the future was made by a clock that was wrong.
	h.oldestFirst = slices.DeleteFunc(h.oldestFirst, func(p Period) bool { return start.Sub(p.Start) > historyTime || p.Start.After(start) })
	if n := len(h.oldestFirst); n == 0 || !h.oldestFirst[n-1].Start.Equal(start) {
		h.oldestFirst = append(h.oldestFirst, Period{Start: start})
	}
	latest := &h.oldestFirst[len(h.oldestFirst)-1]
	latest.Protocols = slices.Clone(latest.Protocols) // History has lent the old one.
	for _, t := range fresh {
		latest.Protocols = addTotals(latest.Protocols, t, 1)
	}
	for kind, gains := range estimate.GainedHits {
		for size, gained := range gains {
			latest.GainedHits[kind][size] += gained - h.estimated.GainedHits[kind][size]
		}
	}
	h.counted, h.estimated = totals, estimate
}

// History returns the periods that end after a time, oldest first. They must not be changed.
func (l *Log) History(since time.Time) []Period {
	l.history.mu.Lock()
	defer l.history.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(l.history.oldestFirst), func(p Period) bool { return since.Sub(p.Start) >= PeriodLength })
}
