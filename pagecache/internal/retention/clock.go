package retention

import (
	"sync"
	"sync/atomic"
	"time"

	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
)

// rememberedTicks covers a few laps of the log, which no unused record outlives.
const rememberedTicks = 4 * layout.TicksPerCapacity

// A Clock measures time in uploads: against the device or against the index,
// whichever fills faster. It is safe for concurrent use.
type Clock struct {
	now  atomic.Uint64
	tick index.Usage
	mu   sync.Mutex // guards used, and changes to now
	used index.Usage
	// ended is counted from started, which is monotonic, so setting the date changes no age.
	started time.Time
	ended   [rememberedTicks]atomic.Int64
}

// NewClock returns a clock for a store of that geometry.
func NewClock(g Geometry) *Clock {
	tick := index.Usage{Bytes: g.Capacity / layout.TicksPerCapacity, Weight: (g.MaxWeight + layout.TicksPerCapacity - 1) / layout.TicksPerCapacity}
	return &Clock{tick: tick, started: time.Now()}
}

// Now returns the current tick.
func (c *Clock) Now() uint64 { return c.now.Load() }

// Count adds an uploaded record, and reports whether the clock has advanced.
func (c *Clock) Count(record index.Usage) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.used.Bytes += record.Bytes
	c.used.Weight += record.Weight
	if c.used.Bytes < c.tick.Bytes && c.used.Weight < c.tick.Weight {
		return false
	}
	ticks := max(c.used.Bytes/c.tick.Bytes, c.used.Weight/c.tick.Weight)
	c.used = index.Usage{Bytes: max(c.used.Bytes-ticks*c.tick.Bytes, 0), Weight: max(c.used.Weight-ticks*c.tick.Weight, 0)}
	c.set(c.Now()+uint64(ticks), time.Now())
	return true
}

// Set advances the clock to a tick that began at the given time.
func (c *Clock) Set(tick uint64, at time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.set(tick, at)
}

func (c *Clock) set(tick uint64, at time.Time) {
	now := c.Now()
	for past := tick; past > now && tick-past < rememberedTicks; past-- {
		c.ended[(past-1)%rememberedTicks].Store(int64(at.Sub(c.started)))
	}
	c.now.Store(max(now, tick))
}

// Began returns when the tick began that is the given age, or the zero time if that is not known.
func (c *Clock) Began(age int) time.Time {
	if uint64(age) >= c.Now() || age >= rememberedTicks {
		return time.Time{}
	}
	return time.Now().Add(-c.Since(age + 1))
}

// Since returns how long ago the tick ended that is the given age.
func (c *Clock) Since(age int) time.Duration {
	now := c.Now()
	back := min(uint64(age), now, rememberedTicks)
	if back == 0 {
		return 0
	}
	return time.Since(c.started) - time.Duration(c.ended[(now-back)%rememberedTicks].Load())
}
