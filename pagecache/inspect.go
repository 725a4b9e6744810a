package pagecache

import (
	"encoding/hex"
	"fmt"
	"time"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
)

// maxFindings bounds the damage that a Report spells out.
const maxFindings = 100

// A Report describes a store as its device holds it.
type Report struct {
	Version       int       `json:"version"`
	ID            string    `json:"id"`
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

func examine(device blockdev.Device, image []byte, progress Progress) (*Report, error) {
	super, damagedCopies, err := readSuperblock(device)
	if err != nil {
		return nil, err
	}
	if err := checkFits(super, device); err != nil {
		return nil, err
	}
	ring := pagelog.NewRing(device, super)
	survey, err := ring.Survey()
	if err != nil {
		return nil, err
	}
	x := &examiner{ring: ring, survey: survey, progress: progress, image: image, Report: Report{
		Version: layout.Version, ID: hex.EncodeToString(super.ID[:]), Created: super.Created,
		CapacityBytes: super.Capacity, PageBytes: super.PageBytes, Pages: int64(super.Pages()),
		PagesInUse: int64(survey.Open - survey.Tail + 1), PagesWritten: int64(survey.Open),
	}}
	defer x.store.index.Clear()
	for _, offset := range damagedCopies {
		x.found(offset, fmt.Errorf("%w superblock", layout.ErrCorrupt))
	}
	if err := ring.Replay(survey, x); err != nil {
		return nil, err
	}
	report := x.Report
	report.Objects, report.RecordBytes = x.store.index.Objects(), x.store.counters.recordBytes.Load()
	return &report, nil
}

// An examiner replays the log into a store that never starts.
type examiner struct {
	Report
	store    Store
	ring     *pagelog.Ring
	survey   *pagelog.Survey
	progress Progress
	image    []byte // nil unless records are verified
}

func (x *examiner) found(deviceOffset int64, damage error) {
	if x.Damaged++; x.Damaged <= maxFindings {
		x.Findings = append(x.Findings, fmt.Sprintf("at byte %d: %v", deviceOffset, damage))
	}
}

func (x *examiner) BeginPage(listing *pagelog.Listing) {
	x.progress.reach(listing.Page, x.survey)
	if listing.Damage != nil {
		x.found(x.ring.DeviceOffset(listing.Page), listing.Damage)
	}
	if x.image == nil {
		return
	}
	if err := x.ring.Salvage(x.image, listing.Page, 0, x.ring.PageBytes); err != nil {
		x.found(x.ring.DeviceOffset(listing.Page), err)
	}
}

func (x *examiner) Apply(e *layout.Entry) {
	x.Records++
	x.store.apply(e, 0)
	if x.image == nil {
		return
	}
	page, offset := x.ring.Locate(e.Position)
	if _, err := x.ring.DecodeRecord(x.image[offset:][:e.RecordBytes()], e.Position); err != nil {
		x.found(x.ring.DeviceOffset(page)+int64(offset), err)
	}
}

func (x *examiner) HasExtents(head *layout.Entry) bool { return x.store.headIsWhole(head) }
