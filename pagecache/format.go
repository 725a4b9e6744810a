package pagecache

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
)

// MinCapacity is the size of the smallest store.
const MinCapacity = layout.MinCapacity

var (
	// ErrNoStore reports a device that was never formatted, or was since put to other use.
	ErrNoStore = layout.ErrNoMagic
	// ErrVersion reports a store in a format that this build does not know.
	ErrVersion = layout.ErrVersion
)

// Format makes an empty store in the first capacity bytes of a device, whatever
// they hold. Package volume is the careful way in.
func Format(device blockdev.Device, capacity int64) error {
	super, err := layout.NewSuperblock(capacity)
	if err != nil {
		return err
	}
	if err := checkFits(super, device); err != nil {
		return err
	}
	super.SpareBytes = device.Size() - capacity
	// The new identity disowns every old page, so none needs erasing.
	if err := pagelog.Format(device, super); err != nil {
		return err
	}
	return rewriteSuperblock(device, super, slog.New(slog.DiscardHandler))
}

// Capacity returns the capacity of the store on a device. It only reads.
func Capacity(device blockdev.Device) (int64, error) {
	geometry, err := ReadGeometry(device)
	return geometry.Capacity, err
}

// Geometry is how much of its device a store takes.
type Geometry struct {
	Capacity int64
	// FirstCapacity is the one that it was formatted with.
	FirstCapacity int64
	// SpareBytes of the device were left out on purpose, when it was formatted or last grew.
	SpareBytes int64
}

// ReadGeometry returns that of the store on a device. It only reads.
func ReadGeometry(device blockdev.Device) (Geometry, error) {
	super, _, err := readSuperblock(device, defaultStallThreshold)
	if err != nil {
		return Geometry{}, err
	}
	return Geometry{super.Capacity, cmp.Or(super.FirstCapacity, super.Capacity), super.SpareBytes}, nil
}

// Grow gives a store that is not open a larger capacity. Nothing in it moves, and its pages
// keep their size. A power cut leaves it whole, at one capacity or the other.
func Grow(device blockdev.Device, capacity int64) error {
	d, err := inspectionDrive(device)
	if err != nil {
		return err
	}
	defer d.device.Stop()
	if capacity < d.Capacity || capacity > min(device.Size(), layout.MaxCapacity) {
		return fmt.Errorf("a store of %d bytes on a device of %d cannot grow to %d", d.Capacity, device.Size(), capacity)
	}
	if err := d.upgrade(nil); err != nil { // A ring's size decides where its pages lie.
		return err
	}
	d.FirstCapacity, d.Capacity, d.SpareBytes = cmp.Or(d.FirstCapacity, d.Capacity), capacity, device.Size()-capacity
	return rewriteSuperblock(device, d.Superblock, d.logger)
}

// upgrade brings a store of format 1 to the present one, and repairs a damaged copy of the
// superblock. It makes a survey if it needs one and is given none.
func (d *drive) upgrade(survey *pagelog.Survey) (err error) {
	if d.Version == layout.Version {
		return d.repairSuperblock()
	}
	if survey == nil {
		if survey, err = d.Survey(nil); err != nil {
			return err
		}
	}
	if survey.Ring {
		if err := d.AnchorRing(survey); err != nil {
			return err
		}
	}
	d.logger.Info("upgrading the store's format; earlier releases cannot open it afterwards", "from", d.Version, "to", layout.Version)
	d.Version = layout.Version
	return rewriteSuperblock(d.device, d.Superblock, d.logger)
}

func (d *drive) repairSuperblock() error {
	_, differing, err := readSuperblock(d.device, d.device.Threshold())
	if err != nil || len(differing) == 0 {
		return err
	}
	d.logger.Warn("a copy of the superblock is damaged or out of date; rewriting it from the other", "device_offset", differing[0].offset)
	if err := writeSuperblock(d.device, d.Superblock, differing[0].offset); err != nil {
		d.logger.Error("the superblock cannot be repaired; one copy is left", "error", err)
	}
	return nil
}

func checkFits(super *layout.Superblock, device blockdev.Device) error {
	if super.Capacity > device.Size() {
		return fmt.Errorf("a store of %d bytes does not fit a device of %d", super.Capacity, device.Size())
	}
	return nil
}

func writeSuperblock(device blockdev.Device, super *layout.Superblock, offset int64) error {
	sector := blockdev.NewBuffer(layout.SuperblockBytes)
	super.Encode(sector)
	if err := device.Write(sector, offset); err != nil {
		return err
	}
	return device.Flush()
}

// rewriteSuperblock writes one copy after the other, so that a power cut tears at most one.
// A copy that is not sound goes first. Readers believe the first sound copy, so the first
// must take the write unless it is damaged anyway.
func rewriteSuperblock(device blockdev.Device, super *layout.Superblock, logger *slog.Logger) error {
	sector, offsets := blockdev.NewBuffer(layout.SuperblockBytes), layout.SuperblockOffsets
	if _, err := readSuperblockCopy(device, sector, offsets[1]); err != nil {
		offsets[0], offsets[1] = offsets[1], offsets[0]
	}
	var failures []error
	for _, offset := range offsets {
		err := writeSuperblock(device, super, offset)
		if err == nil {
			continue
		}
		_, unsound := readSuperblockCopy(device, sector, offset)
		if failures = append(failures, err); unsound == nil && offset == layout.SuperblockOffsets[0] || len(failures) == len(offsets) {
			return errors.Join(failures...)
		}
		logger.Error("a copy of the superblock cannot be written; one is left", "device_offset", offset, "error", err)
	}
	return nil
}

// A differingCopy of the superblock is damaged, or else was not yet rewritten when the power failed.
type differingCopy struct {
	offset  int64
	damaged bool
}

// readSuperblock returns the first sound copy, and those that differ from it.
func readSuperblock(device blockdev.Device, stallThreshold time.Duration) (super *layout.Superblock, differing []differingCopy, err error) {
	var failure error
	sector := blockdev.NewBuffer(layout.SuperblockBytes)
	pagelog.Retry(stallThreshold, func() bool {
		super, differing, failure, err = nil, nil, nil, nil
		readsFailed := false
		for _, offset := range layout.SuperblockOffsets {
			found, problem := readSuperblockCopy(device, sector, offset)
			switch {
			case errors.Is(problem, ErrVersion) && !errors.Is(problem, layout.ErrCorrupt):
				err = problem
			case problem != nil && !errors.Is(problem, ErrNoStore):
				failure, readsFailed = problem, readsFailed || !errors.Is(problem, layout.ErrCorrupt)
			case super == nil:
				super = found
			}
			if found == nil || *found != *super {
				differing = append(differing, differingCopy{offset, found == nil || found.ID != super.ID})
			}
		}
		return super != nil || err != nil || !readsFailed
	})
	if err != nil || super == nil {
		return nil, nil, cmp.Or(err, failure, ErrNoStore)
	}
	// mkfs and the like leave most of a device alone, our superblocks included.
	// An unreadable sector here is only damage, and hides no signature in use.
	if name, _ := blockdev.LeadingSignature(device); name != "" {
		return nil, nil, fmt.Errorf("%w: it was overwritten by %s", ErrNoStore, name)
	}
	return super, differing, nil
}

func readSuperblockCopy(device blockdev.Device, sector []byte, offset int64) (*layout.Superblock, error) {
	if offset+layout.SuperblockBytes > device.Size() {
		return nil, ErrNoStore
	}
	if err := device.Read(sector, offset); err != nil {
		return nil, err
	}
	return layout.DecodeSuperblock(sector)
}
