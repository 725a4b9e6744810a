package layout

import (
	"bytes"
	"hash/crc32"
	"reflect"
	"testing"
	"time"
)

// The targets repair checksums where they can, or no input would get past them.

var store = &Superblock{Version: Version, PageBytes: minPageBytes, Capacity: MinCapacity, ID: [16]byte{1}}

func sampleHead() (Record, Entry) {
	spans := EncodeSpans([]Span{{Stream: 7, Offset: 1, Length: 100_000, ExtentBytes: BlockBytes}})
	r := Record{Kind: KindHead, Stamp: 9, Key: AppendKey(nil, true, []byte("k"), "n"), Meta: []byte("m"), Sums: AppendSums(nil, spans), Data: spans}
	return r, Describe(&r, store.Fingerprint(r.Key))
}

func FuzzSuperblock(f *testing.F) {
	sector := make([]byte, SuperblockBytes)
	store.Encode(sector)
	f.Add(sector[:72])
	f.Fuzz(func(t *testing.T, start []byte) {
		sector := make([]byte, SuperblockBytes)
		copy(sector, start)
		le.PutUint32(sector[superblockSumAt:], crc32.Checksum(sector[:superblockSumAt], castagnoli))
		if s, err := DecodeSuperblock(sector); err == nil && s.SlotOffset(s.Slots()-1)+int64(s.PageBytes) > s.Capacity {
			t.Fatalf("the last page lies outside %+v", s)
		}
	})
}

func FuzzRecord(f *testing.F) {
	r, _ := sampleHead()
	raw := make([]byte, r.Bytes())
	store.EncodeRecord(raw, 0, &r)
	f.Add(raw)
	compressed := Record{Kind: KindValue, Data: []byte("frames"), Sums: AppendSums(nil, []byte("frames")), PlainBytes: 9, Owner: EncodeOwner(nil, &Owner{Writer: "ci"})}
	raw = make([]byte, compressed.Bytes())
	store.EncodeRecord(raw, 0, &compressed)
	f.Add(raw)
	f.Fuzz(func(t *testing.T, raw []byte) {
		if raw = bytes.Clone(raw); len(raw) >= fixedHeaderBytes {
			if _, _, _, data, _ := fieldOffsets(raw); data <= len(raw) {
				le.PutUint32(raw[4:], store.checksum(0, raw[8:data]))
			}
		}
		start, end, found := store.NextRecord(raw, 0, 0)
		if !found {
			return
		}
		if r, err := store.DecodeRecord(raw[start:end], Position(start)); err == nil && r.Bytes() != end-start {
			t.Fatalf("a record of %d bytes decodes as %d", end-start, r.Bytes())
		}
		if _, err := store.DecodeRecord(raw[start:end], store.Start(1)+Position(start)); err == nil {
			t.Fatal("the record is valid in another page")
		}
	})
}

func FuzzSummary(f *testing.F) {
	_, entry := sampleHead()
	f.Add(store.AppendEntry(nil, &entry), uint32(1))
	f.Add(store.AppendEntry(nil, &Entry{Position: store.Start(3), Kind: KindValue, HeaderBytes: 40, PlainBytes: 9, Owner: 7}), uint32(1))
	f.Fuzz(func(t *testing.T, summary []byte, entries uint32) {
		page := make([]byte, len(summary)+FooterBytes)
		store.Seal(page, Footer{Page: 3, Entries: int(entries)}, summary)
		footer, err := store.DecodeFooter(page)
		if err != nil {
			return
		}
		if got, err := store.VerifySummary(page, &footer); err != nil || !bytes.Equal(got, summary) {
			t.Fatalf("the summary came back changed: %v", err)
		}
		listed := 0
		err = store.EachEntry(summary, 3, func(e *Entry) {
			if listed += e.Bytes(); e.Position+Position(e.RecordBytes()) > store.Start(4) {
				t.Fatalf("%+v leaves its page", e)
			}
		})
		if err == nil && listed != len(summary) {
			t.Fatalf("%d of %d bytes were listed", listed, len(summary))
		}
		var even, odd Lane
		for i := range even {
			even[i], odd[i] = i%2 == 0, i%2 == 1
		}
		for _, lane := range []*Lane{&even, &odd} {
			store.EachEntryIn(lane, summary, 3, func(_ int, e *Entry) { listed -= e.Bytes() })
		}
		if err == nil && listed != 0 {
			t.Fatalf("two lanes missed %d bytes", listed)
		}
	})
}

func FuzzRecordData(f *testing.F) {
	head, _ := sampleHead()
	f.Add(head.Data)
	f.Add(EncodeSpans([]Span{{Stream: 1, Length: 9, ExtentBytes: 4, Zstd: ZstdStream{5, 9}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if spans, size, err := DecodeSpans(data); err == nil && (size < 0 || !bytes.Equal(EncodeSpans(spans), data)) {
			t.Fatalf("spans came back as %+v", spans)
		}
		if c, entries, err := DecodeReceipt(&Record{Meta: data, Data: data}); err == nil {
			if again := NewReceipt(c, entries); !bytes.Equal(again.Data, data) || !bytes.HasPrefix(data, again.Meta) {
				t.Fatalf("a receipt came back as %+v", c)
			}
		}
		if r, err := DecodeRetain(data); err == nil && !bytes.Equal(r.Record().Data, data) {
			t.Fatalf("a retain record came back as %+v", r)
		}
		var marks []byte
		for high, mark := range Marks(data) {
			marks = AppendMark(marks, high, mark)
		}
		if !bytes.Equal(marks, data[:len(data)/MarkBytes*MarkBytes]) {
			t.Fatal("marks came back changed")
		}
	})
}

func FuzzOwner(f *testing.F) {
	f.Add(EncodeOwner(nil, &Owner{Writer: "ci", Tenant: "team", Tool: "bazel", Note: "a\x00note", Written: time.Unix(5, 0), Verified: true}))
	f.Fuzz(func(t *testing.T, raw []byte) {
		owner, present := DecodeOwner(raw)
		encoded := EncodeOwner(nil, &owner)
		again, _ := DecodeOwner(encoded)
		if present && (!again.SameWriter(owner.Writer) || !tagOfOwner(encoded).MayBe(again.Writer) || !bytes.Equal(EncodeOwner(nil, &again), encoded)) {
			t.Fatalf("%+v came back as %+v", owner, again)
		}
	})
}

func FuzzAnchor(f *testing.F) {
	sector := make([]byte, SuperblockBytes)
	store.EncodeAnchor(sector, &Anchor{Sequence: 3, Open: Page{4, 2}, UsedSlots: 5, Steps: []ClockStep{{7, 8}}, Roster: Roster{4, []MemberID{6}}})
	f.Add(sector[:anchorBytes])
	f.Fuzz(func(t *testing.T, start []byte) {
		sector := make([]byte, SuperblockBytes)
		copy(sector, start)
		le.PutUint32(sector[anchorSumAt:], store.anchorSum(sector))
		a, err := store.DecodeAnchor(sector)
		if err != nil {
			return
		}
		store.EncodeAnchor(sector, a)
		if again, err := store.DecodeAnchor(sector); err != nil || !reflect.DeepEqual(a, again) || a.Open.Slot >= store.Slots() {
			t.Fatalf("%+v came back as %+v: %v", a, again, err)
		}
	})
}
