package pagelog_test

import (
	"log/slog"
	"slices"
	"testing"
	"time"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache/internal/diskhealth"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
)

// kinds are those of the records that were replayed.
type kinds []layout.Kind

type recorder struct {
	disk *pagelog.Disk
	kinds
}

func (r *recorder) Apply(listing *pagelog.Listing) error {
	r.disk.Each(listing, nil, func(_ int, e *layout.Entry) { r.kinds = append(r.kinds, e.Kind) })
	return nil
}

func (k *kinds) HasExtents(*layout.Entry) bool { return slices.Contains(*k, layout.KindExtent) }

func (*kinds) HoldsDead(*pagelog.Listing) bool { return false }

// Reclaim may copy an extent after its head.
func TestAnUnreceiptedHeadNeedsItsExtentsInAnyOrder(t *testing.T) {
	head := layout.Record{
		Kind: layout.KindHead, Key: layout.AppendKey(nil, false, []byte("name"), "space"),
		Data: layout.EncodeSpans([]layout.Span{{Stream: 1, Length: 4, ExtentBytes: layout.BlockBytes}}),
	}
	extent := layout.Record{Kind: layout.KindExtent, Key: layout.AppendExtentKey(nil, 1, 0), Data: []byte("data")}
	for name, c := range map[string]struct {
		appended []layout.Record
		want     kinds
	}{
		"extent first": {[]layout.Record{extent, head}, kinds{layout.KindExtent, layout.KindHead}},
		"head first":   {[]layout.Record{head, extent}, kinds{layout.KindExtent, layout.KindHead}},
		"head alone":   {[]layout.Record{head}, nil},
	} {
		super, err := layout.NewSuperblock(layout.MinCapacity)
		testbed.Must(t, err)
		device := faulty.New(layout.MinCapacity, 1)
		testbed.Must(t, pagelog.Format(device, super))
		logger := slog.New(slog.DiscardHandler)
		watched := diskhealth.Watch(device, time.Hour, logger)
		defer watched.Stop()
		disk := pagelog.NewDisk(watched, super)
		survey, _ := replay(t, disk)
		log, err := disk.Resume(survey, pagelog.Options{SyncInterval: time.Hour, Logger: logger, Annotate: func(*layout.Anchor) {}, OnFailure: func() {}})
		testbed.Must(t, err)
		for _, record := range c.appended {
			record.Sums = layout.AppendSums(nil, record.Data)
			testbed.Must(t, log.Append(&record, new(layout.Describe(&record, super.Fingerprint(record.Key)))))
		}
		testbed.Must(t, log.Sync())
		device.CutPower() // The receipt would go with the next flush.
		_ = log.Close()
		device.Reboot()
		if _, got := replay(t, disk); !slices.Equal(got, c.want) {
			t.Errorf("%s: replayed %v, want %v", name, got, c.want)
		}
	}
}

func replay(t *testing.T, disk *pagelog.Disk) (*pagelog.Survey, kinds) {
	survey, err := disk.Survey(nil)
	testbed.Must(t, err)
	r := &recorder{disk: disk}
	testbed.Must(t, disk.Replay(survey, r))
	return survey, r.kinds
}
