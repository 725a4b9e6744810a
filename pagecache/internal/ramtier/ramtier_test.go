package ramtier_test

import (
	"bytes"
	"math/rand/v2"
	"sync"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/ramtier"
)

func newTier(t *testing.T) *ramtier.Tier {
	tier, err := ramtier.New(16 * testbed.MiB)
	testbed.Must(t, err)
	t.Cleanup(tier.Close)
	return tier
}

// use reads an item through the tier, and reports whether it was a hit.
func use(t *testing.T, tier *ramtier.Tier, item, size int) bool {
	id, want := ramtier.ID{Position: layout.Position(item)}, bytes.Repeat([]byte{byte(item)}, size)
	pin, hit := tier.Get(id)
	if !hit {
		var added bool
		if pin, added = tier.Add(id, want); !added {
			return false
		}
	}
	defer pin.Release()
	if !bytes.Equal(pin.Bytes, want) {
		t.Errorf("item %d has other bytes", item)
	}
	return hit
}

func TestAScanDoesNotWashOutWhatIsReused(t *testing.T) {
	const hot, size = 500, 8000
	tier := newTier(t)
	for item := range 2 * hot {
		use(t, tier, item%hot, size)
	}
	for item := hot; item < 20_000; item++ {
		use(t, tier, item, size)
	}
	hits := 0
	for item := range hot {
		if use(t, tier, item, size) {
			hits++
		}
	}
	if hits < hot*95/100 {
		t.Fatalf("%d of %d are left", hits, hot)
	}
}

func TestPinnedBytesStayWhileOthersComeAndGo(t *testing.T) {
	tier := newTier(t)
	pin, _ := tier.Add(ramtier.ID{Position: 1 << 40}, []byte("pinned"))
	var users sync.WaitGroup
	for seed := range uint64(4) {
		users.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			for range 3000 {
				item := random.IntN(1000)
				use(t, tier, item, ramtier.MaxItemBytes>>(item%14))
			}
		})
	}
	users.Wait()
	if stats := tier.Stats(); string(pin.Bytes) != "pinned" || stats.Pins != 1 || stats.Bytes > 16*testbed.MiB {
		t.Fatalf("the pin holds %q, and the tier %+v", pin.Bytes, stats)
	}
	pin.Release()
}
