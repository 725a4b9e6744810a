package pagecache_test

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

// A history is what each key may hold after a power cut: its last flushed edition,
// or any that was tried since.
type history struct {
	*rig
	random   *rand.Rand
	possible [allKeys][]edition
	// unsure keys keep all their possibilities until they are written again.
	unsure [allKeys]bool
	latest edition
	filler []byte
	// written has each key's latest edition, which nearly every check is of, and read is a buffer.
	written [allKeys]content
	read    []byte
}

type content struct {
	edition edition
	bytes   []byte
}

func (h *history) bytesOf(i int, e edition) []byte {
	if h.written[i].edition != e {
		h.written[i] = content{e, e.bytes()}
	}
	return h.written[i].bytes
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
		return h.Put(key("filler %d", h.random.Int()), nil, h.filler)
	}
	return h.write(i)
}

func (h *history) write(i int) error {
	h.latest++
	h.possible[i], h.unsure[i] = append(h.possible[i], h.latest), false
	return putAs(h.Store, int(h.latest%3), key("%d", i), h.bytesOf(i, h.latest))
}

// writeRun writes the keys that are kept among ballast that is kept too, so that reclaim
// retains their pages.
func (h *history) writeRun() {
	for i := range keptKeys {
		h.must(h.write(i))
		h.put(key("ballast %d", i), h.filler[:len(h.filler)/2])
	}
}

func (h *history) verify() {
	for i, possible := range h.possible {
		h.Size(key("ballast %d", i))
		open, found := h.Get, edition(0)
		if i >= keptKeys {
			open, possible = h.Peek, append(possible, 0)
		}
		if object, err := open(key("%d", i)); err == nil {
			data, err := object.AppendTo(h.read[:0])
			if h.read, _ = data, object.Close(); err != nil {
				h.t.Fatalf("a promise is broken: key %d is present, but %v", i, err)
			}
			if found = edition(binary.BigEndian.Uint64(data)); found <= 0 || !bytes.Equal(data, h.bytesOf(i, found)) {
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
	// On one core that nothing interrupts, and with the store at rest after each change,
	// the seed decides the order of all I/O. A replay logs the same trace.
	t.Run("in step", func(t *testing.T) {
		defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
		defer debug.SetGCPercent(debug.SetGCPercent(-1))
		synctest.Test(t, func(t *testing.T) {
			changes := 0
			cutPowerEachWay(t, func() {
				synctest.Wait()
				if changes++; changes%500 == 0 {
					runtime.GC()
				}
				runtime.Gosched() // Begins a new time slice.
			})
		})
	})
	t.Run("racing", func(t *testing.T) { synctest.Test(t, func(t *testing.T) { cutPowerEachWay(t, func() {}) }) })
}

func cutPowerEachWay(t *testing.T, beforeChange func()) {
	cutPower(t, 16*mib, neverSync, 0, beforeChange)
	cutPower(t, 16*mib, pagecache.Options{IndexBytes: mib}, 0.02, beforeChange)
	cutPower(t, 33*mib, pagecache.Options{SyncInterval: time.Hour, MemoryBytes: 8 * mib}, 0.1, beforeChange)
}

// cutsPerStore is a sixth of CUTS, if that is set: there are three stores, in two ways each.
func cutsPerStore(t *testing.T) int {
	if os.Getenv("CUTS") == "" {
		return testbed.Effort(100, 4000)
	}
	cuts, err := strconv.Atoi(os.Getenv("CUTS"))
	testbed.Must(t, err)
	return (cuts + 5) / 6
}

// cutPower also fails the given share of all I/O, while the power is on.
func cutPower(t *testing.T, capacity int64, options pagecache.Options, errorShare float64, beforeChange func()) {
	seed, cuts := testbed.Seed(t), cutsPerStore(t)
	h := &history{rig: openRig(t, faulty.New(capacity, seed), options), random: rand.New(rand.NewPCG(seed, 1)), filler: make([]byte, capacity/128)}
	trace := crc32.NewIEEE()
	defer func() { t.Logf("the trace of what outlasted each cut is %08x", trace.Sum32()) }()
	for i := range h.possible {
		h.possible[i] = []edition{0}
	}
	var written, copied, retained int64
	inRecovery := 0
	for cut := 0; cut < cuts; cut++ {
		if cut%50 == 0 {
			h.writeRun()
		}
		h.device.SetHook(failingAtRandom(h.random.Uint64(), errorShare, faulty.Read, faulty.Write, faulty.Flush))
		h.device.CutPowerAfter(h.random.IntN(100))
		for range 50 {
			if beforeChange(); h.change() != nil {
				break
			}
		}
		beforeChange()
		h.device.CutPower()
		h.device.SetHook(nil)
		stats := h.Stats()
		written, copied, retained = written+stats.DeviceWrittenBytes, copied+stats.CopiedBytes, retained+stats.RetainedPages
		if _ = h.Close(); stats.EarlyEvictions > 0 {
			t.Logf("before cut %d, %d records were evicted early", cut, stats.EarlyEvictions)
		}
		time.Sleep(time.Second) // Lets the closed store's timers end, which would keep it in memory.
		for h.device.Reboot(); h.random.IntN(10) == 0; h.device.Reboot() {
			h.device.CutPowerAfter(h.random.IntN(5))
			if _, err := pagecache.Open(h.device, options); !errors.Is(err, faulty.ErrPowerCut) {
				t.Fatalf("a recovery without power gave %v", err)
			}
			inRecovery++
		}
		h.open()
		h.verify()
		fmt.Fprint(trace, h.possible, h.Stats().RecordBytes)
	}
	h.must(h.Close())
	t.Logf("%d cuts and %d more in recovery, over %d laps; reclaim copied %d MiB and retained %d pages",
		cuts, inRecovery, written/capacity, copied/mib, retained)
	if copied == 0 || retained == 0 {
		t.Fatal("reclaim was not at work in both of its ways")
	}
}

// The power cuts would prove nothing if they passed a store that lacks its safeguards.
func TestTortureCatchesMutants(t *testing.T) {
	if testbed.Effort(0, 1) == 0 {
		t.Skip("make torture runs this")
	}
	for name, m := range map[string]struct{ file, sound, broken string }{
		"no flush":                          {"internal/pagelog/flush.go", "return l.device.Flush()", "return nil"},
		"no dead records in retained pages": {"internal/layout/retain.go", "return ordinal/8 < len(*o) &&", "return false &&"},
		"no checksum":                       {"internal/layout/record.go", "for block := first; len(data) > 0;", "for block := first; len(data) < 0;"},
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
		output, _ := exec.Command("go", "test", "-count=1", "-overlay", overlay, "-run", "^TestTorturePowerCuts$/in_step").CombinedOutput()
		_, verdict, caught := strings.Cut(string(output), "a promise is broken: ")
		if verdict, _, _ = strings.Cut(verdict, "\n"); !caught {
			t.Errorf("%s goes unnoticed:\n%s", name, output)
		}
		t.Logf("%s: %s", name, verdict)
	}
}
