package layout

import "iter"

// TicksPerCapacity is how far the clock advances while one capacity is uploaded.
const TicksPerCapacity = 1024

// A Mark says when a record was last wanted: the clock's low 15 bits, and one
// bit that is set if it was ever used, and not just stored.
type Mark uint16

// MarkTicks is how many ticks a mark tells apart, before it wraps around.
const MarkTicks = 1 << 15

const usedBit Mark = MarkTicks

// StoredAt returns the mark of a record that is stored at the given tick.
func StoredAt(clock uint64) Mark { return Mark(clock) &^ usedBit }

// UsedAt returns the mark of a record that is used at the given tick.
func UsedAt(clock uint64) Mark { return Mark(clock) | usedBit }

// Used reports whether the record was used, and not just stored.
func (m Mark) Used() bool { return m&usedBit != 0 }

// Tick returns the clock at the time of the mark, modulo MarkTicks.
func (m Mark) Tick() int { return int(m &^ usedBit) }

// Renewed returns the mark after a later one.
func (m Mark) Renewed(later Mark) Mark { return later | m&usedBit }

// Age returns the ticks since the mark. A crash can set the clock back a
// little, so a mark from the future is new, not ancient.
func (m Mark) Age(clock uint64) int {
	return max(0, int(int16((Mark(clock)-m)<<1)>>1))
}

// MarkBytes is one item of a marks record: the high 8 bytes of a fingerprint, and a mark.
// Two keys that share those bytes at worst keep each other a little longer.
const MarkBytes = 10

// AppendMark appends to a marks record's data.
func AppendMark(data []byte, fingerprintHigh uint64, m Mark) []byte {
	return le.AppendUint16(le.AppendUint64(data, fingerprintHigh), uint16(m))
}

// Marks yields the pairs in a marks record's data.
func Marks(data []byte) iter.Seq2[uint64, Mark] {
	return func(yield func(uint64, Mark) bool) {
		for rest := data; len(rest) >= MarkBytes; rest = rest[MarkBytes:] {
			if !yield(le.Uint64(rest), Mark(le.Uint16(rest[8:]))) {
				return
			}
		}
	}
}
