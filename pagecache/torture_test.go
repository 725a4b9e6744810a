package pagecache_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

// An edition is one value of a key, which its bytes can be told by. Zero is none.
type edition int

func (v edition) bytes() []byte {
	size := []int{8, 200, 3000, 17 * kib, 90 * kib}[v%5]
	return append(binary.BigEndian.AppendUint64(nil, uint64(v)), []func(int, int) []byte{testbed.Content, testbed.Compressible}[v%2](int(v), size)...)
}

// A mishap is what can befall one sector.
type mishap string

const (
	flipped     mishap = "flipped"
	zeroed      mishap = "zeroed"
	misdirected mishap = "misdirected"
	unreadable  mishap = "unreadable"
)

const (
	replacedObjects             = 300
	sectorBytes, smallPageBytes = 4 * kib, 512 * kib
)

// replacedStore returns a closed store in which every object has had an earlier value.
func replacedStore(t *testing.T, seed uint64) (r *rig, usedSectors int) {
	r = openRig(t, faulty.New(16*mib, seed), neverSync)
	for i := range edition(replacedObjects) {
		r.put(key("%d", i), (i + 1000).bytes()[:8])
		r.put(key("%d", i), i.bytes())
	}
	r.must(r.Close())
	r.device.Tamper(func(data []byte) { usedSectors = len(bytes.TrimRight(data, "\x00"))/sectorBytes + 1 })
	return r, usedSectors
}

func survivesMishap(t *testing.T, random *rand.Rand, what mishap, sectorNumber int) {
	r, used := replacedStore(t, random.Uint64())
	at := sectorNumber * sectorBytes
	r.device.Tamper(func(data []byte) {
		switch sector := data[at:][:sectorBytes]; what {
		case flipped:
			sector[random.IntN(sectorBytes)] ^= 1 << random.IntN(8)
		case zeroed:
			clear(sector)
		case misdirected:
			copy(sector, data[random.IntN(used)*sectorBytes:])
		case unreadable:
		}
	})
	r.device.SetHook(func(op faulty.Op, offset int64, length int) error {
		if what == unreadable && op == faulty.Read && offset <= int64(at) && int64(at) < offset+int64(length) {
			return errors.New("a bad sector")
		}
		return nil
	})

	r.open()
	misses := 0
	for i := range edition(replacedObjects) {
		if got, err := r.read(key("%d", i)); err != nil {
			misses++
			r.expectMiss(key("%d", i))
			r.put(key("%d", i), i.bytes())
			r.expect(key("%d", i), i.bytes())
		} else if !bytes.Equal(got, i.bytes()) {
			t.Fatalf("with the sector at %d %s, object %d has wrong or old bytes", at, what, i)
		}
	}
	// A sector can touch the end of one large object, three small ones and the next.
	if r.must(r.Close()); misses > 5 {
		t.Fatalf("with the sector at %d %s, %d objects are lost", at, what, misses)
	}
}

// The long form tries every mishap on every sector.
func TestTortureDamage(t *testing.T) {
	random := rand.New(rand.NewPCG(testbed.Seed(t), 2))
	_, sectors := replacedStore(t, 0)
	for _, what := range []mishap{flipped, zeroed, misdirected, unreadable} {
		for _, sector := range random.Perm(sectors)[:testbed.Effort(6, sectors)] {
			survivesMishap(t, random, what, sector)
		}
	}
	t.Logf("the store has %d sectors", sectors)
}

// A page's last records lie so near its summary that one read takes in both.
func TestABadSectorAtAPagesEndRevivesNothing(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, page := range []int{1, 11} {
		for fromEnd := range 4 {
			survivesMishap(t, random, unreadable, page*smallPageBytes/sectorBytes-1-fromEnd)
		}
	}
}

func TestAnUploadedImageOfTheStoreFoolsNothing(t *testing.T) {
	r := newRig(t, 32*mib, neverSync)
	r.put(key("deleted"), []byte("old"))
	r.put(key("replaced"), []byte("old"))
	r.must(r.Sync())
	var image []byte
	r.device.Tamper(func(data []byte) { image = bytes.Clone(data[:mib+8*kib]) })
	r.must(r.Delete(key("deleted")))
	r.put(key("replaced"), []byte("new"))
	r.put(key("page"), image[mib:])
	r.put(key("image"), image)
	r.must(r.Sync())
	r.device.Tamper(func(data []byte) { clear(data[2*mib-4*kib : 2*mib]) }) // Forces a scan.
	r.crash()
	r.expectMiss(key("deleted"))
	r.expect(key("replaced"), []byte("new"))
	r.expect(key("image"), image)
}

func TestADeviceThatHangsOrDiesIsReported(t *testing.T) {
	for words, hangs := range map[string]bool{"does not answer": true, "fails reads": false} {
		r := newRig(t, 16*mib, pagecache.Options{SyncInterval: time.Hour, Patience: 50 * time.Millisecond})
		r.put(key("k"), []byte("v"))
		r.churn(2 * mib)
		r.must(r.Sync())
		back := make(chan struct{})
		r.device.SetHook(func(op faulty.Op, _ int64, _ int) error {
			if hangs {
				<-back
			} else if op == faulty.Read { // A failed flush would be reported in its place.
				return errors.New("dead")
			}
			return nil
		})
		testbed.Eventually(t, "the store says "+words, func() bool { return r.Health() != nil && strings.Contains(r.Health().Error(), words) })
		if r.Put(key("other"), nil, nil) == nil {
			t.Fatal("an upload was acknowledged")
		}
		if hangs {
			if _, err := r.Get(key("k")); !errors.Is(err, pagecache.ErrNotFound) {
				t.Fatal(err)
			}
		}
		r.device.SetHook(nil)
		close(back)
		testbed.Eventually(t, "it has recovered", func() bool { return r.Health() == nil })
		r.expect(key("k"), []byte("v"))
		r.put(key("other"), nil)
	}
}

// Clients are told of a hit, and download it a quarter of the capacity later.
func TestTortureEviction(t *testing.T) {
	const writers = 4
	seed, capacity := testbed.Seed(t), int64(testbed.Effort(32, 512))*mib
	r := newRig(t, capacity, pagecache.Options{SyncInterval: 10 * time.Millisecond})
	slow := testbed.Content(0, int(capacity/16))
	r.put(key("slow"), slow)
	object, err := r.Get(key("slow"))
	r.must(err)
	defer object.Close()

	var newest, promises, longestWait atomic.Int64
	var clients sync.WaitGroup
	uploaded := func() int64 { return r.Stats().UploadedBytes }
	for client := range uint64(writers) {
		clients.Go(func() {
			type promise struct {
				edition
				at int64
			}
			var promised []promise
			for random := rand.New(rand.NewPCG(seed, client)); uploaded() < 10*capacity; {
				v, began := edition(newest.Add(1)), time.Now()
				if err := r.Put(key("%d", v), nil, v.bytes()); err != nil {
					t.Error(err)
					return
				}
				longestWait.Store(max(longestWait.Load(), int64(time.Since(began))))
				old, now := v-edition(random.Int64N(capacity/(20*kib))), uploaded()
				if random.IntN(3) == 0 && old > 0 {
					if _, hit := r.Size(key("%d", old)); hit {
						promised = append(promised, promise{old, now})
					}
				}
				for ; len(promised) > 0 && now-promised[0].at > capacity/4; promised = promised[1:] {
					got, err := r.read(key("%d", promised[0].edition))
					// A client that was kept waiting past the promise's end has no claim.
					if promises.Add(1); !bytes.Equal(got, promised[0].bytes()) && uploaded()-promised[0].at < capacity/3 {
						t.Errorf("a promised blob is lost: %v", err)
						return
					}
				}
			}
		})
	}
	clients.Wait()
	if got, err := object.AppendTo(nil); !bytes.Equal(got, slow) || promises.Load() == 0 {
		t.Fatalf("the slow download got %d bytes and %v, beside %d promises", len(got), err, promises.Load())
	}
	t.Logf("%d promises were kept; the longest upload took %v", promises.Load(), time.Duration(longestWait.Load()))
}
