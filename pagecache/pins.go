package pagecache

import (
	"sync"

	"rackcache/pagecache/internal/layout"
)

// streamPins counts the open objects and uploads that refer to each stream. Reclaim
// keeps a pinned stream's extents, wherever it moves them, so a transfer may take
// longer than a lap of the log and still hold up no page.
type streamPins [64]pinShard

type pinShard struct {
	mu     sync.Mutex
	counts map[layout.Fingerprint]int // by the stream's first extent
	_      [48]byte                   // keeps neighbours off this cache line
}

func (p *streamPins) lock(first layout.Fingerprint) *pinShard {
	shard := &p[first.High%uint64(len(p))]
	shard.mu.Lock()
	return shard
}

func (p *streamPins) pin(spans ...layout.Span)   { p.add(spans, 1) }
func (p *streamPins) unpin(spans ...layout.Span) { p.add(spans, -1) }

func (p *streamPins) add(spans []layout.Span, delta int) {
	for _, span := range spans {
		first := layout.ExtentFingerprint(span.Stream, 0)
		shard := p.lock(first)
		if shard.counts == nil {
			shard.counts = map[layout.Fingerprint]int{}
		}
		if shard.counts[first] += delta; shard.counts[first] == 0 {
			delete(shard.counts, first)
		}
		shard.mu.Unlock()
	}
}

func (p *streamPins) covers(extent layout.Fingerprint) bool {
	shard := p.lock(extent.FirstExtent())
	defer shard.mu.Unlock()
	return shard.counts[extent.FirstExtent()] > 0
}

func (p *streamPins) streams() (count int) {
	for i := range p {
		p[i].mu.Lock()
		count += len(p[i].counts)
		p[i].mu.Unlock()
	}
	return count
}
