package pagecache_test

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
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
	return append(binary.BigEndian.AppendUint64(nil, uint64(v)), testbed.Content(int(v), size)...)
}

// A history is what each key may hold after a power cut: its last flushed edition,
// or any that was tried since.
type history struct {
	*rig
	random   *rand.Rand
	possible [allKeys][]edition
	// unsure keys keep all their possibilities until they are written again.
	unsure [allKeys]bool
	latest edition
}

// The first keptKeys are read often enough for promise 5. The others may be evicted.
const keptKeys, allKeys = 48, 96

func (h *history) change() error {
	// Most keys are left alone for laps, so that reclaim has to copy or evict them.
	i := h.random.IntN(8)
	if h.random.IntN(5) == 0 {
		i = h.random.IntN(allKeys)
	}
	switch choice := h.random.IntN(20); {
	case choice < 2:
		h.possible[i], h.unsure[i] = append(h.possible[i], 0), false
		return h.Delete(key("%d", i))
	case choice < 4:
		err := h.Sync()
		for i := 0; i < allKeys && err == nil; i++ {
			if !h.unsure[i] {
				h.possible[i] = h.possible[i][len(h.possible[i])-1:]
			}
		}
		return err
	case choice < 14:
		return h.Put(key("filler %d", h.random.Int()), nil, make([]byte, 120*kib))
	}
	h.latest++
	h.possible[i], h.unsure[i] = append(h.possible[i], h.latest), false
	return h.Put(key("%d", i), nil, h.latest.bytes())
}

func (h *history) verify() {
	for i, possible := range h.possible {
		open, found := h.Get, edition(0)
		if i >= keptKeys {
			open, possible = h.Peek, append(possible, 0)
		}
		if object, err := open(key("%d", i)); err == nil {
			data, err := object.AppendTo(nil)
			if _ = object.Close(); err != nil {
				h.t.Fatalf("a promise is broken: key %d is present, but %v", i, err)
			}
			if found = edition(binary.BigEndian.Uint64(data)); found <= 0 || !bytes.Equal(data, found.bytes()) {
				h.t.Fatalf("a promise is broken: key %d has wrong bytes", i)
			}
		}
		if !slices.Contains(possible, found) {
			h.t.Fatalf("a promise is broken: key %d has version %d, not one of %v", i, found, possible)
		}
		// An eviction need not be durable, so such a miss rules nothing out.
		if found != 0 || i < keptKeys {
			h.possible[i], h.unsure[i] = []edition{found}, false
		} else {
			h.unsure[i] = true
		}
	}
}

func TestTorturePowerCuts(t *testing.T) {
	seed, cuts := testbed.Seed(t), testbed.Effort(200, 10_000)
	h := &history{rig: openRig(t, faulty.New(16*mib, seed), neverSync), random: rand.New(rand.NewPCG(seed, 1))}
	for i := range h.possible {
		h.possible[i] = []edition{0}
	}
	var written, copied int64
	inRecovery := 0
	for cut := 0; cut < cuts; cut++ {
		h.device.CutPowerAfter(h.random.IntN(40))
		for range 50 {
			if h.change() != nil {
				break
			}
		}
		h.device.CutPower()
		stats := h.Stats()
		written, copied = written+stats.DeviceWrittenBytes, copied+stats.CopiedBytes
		if _ = h.Close(); stats.EarlyEvictions > 0 {
			t.Logf("before cut %d, %d records were evicted early", cut, stats.EarlyEvictions)
		}
		for h.device.Reboot(); h.random.IntN(10) == 0; h.device.Reboot() {
			h.device.CutPowerAfter(0)
			if _, err := pagecache.Open(h.device, neverSync); !errors.Is(err, faulty.ErrPowerCut) {
				t.Fatalf("a recovery without power gave %v", err)
			}
			inRecovery++
		}
		h.open()
		h.verify()
	}
	h.must(h.Close())
	t.Logf("%d cuts and %d more in recovery, over %d laps; reclaim copied %d MiB", cuts, inRecovery, written/(16*mib), copied/mib)
	if copied == 0 {
		t.Fatal("reclaim was never at work")
	}
}

// The power cuts would prove nothing if they passed a store that lacks its safeguards.
func TestTortureCatchesMutants(t *testing.T) {
	if testbed.Effort(0, 1) == 0 {
		t.Skip("make torture runs this")
	}
	for name, m := range map[string]struct{ file, sound, broken string }{
		"no flush":    {"internal/pagelog/flush.go", "return l.writes.around(l.device.Flush)", "return nil"},
		"no checksum": {"internal/layout/record.go", "for block := first; len(data) > 0;", "for block := first; len(data) < 0;"},
	} {
		path, err := filepath.Abs(m.file)
		testbed.Must(t, err)
		source, err := os.ReadFile(path)
		if err != nil || !bytes.Contains(source, []byte(m.sound)) {
			t.Fatalf("%s: %q is not in %s (%v)", name, m.sound, m.file, err)
		}
		mutant, overlay := filepath.Join(t.TempDir(), "mutant.go"), filepath.Join(t.TempDir(), "overlay.json")
		replacements, err := json.Marshal(struct{ Replace map[string]string }{map[string]string{path: mutant}})
		testbed.Must(t, errors.Join(err, os.WriteFile(overlay, replacements, 0o600),
			os.WriteFile(mutant, bytes.Replace(source, []byte(m.sound), []byte(m.broken), 1), 0o600)))
		output, _ := exec.Command("go", "test", "-count=1", "-overlay", overlay, "-run", "^TestTorturePowerCuts$").CombinedOutput()
		_, verdict, caught := strings.Cut(string(output), "a promise is broken: ")
		if verdict, _, _ = strings.Cut(verdict, "\n"); !caught {
			t.Errorf("%s goes unnoticed:\n%s", name, output)
		}
		t.Logf("%s: %s", name, verdict)
	}
}

func TestTortureDamage(t *testing.T) {
	const objects, sectorBytes, pageBytes = 300, 4096, 512 * kib
	seed := testbed.Seed(t)
	random := rand.New(rand.NewPCG(seed, 2))
	for round := range testbed.Effort(30, 1000) {
		r := openRig(t, faulty.New(16*mib, seed), neverSync)
		for i := range edition(objects) {
			r.put(key("%d", i), (i + 1000).bytes()[:8])
			r.put(key("%d", i), i.bytes())
		}
		used := int(r.Stats().RecordBytes)/sectorBytes + pageBytes/sectorBytes
		r.must(r.Close())

		at := random.IntN(used) * sectorBytes
		if round%5 == 0 { // A summary, or the second superblock.
			at = at/pageBytes*pageBytes + pageBytes - sectorBytes
		}
		r.device.Tamper(func(data []byte) {
			switch sector := data[at:][:sectorBytes]; round % 4 {
			case 0:
				sector[random.IntN(sectorBytes)] ^= 1 << random.IntN(8)
			case 1:
				clear(sector)
			case 2:
				copy(sector, data[pageBytes+random.IntN(used)*sectorBytes:])
			}
		})
		if round%4 == 3 {
			r.device.SetHook(func(op faulty.Op, offset int64, length int) error {
				if op == faulty.Read && offset <= int64(at) && int64(at) < offset+int64(length) {
					return errors.New("a bad sector")
				}
				return nil
			})
		}

		r.open()
		misses := 0
		for i := range edition(objects) {
			if got, err := r.read(key("%d", i)); err != nil {
				misses++
				r.expectMiss(key("%d", i))
				r.put(key("%d", i), i.bytes())
				r.expect(key("%d", i), i.bytes())
			} else if !bytes.Equal(got, i.bytes()) {
				t.Fatalf("round %d: object %d has wrong or old bytes after damage at %d", round, i, at)
			}
		}
		// A sector can touch the end of one large object, three small ones and the next.
		if r.must(r.Close()); misses > 5 {
			t.Fatalf("round %d: damage at %d cost %d objects", round, at, misses)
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
		r.device.SetHook(func(faulty.Op, int64, int) error {
			if hangs {
				<-back
				return nil
			}
			return errors.New("dead")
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
