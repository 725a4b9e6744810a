package pagecache

import (
	"sync"

	"rackcache/pagecache/internal/layout"
)

// holds counts the open objects and uploads that refer to each stream. Reclaim
// copies held extents forward, so a transfer may take longer than a lap of the
// log without pinning any page.
type holds [64]holdShard

type holdShard struct {
	mu     sync.Mutex
	counts map[layout.Fingerprint]int // by the stream's first extent
	_      [48]byte                   // keeps neighbours off this cache line
}

func (h *holds) lock(first layout.Fingerprint) *holdShard {
	shard := &h[first.High%uint64(len(h))]
	shard.mu.Lock()
	return shard
}

func (h *holds) acquire(spans ...layout.Span) { h.add(spans, 1) }
func (h *holds) release(spans ...layout.Span) { h.add(spans, -1) }

func (h *holds) add(spans []layout.Span, delta int) {
	for _, span := range spans {
		first := layout.ExtentFingerprint(span.Stream, 0)
		shard := h.lock(first)
		if shard.counts == nil {
			shard.counts = map[layout.Fingerprint]int{}
		}
		if shard.counts[first] += delta; shard.counts[first] == 0 {
			delete(shard.counts, first)
		}
		shard.mu.Unlock()
	}
}

func (h *holds) covers(extent layout.Fingerprint) bool {
	shard := h.lock(extent.FirstExtent())
	defer shard.mu.Unlock()
	return shard.counts[extent.FirstExtent()] > 0
}

func (h *holds) streams() (count int) {
	for i := range h {
		h[i].mu.Lock()
		count += len(h[i].counts)
		h[i].mu.Unlock()
	}
	return count
}
