package pagecache

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"time"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/codec"
	"rackcache/pagecache/internal/diskhealth"
	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/keyhistory"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
	"rackcache/pagecache/internal/retention"
	"rackcache/pagecache/internal/sizing"
	"rackcache/pagecache/internal/stamps"
)

// maxFindings bounds the damage that a Report spells out.
const maxFindings = 100

// A Report describes a store as its device holds it.
type Report struct {
	Version int    `json:"version"`
	ID      string `json:"id"`
	// Set is the same for all devices of one store, and Devices is how many it last ran on.
	Set           string    `json:"set"`
	Devices       int       `json:"devices"`
	Created       time.Time `json:"created"`
	CapacityBytes int64     `json:"capacity_bytes"`
	PageBytes     int       `json:"page_bytes"`
	Pages         int64     `json:"pages"`
	PagesInUse    int64     `json:"pages_in_use"`
	PagesWritten  int64     `json:"pages_written"`
	Records       int64     `json:"records"`
	RecordBytes   int64     `json:"record_bytes"`
	// Objects may include a few whose extents are already evicted.
	Objects int64 `json:"objects"`
	// Damaged counts the damaged places, and Findings describes the first of them.
	Damaged  int64    `json:"damaged"`
	Findings []string `json:"findings,omitempty"`
}

// Inspect describes a store from its superblocks and summaries. It only reads.
func Inspect(device blockdev.Device, progress Progress) (*Report, error) {
	return examine(device, nil, progress)
}

// Check is Inspect that also verifies every record. One that a power cut tore
// before it was durable is no damage.
func Check(device blockdev.Device, progress Progress) (*Report, error) {
	return examine(device, blockdev.NewBuffer(layout.MaxPageBytes), progress)
}

// inspectionDrive returns a drive of a store that never starts. Stop its device when done.
func inspectionDrive(device blockdev.Device) (*drive, error) {
	options := Options{}.withDefaults()
	super, _, err := readSuperblock(device, options.Patience)
	if err != nil {
		return nil, err
	}
	if err := checkFits(super, device); err != nil {
		return nil, err
	}
	s := &Store{options: options, stamps: stamps.NewSource(nil, options.Logger), clock: retention.NewClock(retention.Geometry{})}
	s.removals, s.sizing = keyhistory.NewRemovals(0), sizing.NewSimulator(index.Usage{})
	d := &drive{store: s, logger: options.Logger, device: diskhealth.Watch(device, options.Patience, options.Logger)}
	d.Disk = pagelog.NewDisk(d.device, super)
	return d, nil
}

func examine(device blockdev.Device, image []byte, progress Progress) (*Report, error) {
	d, err := inspectionDrive(device)
	if err != nil {
		return nil, err
	}
	defer d.device.Stop()
	x := &examiner{replayer: replayer{drive: d}, image: image, worker: codec.NewPool(1).Take()}
	if _, err = d.device.Await(func() error { return x.examine(progress) }); err != nil {
		return nil, err
	}
	return &x.report, nil
}

// An examiner replays the log as a start would, and notes what it finds on the way.
type examiner struct {
	replayer
	report Report
	worker *codec.Worker
	image  []byte // nil unless records are verified
}

func (x *examiner) examine(progress Progress) error {
	_, differing, err := readSuperblock(x.device, x.device.Threshold())
	if err != nil {
		return err
	}
	survey, err := x.Survey(progress)
	if err != nil {
		return err
	}
	x.report = Report{
		Version: x.Version, ID: hex.EncodeToString(x.ID[:]), Set: setID(x.Superblock), Devices: max(len(survey.Roster.Members), 1),
		Created: x.Created, CapacityBytes: x.Capacity, PageBytes: x.PageBytes, Pages: int64(x.Slots()), PagesWritten: int64(survey.Open.Generation),
	}
	for _, other := range differing {
		if other.damaged {
			x.found(other.offset, fmt.Errorf("%w superblock", layout.ErrCorrupt))
		}
	}
	for _, offset := range survey.DamagedAnchors {
		x.found(offset, fmt.Errorf("%w anchor", layout.ErrCorrupt))
	}
	defer x.index.Clear()
	if err := x.run(survey, x); err != nil {
		return err
	}
	x.report.PagesInUse, x.report.RecordBytes, x.report.Objects = int64(survey.Pages()), survey.RecordBytes(), x.index.Objects()
	return nil
}

func (x *examiner) found(deviceOffset int64, damage error) {
	if x.report.Damaged++; x.report.Damaged > maxFindings {
		return
	}
	finding := damage.Error()
	if deviceOffset < x.Capacity { // Otherwise it is that of layout.NoSlot.
		finding = fmt.Sprintf("at byte %d: %s", deviceOffset, finding)
	}
	x.report.Findings = append(x.report.Findings, finding)
}

func (x *examiner) Apply(listing *pagelog.Listing) error {
	pageOffset := x.SlotOffset(listing.Slot)
	if damage := cmp.Or(listing.Damage, listing.Incomplete); damage != nil {
		x.found(pageOffset, damage)
	}
	if x.image != nil && listing.Slot != layout.NoSlot {
		bad, err := x.Salvage(x.image, listing.Slot, 0, x.PageBytes)
		if err != nil {
			return err
		} else if bad.Cause != nil {
			x.found(pageOffset+int64(bad.Offsets[0]), bad.Cause)
		}
	}
	x.Each(listing, nil, func(_ int, e *layout.Entry) {
		if x.report.Records++; x.image == nil {
			return
		}
		_, offset := x.Locate(e.Position)
		record, err := x.DecodeRecord(x.image[offset:][:e.RecordBytes()], e.Position)
		if err == nil && record.PlainBytes > 0 {
			_, err = x.worker.Decompress(record.Data, record.PlainBytes)
		}
		if err != nil {
			x.found(pageOffset+int64(offset), err)
		}
	})
	listing.Marks = nil
	return x.replayer.Apply(listing)
}
