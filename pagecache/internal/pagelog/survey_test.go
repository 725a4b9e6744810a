package pagelog_test

import (
	"log/slog"
	"slices"
	"testing"
	"time"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
)

// kinds are those of the records that were replayed.
type kinds []layout.Kind

func (*kinds) BeginPage(*pagelog.Listing)      {}
func (k *kinds) Apply(e *layout.Entry)         { *k = append(*k, e.Kind) }
func (k *kinds) HasExtents(*layout.Entry) bool { return slices.Contains(*k, layout.KindExtent) }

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
		ring := pagelog.NewRing(device, super)
		survey, _ := replay(t, ring)
		log, err := ring.Resume(survey, time.Hour, time.Hour, slog.New(slog.DiscardHandler))
		testbed.Must(t, err)
		for _, record := range c.appended {
			record.Sums = layout.AppendSums(nil, record.Data)
			testbed.Must(t, log.Append(&record, new(layout.Describe(&record, super.Fingerprint(record.Key)))))
		}
		testbed.Must(t, log.Sync())
		device.CutPower() // The receipt would go with the next flush.
		_ = log.Close()
		device.Reboot()
		if _, got := replay(t, ring); !slices.Equal(got, c.want) {
			t.Errorf("%s: replayed %v, want %v", name, got, c.want)
		}
	}
}

func replay(t *testing.T, ring *pagelog.Ring) (survey *pagelog.Survey, replayed kinds) {
	survey, err := ring.Survey()
	testbed.Must(t, err)
	testbed.Must(t, ring.Replay(survey, &replayed))
	return survey, replayed
}
