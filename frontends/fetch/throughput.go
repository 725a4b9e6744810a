package fetch

import (
	"sync"
	"time"
)

// throughput is the bytes of each of the latest seconds.
type throughput struct {
	mu      sync.Mutex
	seconds [64]struct{ unix, bytes int64 }
}

func (t *throughput) add(bytes int64) {
	now := time.Now().Unix()
	t.mu.Lock()
	defer t.mu.Unlock()
	second := &t.seconds[now%int64(len(t.seconds))]
	if second.unix != now {
		second.unix, second.bytes = now, 0
	}
	second.bytes += bytes
}

// rate returns the bytes a second over so many completed seconds.
func (t *throughput) rate(window int64) float64 {
	now, total := time.Now().Unix(), int64(0)
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, second := range t.seconds {
		if now-window <= second.unix && second.unix < now {
			total += second.bytes
		}
	}
	return float64(total) / float64(window)
}
