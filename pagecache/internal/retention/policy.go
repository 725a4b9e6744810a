// Package retention owns the decisions of reclaim: when to look at the oldest page,
// which of its records to keep, whether to copy them or leave the page in place, and
// when writers must wait. It does no I/O.
package retention

import (
	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
)

const (
	// Window is for how many ticks a record stays after it was last wanted: a third
	// of the capacity, and a little for the rounding of marks to ticks.
	Window = layout.TicksPerCapacity/3 + 7
	// MaxAge is the age at which a record goes even from a page that stays, long
	// before its mark could wrap around.
	MaxAge = 2 * layout.TicksPerCapacity
	// correlatedTicks after a write, a use counts as part of it, as in 2Q: most uploads
	// are read once by the next step of the same build, and never again.
	correlatedTicks = layout.TicksPerCapacity / 16

	// promisedShare of the capacity is the most that can be within the Window while
	// clients keep to their half: that half, the Window's uploads, and some overhead.
	promisedShare = 0.845
	// overloadedShare is what stays when more is wanted than that. It is well below,
	// so that a page of average use frees a third of itself.
	overloadedShare = 2.0 / 3

	// A page stays in place if its survivors fill a share of it between these two. The
	// share rises with the promised part of the store, so that some page is always
	// below it. It passes 7/8 only in a store of under a thousand pages or so.
	minRetainShare, maxRetainShare = 3.0 / 4, 15.0 / 16
)

// Geometry is the size of a store.
type Geometry struct {
	Capacity, PageBytes int64
	// MaxWeight is the limit of the index, in its own units.
	MaxWeight int64
}

// A restart dates a page's records by its end, so one more page of them may look promised.
// The limits on what is kept allow for that, up to maxIndexSlack of the index.
const maxIndexSlack, minRecordBytes = 0.1, 64

func (g Geometry) pageShareOfIndex() float64 {
	return float64(g.PageBytes/minRecordBytes) / float64(g.MaxWeight)
}

// NeedsExactMarks reports whether an index of that weight is so small and so full that a
// stop must save every mark, and not only those of records that were used.
func (g Geometry) NeedsExactMarks(weight int64) bool {
	return g.pageShareOfIndex() > maxIndexSlack && weight > g.MaxWeight/2
}

// Demand tells how much was last wanted at each tick.
type Demand interface {
	UsageAt(clock uint64) index.Usage
}

// A pressure is how much reclaim gives up in order to make progress. It rises with
// each lap of the queue that gains nothing, which Demand cannot always foresee: it
// knows nothing of pins, padding or slots that are set aside.
type pressure int

const (
	keepPromised pressure = iota
	keepLikeOverloaded
	keepOnlyPinned
	keepNothing
)

// A Policy decides what survives. It is not safe for concurrent use.
type Policy struct {
	Geometry
	usableBytes int64

	// spareBytes pays for optional copies. Only freed space refills it, and all copies
	// draw on it, which keeps the optional ones from doubling the writes.
	spareBytes int64

	pressure       pressure
	pagesSinceGain int
	reliefBytes    int64 // still to be gained before the pressure is lifted
}

// NewPolicy returns the policy for a store that has just started.
func NewPolicy(g Geometry) *Policy {
	return &Policy{Geometry: g, usableBytes: g.Capacity - g.PageBytes - NewReserve(g).trigger, spareBytes: g.Capacity / 8}
}

// Rules classify the records of one page.
type Rules struct {
	now             uint64
	pageAge         int
	window, horizon int // the ages from which a record is not promised, and not even optional
	keepPinned      bool
	retainBytes     int64
}

// Rules returns those for a page that joined the queue at the tick pageClock.
func (p *Policy) Rules(demand Demand, now, pageClock uint64) Rules {
	limit := promisedShare + float64(p.PageBytes)/float64(p.Capacity)
	r := Rules{now: now, pageAge: int(min(now-min(pageClock, now), MaxAge)), window: Window, keepPinned: p.pressure < keepNothing}

	var promisedBytes int64
	r.horizon, promisedBytes = p.ageAtShare(demand, now, limit, max(limit, promisedShare+min(p.pageShareOfIndex(), maxIndexSlack)))
	if r.horizon < Window || p.pressure == keepLikeOverloaded {
		r.horizon, _ = p.ageAtShare(demand, now, overloadedShare, overloadedShare)
	}
	if p.pressure >= keepOnlyPinned {
		r.horizon = 0
	}
	r.window = min(r.window, r.horizon)

	share := min(float64(promisedBytes), limit*float64(p.Capacity))/float64(p.usableBytes) + 1.0/512
	if p.pressure > keepPromised {
		share = maxRetainShare
	}
	r.retainBytes = int64(min(max(share, minRetainShare), maxRetainShare) * float64(p.PageBytes))
	return r
}

// ageAtShare returns the age at which an exact LRU would evict, if it had those shares
// of the device and of the index. It also adds up the bytes within the Window.
func (p *Policy) ageAtShare(demand Demand, now uint64, ofDevice, ofIndex float64) (age int, promisedBytes int64) {
	limit := index.Usage{Bytes: int64(ofDevice * float64(p.Capacity)), Weight: int64(ofIndex * float64(p.MaxWeight))}
	var sum index.Usage
	for ; age < MaxAge; age++ {
		usage := demand.UsageAt(now - uint64(age))
		sum.Bytes, sum.Weight = sum.Bytes+usage.Bytes, sum.Weight+usage.Weight
		if age < Window {
			promisedBytes = sum.Bytes
		}
		if sum.Bytes > limit.Bytes || sum.Weight > limit.Weight {
			break
		}
	}
	return age, promisedBytes
}

// A Class says how much a live record is worth.
type Class uint8

// The classes, in rising order.
const (
	Expired  Class = iota // goes, whatever becomes of its page
	Unwanted              // stays only if its page does
	Optional              // was used again since its page joined the queue
	Promised              // is within the Window, or pinned
)

// Classify judges a record by its mark. A pinned one belongs to work that is under way.
func (r *Rules) Classify(mark layout.Mark, pinned bool) Class {
	switch age := mark.Age(r.now); {
	case age < r.window, pinned && r.keepPinned:
		return Promised
	case age < r.horizon && mark.Used() && age+correlatedTicks < r.pageAge:
		return Optional
	case age < MaxAge:
		return Unwanted
	}
	return Expired
}

// A Tally is the bytes of a page's live records, by class.
type Tally [Promised + 1]int64

// A Shortage says why reclaim runs.
type Shortage struct {
	Device, Index bool
	// Urgent says that writers wait.
	Urgent bool
}

// A Plan says what becomes of a page.
type Plan struct {
	// Retain leaves the page in place. Otherwise its survivors are copied.
	Retain bool
	// Keep is the lowest class that survives.
	Keep Class
	// byChoice says that the page could have been freed without breaking a promise.
	byChoice bool
}

// Plan chooses between copying a page's survivors and leaving it in place. Copying gains
// what the survivors do not fill, so retaining the fuller pages bounds its cost: with
// 7/8, at 7 bytes copied for each that is gained.
func (p *Policy) Plan(rules *Rules, tally Tally, shortage Shortage) Plan {
	plan, keptBytes := Plan{Keep: Promised}, tally[Promised]
	if !shortage.Urgent && p.pressure == keepPromised {
		plan.Keep, keptBytes = Optional, keptBytes+tally[Optional]
	}
	switch {
	case !shortage.Device:
		// The device has room, so copying would only save later visits to the page.
		plan.Retain = keptBytes > p.PageBytes/8 || keptBytes > 0 && shortage.Urgent
	case keptBytes >= rules.retainBytes:
		if plan.Retain = true; !shortage.Index {
			plan.Keep = Unwanted // They cost nothing here.
		}
	case p.spareBytes < tally[Optional]:
		plan.Keep = Promised
	}
	plan.byChoice = plan.Retain && plan.Keep < Promised && tally[Optional] > 0 && tally[Promised] < rules.retainBytes
	return plan
}

// MayRetain reports whether a page can stay for records that cannot be copied at present.
func (p *Policy) MayRetain() bool { return p.pressure < keepOnlyPinned }

// An Outcome is what reclaiming one page did.
type Outcome struct {
	Retained    bool
	CopiedBytes int64
	// EvictedWeight is what the index has gained, if it was short.
	EvictedWeight int64
}

// FreedBytes returns the room that the log has gained.
func (o Outcome) FreedBytes(pageBytes int64) int64 {
	if o.Retained {
		return 0
	}
	return pageBytes - o.CopiedBytes
}

// Done accounts for a page, out of that many in the queue.
func (p *Policy) Done(plan Plan, shortage Shortage, outcome Outcome, queuedPages int) {
	gain := outcome.FreedBytes(p.PageBytes)
	p.spareBytes = min(max(p.spareBytes-outcome.CopiedBytes, 0)+gain*3/4, p.Capacity/8)
	if !shortage.Device {
		gain = outcome.EvictedWeight * max(p.Capacity/p.MaxWeight, 1)
	}
	if gain > 0 || plan.byChoice {
		p.pagesSinceGain = 0
		if p.reliefBytes -= gain; p.reliefBytes <= 0 {
			p.pressure = keepPromised
		}
	} else if p.pagesSinceGain++; p.pagesSinceGain > queuedPages {
		p.pressure, p.pagesSinceGain, p.reliefBytes = min(p.pressure+1, keepNothing), 0, p.Capacity/64
	}
}
