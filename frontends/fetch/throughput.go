package fetch

import (
	"sync/atomic"
	"time"
)

// throughput is the bytes of each of the latest seconds. It takes no lock.
type throughput struct {
	seconds [64]atomic.Pointer[second]
}

type second struct {
	unix  int64
	bytes atomic.Int64
}

func (t *throughput) add(bytes int64) {
	now := time.Now().Unix()
	slot := &t.seconds[now%int64(len(t.seconds))]
	if held := slot.Load(); held == nil || held.unix != now {
		slot.CompareAndSwap(held, &second{unix: now})
	}
	slot.Load().bytes.Add(bytes)
}

// rate returns the bytes a second over so many completed seconds.
func (t *throughput) rate(window int64) float64 {
	now, total := time.Now().Unix(), int64(0)
	for i := range t.seconds {
		if s := t.seconds[i].Load(); s != nil && now-window <= s.unix && s.unix < now {
			total += s.bytes.Load()
		}
	}
	return float64(total) / float64(window)
}
