package pagelog

import (
	"errors"
	"fmt"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
)

// anchorQuorum copies must be written, and as many must be read. Of three, the two
// sets then share one, so the newest anchor is always among those that are read.
const anchorQuorum = 2

var errNoAnchor = fmt.Errorf("%w anchor: none of its copies is sound", layout.ErrCorrupt)

// Format writes the anchor of an empty log. The superblock comes next.
func Format(device blockdev.Device, super *layout.Superblock) error {
	return flushAnchor(device, super, &layout.Anchor{PreviousSlot: layout.NoSlot, UsedSlots: 1})
}

func flushAnchor(device blockdev.Device, super *layout.Superblock, a *layout.Anchor) error {
	if _, err := writeAnchor(device, super, a); err != nil {
		return err
	}
	return device.Flush()
}

// writeAnchor advances the anchor's sequence and writes its copies, without a flush.
// It returns the error of a copy that it could do without as tolerated.
func writeAnchor(device blockdev.Device, super *layout.Superblock, a *layout.Anchor) (tolerated, err error) {
	a.Sequence++
	sector := blockdev.NewBuffer(blockdev.Alignment)
	super.EncodeAnchor(sector, a)
	written := 0
	for _, offset := range layout.AnchorOffsets {
		if err := device.Write(sector, offset); err != nil {
			tolerated = err
		} else {
			written++
		}
	}
	if written < anchorQuorum {
		return nil, tolerated
	}
	return tolerated, nil
}

// ReadAnchor returns the newest anchor. A store of format 1 has an empty one.
func (d *Disk) ReadAnchor() (*layout.Anchor, error) {
	anchor, _, err := d.readAnchor()
	switch {
	case err != nil:
		return nil, err
	case d.isRing(anchor):
		return &layout.Anchor{}, nil
	case anchor == nil:
		return nil, errNoAnchor
	}
	return anchor, nil
}

// Empty disowns every page, in one step that a power cut cannot tear. The device has
// then missed nothing as of the epoch joined, and remembers the given roster.
func (d *Disk) Empty(joined uint64, roster layout.Roster) error {
	old, err := d.ReadAnchor()
	if err != nil {
		return err
	}
	next := old.Open.Generation + 1
	empty := layout.Anchor{
		Sequence: old.Sequence, Open: layout.Page{Generation: next}, PreviousSlot: layout.NoSlot, UsedSlots: 1,
		Checkpoint: old.Latest(layout.Checkpoint{Tail: next}), Steps: old.Steps, Joined: joined, Roster: roster,
	}
	return flushAnchor(d.device, d.Superblock, &empty)
}

// readAnchor returns the newest sound copy, or nil if there is none, and the offsets
// of the copies that are not sound.
func (d *Disk) readAnchor() (newest *layout.Anchor, damaged []int64, err error) {
	sector := blockdev.NewBuffer(blockdev.Alignment)
	d.retry(func() bool {
		newest, damaged = nil, nil
		var failures []error
		for _, offset := range layout.AnchorOffsets {
			if err := d.device.Read(sector, offset); err != nil {
				damaged, failures = append(damaged, offset), append(failures, err)
			} else if found, err := d.DecodeAnchor(sector); err != nil {
				damaged = append(damaged, offset)
			} else if newest == nil || found.Sequence > newest.Sequence {
				newest = found
			}
		}
		if err = nil; len(layout.AnchorOffsets)-len(failures) < anchorQuorum {
			err = fmt.Errorf("the log's anchor cannot be read: %w", errors.Join(failures...))
		}
		return err == nil
	})
	return newest, damaged, err
}
