package index

import (
	"sync/atomic"

	"rackcache/pagecache/internal/layout"
)

// Usage is what some records take of the device, and of the index.
type Usage struct {
	Bytes  int64
	Weight int64 // in units of EntryBytes
}

// UsageOf returns what one record takes, with its summary entry.
func UsageOf(e *layout.Entry) Usage {
	located, spans := Locate(e), 0
	if e.Kind == layout.KindHead {
		spans = e.DataBytes / layout.SpanBytes
	}
	return Usage{int64(e.RecordBytes() + e.Bytes()), 1 + located.mapWeight(spans)}
}

// mapWeight returns what an entry with that many spans takes beside its slot.
func (e *Entry) mapWeight(spans int) int64 {
	if e.fitsSlot() {
		return spanWeight * int64(spans)
	}
	return spanWeight*int64(spans) + longLengthsWeight
}

// Usage is UsageOf from what the index knows. It takes every head to have one span.
func (e Entry) Usage() Usage {
	headers := e.HeaderBytes + layout.FixedEntryBytes + int(min(e.Owner, 1))*layout.OwnerTagBytes
	if e.Kind == layout.KindHead {
		return Usage{int64(headers + 2*layout.SpanBytes), 1 + e.mapWeight(1)}
	}
	return Usage{int64(headers + e.DataBytes()), 1 + e.mapWeight(0)}
}

// usageByTick adds up the entries by their marks. From it, reclaim knows how much
// clients want of the whole store before it has looked at any page.
type usageByTick [layout.MarkTicks]struct{ bytes, weight atomic.Int64 }

func (u *usageByTick) add(mark layout.Mark, usage Usage, sign int64) {
	tick := &u[mark.Tick()]
	tick.bytes.Add(sign * usage.Bytes)
	tick.weight.Add(sign * usage.Weight)
}

// UsageAt returns the usage of the entries that were last wanted at a tick.
func (x *Index) UsageAt(clock uint64) Usage {
	tick := &x.byTick[layout.StoredAt(clock).Tick()]
	return Usage{tick.bytes.Load(), tick.weight.Load()}
}
