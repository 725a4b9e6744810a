package layout

import (
	"fmt"
	"slices"
)

// An Anchor says where the log ends, which nothing in the slots can: the open page
// has no footer yet. It is written at each start and stop, and whenever a page is
// opened. It fits 512 bytes, so that no drive tears it.
//
//	0          8            16     20         24           28
//	+----------+------------+------+----------+------------+
//	| sequence | open page: | slot | previous | used slots |
//	|          | generation |      | slot     |            |
//	+----------+------------+------+----------+------------+
//	28           52            60                64      68            196
//	+------------+-------------+-----------------+-------+-------------+
//	| checkpoint | retain tail | entries at stop | steps | clock steps |
//	+------------+-------------+-----------------+-------+-------------+
//	196      204     212       216          472   508
//	+--------+-------+---------+------------+-----+--------+
//	| joined | epoch | members | member ids | 0.. | CRC32C |
//	+--------+-------+---------+------------+-----+--------+
type Anchor struct {
	// Sequence tells the newest of the copies.
	Sequence uint64
	Open     Page
	// PreviousSlot holds the page before Open, whose summary a power cut may have torn.
	PreviousSlot Slot
	// UsedSlots is the first slot that never held a page. Start-up reads none from there on.
	UsedSlots Slot
	Checkpoint
	// EntriesAtStop is how many records the open page lists after a clean stop, or else UnknownEntries.
	EntriesAtStop int
	Steps         []ClockStep
	// Joined is the epoch since which this device has missed no change to its set.
	Joined uint64
	Roster Roster
}

// A Roster lists the devices of a set that are told of every change, as of an epoch.
type Roster struct {
	Epoch   uint64     `json:"epoch"`
	Members []MemberID `json:"members"`
}

// A MemberID tells a device from the others of its set.
type MemberID uint64

// MemberID returns the first half of the store's id.
func (s *Superblock) MemberID() MemberID { return MemberID(le.Uint64(s.ID[:])) }

// Shrunk reports whether the set has ever gone on without a device. Its epochs are odd from then on.
func (r *Roster) Shrunk() bool { return r.Epoch%2 == 1 }

// Outdates reports whether the set went on without a device since that one joined.
func (r *Roster) Outdates(member MemberID, joined uint64) bool {
	return r.Epoch > joined && !slices.Contains(r.Members, member)
}

// A ClockStep records that the machine's clock was found behind the stamps, or had
// caught up with them. The stamps above After run ahead of it by Skew.
type ClockStep struct {
	After Stamp
	Skew  uint64 // nanoseconds
}

const (
	// MaxClockSteps is how many an anchor holds.
	MaxClockSteps = 8
	// MaxMembers is how many devices a set can have.
	MaxMembers = 32
	// UnknownEntries stands for a count of entries that nothing records.
	UnknownEntries = -1

	anchorBytes    = 512
	anchorSumAt    = anchorBytes - 4
	anchorStepsAt  = 68
	clockStepBytes = 16
	anchorSetAt    = anchorStepsAt + MaxClockSteps*clockStepBytes
)

// AnchorOffsets are the places of the copies. Any two of them are enough, so one
// sector that takes no write, or gives no read, costs nothing.
var AnchorOffsets = [3]int64{168 << 10, 336 << 10, 496 << 10}

// anchorSum is salted with a position that no record has.
func (s *Superblock) anchorSum(sector []byte) uint32 {
	return s.checksum(^Position(0), sector[:anchorSumAt])
}

// EncodeAnchor fills one sector.
func (s *Superblock) EncodeAnchor(sector []byte, a *Anchor) {
	clear(sector)
	raw := le.AppendUint64(sector[:0], a.Sequence)
	raw = le.AppendUint64(raw, uint64(a.Open.Generation))
	raw = le.AppendUint32(raw, uint32(a.Open.Slot))
	raw = le.AppendUint32(raw, uint32(a.PreviousSlot))
	raw = le.AppendUint32(raw, uint32(a.UsedSlots))
	raw = le.AppendUint64(a.append(raw), uint64(a.RetainTail))
	raw = le.AppendUint32(raw, uint32(a.EntriesAtStop))
	raw = le.AppendUint32(raw, uint32(len(a.Steps)))
	for _, step := range a.Steps {
		raw = le.AppendUint64(le.AppendUint64(raw, uint64(step.After)), step.Skew)
	}
	raw = le.AppendUint64(le.AppendUint64(sector[:anchorSetAt], a.Joined), a.Roster.Epoch)
	raw = le.AppendUint32(raw, uint32(len(a.Roster.Members)))
	for _, member := range a.Roster.Members {
		raw = le.AppendUint64(raw, uint64(member))
	}
	le.PutUint32(sector[anchorSumAt:], s.anchorSum(sector))
}

// DecodeAnchor reads one sector.
func (s *Superblock) DecodeAnchor(sector []byte) (*Anchor, error) {
	if len(sector) < anchorBytes || le.Uint32(sector[anchorSumAt:]) != s.anchorSum(sector) {
		return nil, fmt.Errorf("%w anchor: wrong checksum", ErrCorrupt)
	}
	a := &Anchor{
		Sequence:      le.Uint64(sector),
		Open:          Page{Generation(le.Uint64(sector[8:])), Slot(le.Uint32(sector[16:]))},
		PreviousSlot:  Slot(le.Uint32(sector[20:])),
		UsedSlots:     Slot(le.Uint32(sector[24:])),
		Checkpoint:    decodeCheckpoint(sector[28:]),
		EntriesAtStop: int(int32(le.Uint32(sector[60:]))),
	}
	a.RetainTail = Position(le.Uint64(sector[52:]))
	set := sector[anchorSetAt:]
	a.Joined, a.Roster.Epoch = le.Uint64(set), le.Uint64(set[8:])
	steps, members := le.Uint32(sector[64:]), le.Uint32(set[16:])
	if steps > MaxClockSteps || members > MaxMembers || a.UsedSlots > s.Slots() || a.Open.Slot >= a.UsedSlots || a.Tail > a.Open.Generation ||
		a.Open.Generation-a.Tail > 2*Generation(a.UsedSlots) || a.PreviousSlot >= a.UsedSlots && a.PreviousSlot != NoSlot {
		return nil, fmt.Errorf("%w anchor: %+v", ErrCorrupt, *a)
	}
	for i := range int(steps) {
		raw := sector[anchorStepsAt+i*clockStepBytes:]
		a.Steps = append(a.Steps, ClockStep{Stamp(le.Uint64(raw)), le.Uint64(raw[8:])})
	}
	for i := range int(members) {
		a.Roster.Members = append(a.Roster.Members, MemberID(le.Uint64(set[20+8*i:])))
	}
	return a, nil
}
