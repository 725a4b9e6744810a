package index

import (
	"math/rand/v2"
	"testing"

	"rackcache/pagecache/internal/layout"
)

// All keys fall into one shard, and many share their high bits.
func TestAgainstAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	keys := make([]layout.Fingerprint, 3000)
	for i := range keys {
		keys[i] = layout.Fingerprint{High: ^uint64(Shards-1) - random.Uint64N(1500)<<53, Low: uint32(i)}
	}
	var x Index
	defer x.Clear()
	model := map[layout.Fingerprint]layout.Position{}
	for step := range layout.Position(200_000) {
		switch key := keys[random.IntN(len(keys))]; random.IntN(3) {
		case 0:
			x.Put(key, Entry{Kind: layout.KindValue, Position: step}, nil, 0)
			model[key] = step
		case 1:
			x.Remove(key)
			delete(model, key)
		default:
			want, present := model[key]
			if got, found := x.Peek(key, nil); found != present || got.Position != want || x.Objects() != int64(len(model)) {
				t.Fatalf("step %d: got %v, %v, want %v, %v", step, got, found, want, present)
			}
		}
	}
}

func TestAnEntryCostsAtMost32Bytes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var x Index
	defer x.Clear()
	for entries := 1; entries <= 1_500_000; entries++ {
		x.Put(layout.Fingerprint{High: random.Uint64()}, Entry{Kind: layout.KindValue}, nil, 0)
		if entries%50_000 != 0 || entries < 300_000 {
			continue
		}
		bytes := 0
		for i := range x.shards {
			bytes += len(x.shards[i].arena)
		}
		if bytes > 48*entries || entries >= 700_000 && bytes > EntryBytes*entries {
			t.Fatalf("%d entries take %d bytes", entries, bytes)
		}
	}
}

func TestShardsGrowAtDifferentTimesAndBeforeTheWrite(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var x Index
	defer x.Clear()
	const from, to, stretch = 1_000_000, 1_400_000, 4_000
	growths, inPut := map[int]int{}, 0
	for entries := range to {
		f := layout.Fingerprint{High: random.Uint64()}
		s := &x.shards[f.High%Shards]
		before := s.homes
		x.BeginWrite(f)
		prepared := s.homes
		x.Put(f, Entry{Kind: layout.KindValue}, nil, 0)
		x.EndWrite(f)
		if entries >= from && before != prepared {
			growths[entries/stretch]++
		} else if entries >= from && s.homes != prepared {
			inPut++
		}
	}
	// Each shard grows once in 6%, so evenly spread, 17 of them grow in 0.4%.
	for at := from / stretch; at < to/stretch; at++ {
		if growths[at] == 0 || growths[at] > Shards/8 {
			t.Errorf("%d shards grew between %d and %d entries", growths[at], at*stretch, (at+1)*stretch)
		}
	}
	if inPut > 0 {
		t.Errorf("%d shards grew within Put", inPut)
	}
}

func TestUsageFollowsTheMarks(t *testing.T) {
	var x Index
	defer x.Clear()
	const now, size = layout.MarkTicks + 5, 100 // Marks have just wrapped around.
	each := Usage{size + layout.FixedEntryBytes, 1}
	for age := range uint64(10) {
		x.Put(layout.Fingerprint{High: age}, Entry{Kind: layout.KindValue, Size: size}, nil, layout.StoredAt(now-age))
	}
	x.Renew(layout.Fingerprint{High: 9}, layout.UsedAt(now), nil)
	x.Remove(layout.Fingerprint{High: 1})
	for range 2 {
		for age, entries := range []int64{2, 0, 1, 1, 1, 1, 1, 1, 1, 0} {
			if got, want := x.UsageAt(now-uint64(age)), (Usage{entries * each.Bytes, entries}); got != want {
				t.Fatalf("at age %d: got %v, want %v", age, got, want)
			}
		}
		x.BeginLoad(0)
		x.EndLoad()
	}
}

// Lengths of every magnitude, and positions that go round the range of a slot many times.
func TestEntriesComeBackAsTheyWerePut(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	upTo := func(bits int) int64 { return 1<<random.IntN(bits+1) - random.Int64N(2) }
	var x Index
	defer x.Clear()
	type put struct {
		layout.Fingerprint
		Entry
	}
	var held []put
	for step := range layout.Position(20_000) {
		e := Entry{Kind: layout.Kind(1 + random.IntN(3)), Owner: OwnerID(random.IntN(MaxOwners)), Position: step * (PositionRange / 101), HeaderBytes: int(upTo(14))}
		var spans []layout.Span
		if e.Size, e.CompressedBytes = upTo(20), int(upTo(20)); e.Kind == layout.KindHead {
			e.Size, e.CompressedBytes = upTo(47)+1, 0
			spans = []layout.Span{{Length: e.Size}}
		}
		f := layout.Fingerprint{High: random.Uint64() | (Shards - 1), Low: random.Uint32()}
		x.Put(f, e, spans, layout.Mark(f.Low))
		if held = append(held, put{f, e}); len(held) > 100 {
			got, _ := x.Peek(held[0].Fingerprint, nil)
			if mark, _ := x.Mark(held[0].Fingerprint); got != held[0].Entry || mark != layout.Mark(held[0].Low) {
				t.Fatalf("got %+v with mark %d, want %+v", got, mark, held[0])
			}
			x.Remove(held[0].Fingerprint)
			held = held[1:]
		}
	}
	for f := range x.Scan(func(OwnerID, layout.Kind) bool { return true }) {
		x.Remove(f)
	}
	if x.Weight() != 0 || x.Holdings() != (Holdings{}) || x.shards[Shards-1].mapWeight() != 0 {
		t.Fatalf("an empty index has a weight of %d, and holds %+v", x.Weight(), x.Holdings())
	}
}
