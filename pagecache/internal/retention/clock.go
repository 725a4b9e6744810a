package retention

import (
	"sync/atomic"
	"time"

	"rackcache/pagecache/internal/layout"
)

// rememberedTicks covers a few laps of the log, which no unused record outlives.
const rememberedTicks = 4 * layout.TicksPerCapacity

// A Clock measures time in uploads: against the device or against the index,
// whichever fills faster. Count and Set need a lock; the rest does not.
type Clock struct {
	now                    atomic.Uint64
	tickBytes, tickRecords int64
	bytes, records         int64
	ended                  [rememberedTicks]atomic.Int64 // Unix nanoseconds
}

// NewClock returns a clock for a store that holds so many bytes or records.
func NewClock(capacity, maxRecords int64) *Clock {
	return &Clock{tickBytes: capacity / layout.TicksPerCapacity, tickRecords: max(maxRecords/layout.TicksPerCapacity, 1)}
}

// Now returns the current tick.
func (c *Clock) Now() uint64 { return c.now.Load() }

// Count adds an uploaded record, and reports whether the clock has advanced.
func (c *Clock) Count(recordBytes int) bool {
	c.bytes += int64(recordBytes)
	c.records++
	ticks := c.bytes / c.tickBytes
	switch {
	case ticks > 0:
		c.bytes, c.records = c.bytes%c.tickBytes, 0
	case c.records >= c.tickRecords:
		ticks, c.bytes, c.records = 1, 0, 0
	default:
		return false
	}
	c.Set(c.Now()+uint64(ticks), time.Now())
	return true
}

// Set advances the clock to a tick that began at the given time.
func (c *Clock) Set(tick uint64, at time.Time) {
	now := c.Now()
	for past := tick; past > now && tick-past < rememberedTicks; past-- {
		c.ended[(past-1)%rememberedTicks].Store(at.UnixNano())
	}
	c.now.Store(max(now, tick))
}

// Since returns how long ago the tick ended that is the given age.
func (c *Clock) Since(age int) time.Duration {
	now := c.Now()
	back := min(uint64(age), now, rememberedTicks)
	if back == 0 {
		return 0
	}
	return time.Since(time.Unix(0, c.ended[(now-back)%rememberedTicks].Load()))
}
