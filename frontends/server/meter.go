package server

import (
	"fmt"
	"io"
	"strings"
	"sync/atomic"

	"github.com/VictoriaMetrics/metrics"
)

// methods bounds that label. The last stands for all others.
var methods = [...]string{"GET", "PUT", "HEAD", "POST", "PATCH", "DELETE", "other"}

// A Meter counts one frontend's traffic, without a lock or a map lookup.
type Meter struct {
	set            *metrics.Set
	frontend       string
	received, sent *metrics.Counter
	requests       [len(methods)][600]LazyCounter
}

// NewMeter returns a meter. Those of one frontend add up.
func NewMeter(set *metrics.Set, frontend string) *Meter {
	Describe(set, Counter, "rackcache_http_requests_total", "HTTP requests, by their outcome.")
	Describe(set, Counter, "rackcache_received_bytes_total", "Payload from clients.")
	Describe(set, Counter, "rackcache_sent_bytes_total", "Payload to clients.")
	return &Meter{
		set: set, frontend: frontend,
		received: set.GetOrCreateCounter(fmt.Sprintf(`rackcache_received_bytes_total{frontend=%q}`, frontend)),
		sent:     set.GetOrCreateCounter(fmt.Sprintf(`rackcache_sent_bytes_total{frontend=%q}`, frontend)),
	}
}

// countRequest counts an HTTP request by its outcome.
func (m *Meter) countRequest(method []byte, status int) {
	i := 0
	for i < len(methods)-1 && string(method) != methods[i] {
		i++
	}
	m.requests[i][min(status, len(m.requests[i])-1)].Inc(m.set, func() string {
		return fmt.Sprintf(`rackcache_http_requests_total{frontend=%q,method=%q,code="%d"}`, m.frontend, methods[i], status)
	})
}

// A LazyCounter is exported only once it has counted, so that a table of them
// shows just the labels that occur.
type LazyCounter struct {
	counter atomic.Pointer[metrics.Counter]
}

// Inc counts one. It calls name only the first time.
func (c *LazyCounter) Inc(set *metrics.Set, name func() string) {
	if c.counter.Load() == nil {
		c.counter.Store(set.GetOrCreateCounter(name()))
	}
	c.counter.Load().Inc()
}

// CountBytes counts payload in both directions.
func (m *Meter) CountBytes(received, sent int64) {
	if received > 0 {
		m.received.AddInt64(received)
	}
	if sent > 0 {
		m.sent.AddInt64(sent)
	}
}

// Label quotes any text as a metric's label. What might break the name's syntax
// is written as in a URL.
func Label(text string) string {
	label := []byte{'"'}
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' || strings.IndexByte(`"\{},%`, c) >= 0 {
			label = fmt.Appendf(label, "%%%02X", c)
		} else {
			label = append(label, c)
		}
	}
	return string(append(label, '"'))
}

// Lookups counts the hits and misses of one kind of entry.
type Lookups struct{ hits, misses *metrics.Counter }

// NewLookups returns the counters for one kind of a frontend's entries. It gives the
// frontend a row on the status page.
func NewLookups(set *metrics.Set, frontend, kind string) Lookups {
	Describe(set, Counter, "rackcache_lookups_total", "Hits and misses.")
	set.RegisterMetricsWriter(func(w io.Writer) { fmt.Fprintln(w, rowComment+frontend) })
	name := func(result string) string {
		return fmt.Sprintf(`rackcache_lookups_total{frontend=%q,kind=%q,result=%q}`, frontend, kind, result)
	}
	return Lookups{set.GetOrCreateCounter(name("hit")), set.GetOrCreateCounter(name("miss"))}
}

// Count counts one lookup.
func (l Lookups) Count(hit bool) {
	if hit {
		l.hits.Inc()
	} else {
		l.misses.Inc()
	}
}

// Totals is what one frontend has counted.
type Totals struct{ Hits, Misses, ReceivedBytes, SentBytes uint64 }

// TotalsOf adds up a frontend's counters.
func TotalsOf(set *metrics.Set, frontend string) (t Totals) {
	label := fmt.Sprintf(`_total{frontend=%q`, frontend)
	for _, name := range set.ListMetricNames() {
		switch family, _, ours := strings.Cut(name, label); {
		case !ours:
		case family == "rackcache_received_bytes":
			t.ReceivedBytes += set.GetOrCreateCounter(name).Get()
		case family == "rackcache_sent_bytes":
			t.SentBytes += set.GetOrCreateCounter(name).Get()
		case strings.HasSuffix(name, `result="hit"}`):
			t.Hits += set.GetOrCreateCounter(name).Get()
		case strings.HasSuffix(name, `result="miss"}`):
			t.Misses += set.GetOrCreateCounter(name).Get()
		}
	}
	return t
}
