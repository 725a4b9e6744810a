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

func TestAnEntryCostsAtMost48Bytes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var x Index
	defer x.Clear()
	for entries := 1; entries <= 1_000_000; entries++ {
		x.Put(layout.Fingerprint{High: random.Uint64()}, Entry{Kind: layout.KindValue}, nil, 0)
		if entries%50_000 != 0 || entries < 300_000 {
			continue
		}
		bytes := 0
		x.eachShard(func(s *shard) { bytes += len(s.arena) })
		if bytes > 48*entries {
			t.Fatalf("%d entries take %d bytes", entries, bytes)
		}
	}
}
