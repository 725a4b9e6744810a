// Package hedge owns what is known of each bucket's latency and errors, the order
// that follows from it, and the race between buckets. It knows nothing of S3.
package hedge

import (
	"math"
	"math/bits"
	"slices"
	"sync"
	"time"
)

const (
	// The weights are Cachey's, so that its users get the order they are used to.
	placeCost    = 200 * time.Millisecond
	errorCost    = 10 * time.Second // of an error rate of 1
	breakerCost  = 100 * time.Second
	outcomeShare = 0.015
	decayRate    = 0.015 // each second: a half-life of 46 s

	// The breaker opens at so many failures in a row, until a success or a pause.
	breakerFailures = 5
	breakerPause    = 30 * time.Second

	// lossCost lets three lost races in a row outweigh a place. A bucket that
	// hangs loses races long before its reads time out.
	lossCost = 80 * time.Millisecond

	latencyShare = 0.1
	// usualBytes is the size that a larger read's latency is scaled down to.
	usualBytes = 16 << 20
	// Each class of sizes is four times the one before, from 64 KiB.
	sizeClasses = 10
)

// Health is one bucket's record. It is safe for concurrent use, and its zero
// value is a bucket that nothing is known of.
type Health struct {
	mu          sync.Mutex // guards the fields below
	errorRate   float64
	latency     float64 // in seconds
	lastOutcome time.Time
	failures    int // in a row
	losses      int // in a row

	answers window
	wholes  [sizeClasses]window
}

// A Report is a snapshot of a Health.
type Report struct {
	ErrorRate           float64
	MeanLatency         time.Duration
	ConsecutiveFailures int
	BreakerOpen         bool
	cost                time.Duration
}

// decay makes old news count for less, so that a shunned bucket is tried again.
func (h *Health) decay() float64 { return math.Exp(-decayRate * time.Since(h.lastOutcome).Seconds()) }

// Report returns a snapshot.
func (h *Health) Report() Report {
	h.mu.Lock()
	defer h.mu.Unlock()
	decay := h.decay()
	r := Report{
		ErrorRate: h.errorRate * decay, MeanLatency: time.Duration(h.latency * float64(time.Second)),
		ConsecutiveFailures: h.failures,
		BreakerOpen:         h.failures >= breakerFailures && time.Since(h.lastOutcome) < breakerPause,
	}
	r.cost = time.Duration(decay*float64(r.MeanLatency+time.Duration(min(h.losses, 10))*lossCost) + r.ErrorRate*float64(errorCost))
	if r.BreakerOpen {
		r.cost += breakerCost
	}
	return r
}

// Count records whether the bucket answered properly. "No such key" is proper.
func (h *Health) Count(proper bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.errorRate, h.lastOutcome = h.errorRate*h.decay()*(1-outcomeShare), time.Now()
	if proper {
		h.failures, h.losses = 0, 0
	} else {
		h.failures++
		h.errorRate += outcomeShare
	}
}

func (h *Health) countLoss() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.errorRate, h.lastOutcome = h.errorRate*h.decay(), time.Now()
	h.losses++
}

// unanswered is the size of a read whose headers have not come.
const unanswered = -1

func (h *Health) windowFor(size int64) *window {
	if size == unanswered {
		return &h.answers
	}
	return &h.wholes[min((bits.Len64(uint64(size>>16))+1)/2, sizeClasses-1)]
}

// time records how long headers took, or else a whole read of that size.
func (h *Health) time(size int64, took time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.windowFor(size).add(took)
	if size == unanswered {
		return
	}
	seconds := took.Seconds() * usualBytes / float64(max(size, usualBytes))
	if h.latency == 0 {
		h.latency = seconds
	}
	h.latency += latencyShare * (seconds - h.latency)
}

func (h *Health) usual(size int64, quantile float64) (limit time.Duration, known bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.windowFor(size).quantile(quantile)
}

// Rank sorts buckets, best first. They come in the order of preference.
func Rank[T any](buckets []T, healthOf func(T) *Health) []T {
	type ranked struct {
		bucket T
		cost   time.Duration
	}
	order := make([]ranked, len(buckets))
	for place, b := range buckets {
		order[place] = ranked{b, time.Duration(place)*placeCost + healthOf(b).Report().cost}
	}
	slices.SortStableFunc(order, func(a, b ranked) int { return int(a.cost - b.cost) })
	sorted := make([]T, len(buckets))
	for i, r := range order {
		sorted[i] = r.bucket
	}
	return sorted
}
