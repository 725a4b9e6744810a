// Package retention owns the decisions of reclaim: when to free a page, which
// of its records to copy forward, and when writers must wait. It does no I/O.
package retention

import "rackcache/pagecache/internal/layout"

// Window is for how many ticks a record stays after it was last wanted: a third
// of the capacity, and a little for the rounding of marks to ticks.
const Window = layout.TicksPerCapacity/3 + 7

// A Policy decides what survives. Copying frees nothing, so copies are paid for
// out of two budgets, which only freed space refills. It is not safe for
// concurrent use.
type Policy struct {
	capacity int64
	// promised pays for records within the Window, and held ones. It stays
	// positive while clients keep to half the capacity; beyond that the window
	// shrinks, so that uploads never starve.
	promised int64
	// spare pays for older records that were used since they were written. All
	// copies draw on it, which keeps the optional ones from doubling the writes.
	spare int64
}

// NewPolicy returns a policy with full budgets.
func NewPolicy(capacity int64) *Policy {
	p := &Policy{capacity: capacity}
	p.Freed(capacity)
	return p
}

// Keep reports whether a record is to be copied forward, and if so pays for it.
// A held record belongs to a transfer that is under way.
func (p *Policy) Keep(mark layout.Mark, clock uint64, held bool, cost int64) bool {
	switch {
	case mark.Age(clock) < p.window(), held && p.promised > -p.capacity:
		p.promised -= cost
	case !mark.Used() || p.spare < cost:
		return false
	}
	p.spare = max(p.spare-cost, 0)
	return true
}

// window falls from Window to nothing over an overdraft of an eighth.
func (p *Policy) window() int {
	overdraft := p.capacity / 8
	return int(Window * min(max(overdraft+p.promised, 0), overdraft) / overdraft)
}

// Freed refills the budgets.
func (p *Policy) Freed(bytes int64) {
	// The longest run that the promise can demand is a half plus a third.
	p.promised = min(p.promised+2*bytes, p.capacity*85/100)
	p.spare = min(p.spare+bytes*3/4, p.capacity/2)
}
