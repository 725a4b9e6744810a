package pagecache

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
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
	// The new identity disowns every old page, so none needs erasing.
	return writeSuperblock(device, super, layout.SuperblockOffsets[:])
}

// Capacity returns the capacity of the store on a device. It only reads.
func Capacity(device blockdev.Device) (int64, error) {
	super, _, err := readSuperblock(device)
	if err != nil {
		return 0, err
	}
	return super.Capacity, nil
}

func checkFits(super *layout.Superblock, device blockdev.Device) error {
	if super.Capacity > device.Size() {
		return fmt.Errorf("a store of %d bytes does not fit a device of %d", super.Capacity, device.Size())
	}
	return nil
}

func writeSuperblock(device blockdev.Device, super *layout.Superblock, offsets []int64) error {
	sector := blockdev.NewBuffer(layout.SuperblockBytes)
	super.Encode(sector)
	for _, offset := range offsets {
		if err := device.Write(sector, offset); err != nil {
			return err
		}
	}
	return device.Flush()
}

// readSuperblock returns the first sound copy, and the offsets of those that differ.
func readSuperblock(device blockdev.Device) (super *layout.Superblock, damaged []int64, err error) {
	var failure error
	sector := blockdev.NewBuffer(layout.SuperblockBytes)
	for _, offset := range layout.SuperblockOffsets {
		found, err := readSuperblockCopy(device, sector, offset)
		switch {
		case errors.Is(err, ErrVersion) && !errors.Is(err, layout.ErrCorrupt):
			return nil, nil, err
		case err != nil && !errors.Is(err, ErrNoStore):
			failure = err
		case super == nil:
			super = found
		}
		if found == nil || found.ID != super.ID {
			damaged = append(damaged, offset)
		}
	}
	if super == nil {
		return nil, nil, cmp.Or(failure, ErrNoStore)
	}
	// mkfs and the like leave most of a device alone, our superblocks included.
	// An unreadable sector here is only damage, and hides no signature in use.
	if name, _ := blockdev.LeadingSignature(device); name != "" {
		return nil, nil, fmt.Errorf("%w: it was overwritten by %s", ErrNoStore, name)
	}
	return super, damaged, nil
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

// loadSuperblock reads the superblock of a store that is about to be written,
// and repairs a damaged copy.
func loadSuperblock(device blockdev.Device, logger *slog.Logger) (*layout.Superblock, error) {
	super, damaged, err := readSuperblock(device)
	if err != nil {
		return nil, err
	}
	if err := checkFits(super, device); err != nil || len(damaged) == 0 {
		return super, err
	}
	logger.Warn("a copy of the superblock is damaged; rewriting it from the other", "device_offset", damaged[0])
	if err := writeSuperblock(device, super, damaged); err != nil {
		logger.Error("the superblock cannot be repaired; one copy is left", "error", err)
	}
	return super, nil
}
