package pagecache_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"rackcache/blockdev"
	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

// manyPagesRig has 511 small pages, as a grown store does, and so behaves like a large one.
func manyPagesRig(t *testing.T) (r *rig, capacity int64) {
	r = &rig{t: t, device: faulty.New(256*mib, 1), options: neverSync}
	r.must(errors.Join(pagecache.Format(r.device, 16*mib), pagecache.Grow(r.device, 256*mib)))
	r.open()
	t.Cleanup(func() { _ = r.Close() })
	return r, 256 * mib
}

func (r *rig) fill(count, size int) []pagecache.Key {
	keys, content := make([]pagecache.Key, count), make([]byte, size)
	for i := range keys {
		keys[i] = key("%d", i)
		r.put(keys[i], content)
	}
	return keys
}

func (r *rig) countPresent(keys []pagecache.Key, size func(pagecache.Key) (int64, bool)) (present int) {
	for _, k := range keys {
		if _, found := size(k); found {
			present++
		}
	}
	return present
}

func TestAHotRunStaysInPlace(t *testing.T) {
	r, capacity := manyPagesRig(t)
	hot := r.fill(int(capacity*94/100/(100*kib)), 100*kib)[:capacity*48/100/(100*kib)]
	for range 3 {
		if present := r.countPresent(hot, r.Size); present != len(hot) {
			t.Fatalf("%d of %d are left", present, len(hot))
		}
		r.churn(capacity / 6)
		if stats := r.Stats(); stats.CopiedBytes > capacity/100 || stats.EarlyEvictions > 0 {
			t.Fatalf("got %+v, want next to no copying", stats)
		}
		r.restart() // Reclaim right after a restart must know what is hot too.
		r.churn(capacity / 6)
	}
	r.crash()
	for _, k := range hot {
		r.expect(k, make([]byte, 100*kib))
	}
}

func TestAScanOfEverythingEvictsTheOldest(t *testing.T) {
	r, capacity := manyPagesRig(t)
	keys := r.fill(int(capacity*94/100/(100*kib)), 100*kib)
	r.countPresent(keys, r.Size)
	r.churn(capacity / 4)
	oldest, newest := keys[:len(keys)/5], keys[len(keys)/3:]
	if old, young := r.countPresent(oldest, r.PeekSize), r.countPresent(newest, r.PeekSize); old != 0 || young != len(newest) {
		t.Errorf("%d of the oldest are left, and %d of the %d newest", old, young, len(newest))
	}
	if stats := r.Stats(); stats.CopiedBytes > capacity/100 || stats.EarlyEvictions == 0 || stats.Evictions < int64(len(oldest)) {
		t.Errorf("got %+v, want evictions that are counted, and next to no copying", stats)
	}
}

func TestWhatIsReadOnceIsWrittenOnce(t *testing.T) {
	for _, lag := range []int{0, 10, 60} {
		r, content := newRig(t, 64*mib, neverSync), make([]byte, mib/2)
		for i := range 3 * 128 {
			r.put(key("%d", i), content)
			r.Size(key("%d", i-lag))
		}
		if stats := r.Stats(); stats.DeviceWrittenBytes > stats.UploadedBytes*5/4 {
			t.Errorf("read %d uploads later: %d bytes were written for %d", lag, stats.DeviceWrittenBytes, stats.UploadedBytes)
		}
	}
}

func TestWholeObjectsSurviveWhenTooMuchIsWanted(t *testing.T) {
	const capacity = 64 * mib
	for _, c := range []struct{ size, askEvery int64 }{{2 * mib, 2 * mib}, {2 * mib, 16 * mib}, {6 * mib, 6 * mib}} {
		r := newRig(t, capacity, neverSync)
		keys := r.fill(int(capacity*8/10/c.size), int(c.size))
		for uploaded := int64(0); uploaded < 3*capacity; uploaded += c.askEvery {
			r.countPresent(keys, r.Size)
			r.churn(c.askEvery)
		}
		if left := int64(r.countPresent(keys, r.PeekSize)) * c.size; left < capacity*4/10 {
			t.Errorf("%+v: %d%% of the capacity survives", c, 100*left/capacity)
		}
	}
}

// A logged is a logger that a test can search.
type logged struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logged) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logged) into(options pagecache.Options) pagecache.Options {
	options.Logger = slog.New(slog.NewTextHandler(l, nil))
	return options
}

func (l *logged) expect(t *testing.T, words string) {
	t.Helper()
	l.mu.Lock()
	defer l.mu.Unlock()
	if !strings.Contains(l.text.String(), words) {
		t.Errorf("the log does not say %q:\n%s", words, l.text.String())
	}
}

func TestMostUploadsInStepSucceedAndTheRestFailEarly(t *testing.T) {
	const size, step = 4 * mib, 64 * kib
	for _, announced := range []int64{size, pagecache.UnknownSize} {
		var log logged
		r, content := newRig(t, 32*mib, log.into(neverSync)), testbed.Content(1, size)
		var writers [8]*pagecache.Writer
		for i := range writers {
			writers[i] = r.NewWriter(announced)
		}
		stored := 0
		for at := 0; at < size; at += step {
			for _, w := range writers {
				_, _ = w.Write(content[at:][:step])
			}
		}
		for i, w := range writers {
			refusal, sent := w.Err(), w.Size()
			switch err := w.Commit(key("%d", i), nil); {
			case err == nil:
				r.expect(key("%d", i), content)
				stored++
			case !errors.Is(refusal, pagecache.ErrNoRoom) || announced == size && sent > 0 || sent == size:
				t.Errorf("an upload of announced size %d failed after %d bytes: %v", announced, sent, err)
			}
		}
		if stored < 6 {
			t.Errorf("%d of 8 uploads of announced size %d were stored", stored, announced)
		}
		log.expect(t, "those under way fill the store")
	}
}

func TestAnnouncedBytesThatNeverComeKeepNobodyOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 16*mib, neverSync)
		defer r.NewWriter(8 * mib).Close()
		defer r.NewWriter(4 * mib).Close()
		for i := range 100 {
			defer r.NewWriter(200 * kib).Close()
			r.put(key("small %d", i), make([]byte, 200*kib))
		}
		time.Sleep(time.Second)
		r.put(key("large"), make([]byte, 8*mib))
	})
}

func TestAWaitForRoomCanBeCancelled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, back := newRig(t, 16*mib, neverSync), make(chan struct{})
		r.device.SetHook(func(op faulty.Op, _ int64, _ int) error {
			if op == faulty.Read {
				<-back
			}
			return nil
		})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		var err error
		for i := 0; err == nil; i++ {
			w := r.NewWriter(mib)
			w.SetContext(ctx)
			_, _ = w.Write(make([]byte, mib))
			err = w.Commit(key("%d", i), nil)
		}
		if close(back); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v, want the context's error", err)
		}
	})
}

func TestAFullIndexKeepsWhatIsHotWithoutCopyingIt(t *testing.T) {
	options := neverSync
	options.IndexBytes = mib
	r := newRig(t, 64*mib, options)
	hot := r.fill(10_000, kib)
	for i := range 60_000 {
		if i%5000 == 0 && r.countPresent(hot, r.Size) != len(hot) {
			t.Fatalf("hot objects are gone after %d uploads", i)
		}
		r.put(key("cold %d", i), nil)
		if i == 31_000 {
			r.restart()
		}
	}
	if stats := r.Stats(); stats.CopiedBytes > mib || stats.Evictions == 0 || stats.IndexBytes > mib+kib {
		t.Errorf("got %+v, want evictions and little copying", stats)
	}
}

func TestAnIndexThatLiesInOnePageIsEvictedBitByBit(t *testing.T) {
	options := neverSync
	options.IndexBytes = mib
	r := newRig(t, 512*mib, options)
	keys := r.fill(21_000, 100)
	r.must(r.Sync())
	r.crash()
	asked := keys[:100]
	r.countPresent(asked, r.Size)
	for i := range 5000 {
		r.put(key("later %d", i), nil)
	}
	if left, objects := r.countPresent(asked, r.Size), r.Stats().Objects; left != len(asked) || objects < 20_000 {
		t.Fatalf("%d of those that were asked for are left, among %d", left, objects)
	}
}

func TestALoweredIndexLimitHoldsFromTheStart(t *testing.T) {
	var log logged
	r := newRig(t, 32*mib, neverSync)
	keys := r.fill(150_000, 10)
	for i := range 2000 {
		r.put(ordered.Key(keys[i].Name), nil)
	}
	r.options = log.into(pagecache.Options{IndexBytes: mib, SyncInterval: time.Hour})
	r.restart()
	newest := keys[len(keys)-10_000:]
	if used, present := r.Stats().IndexBytes, r.countPresent(newest, r.PeekSize); used > mib || present != len(newest) {
		t.Errorf("the index takes %d bytes, and has %d of the newest", used, present)
	}
	log.expect(t, "more than the index may")
	r.options = neverSync
	r.restart()
	if present := r.countPresent(keys, r.PeekSize); present != len(keys) {
		t.Errorf("with the limit raised again, %d are present", present)
	}
}

// A sparseDevice is as large as one likes, and stores only what is written.
type sparseDevice struct {
	size      int64
	mu        sync.Mutex
	sectors   map[int64][blockdev.Alignment]byte
	bytesRead int
}

func (d *sparseDevice) Read(p []byte, offset int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.bytesRead += len(p)
	for at := 0; at < len(p); at += blockdev.Alignment {
		sector := d.sectors[offset+int64(at)]
		copy(p[at:], sector[:])
	}
	return nil
}

func (d *sparseDevice) Write(p []byte, offset int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for at := 0; at < len(p); at += blockdev.Alignment {
		d.sectors[offset+int64(at)] = [blockdev.Alignment]byte(p[at:])
	}
	return nil
}

func (d *sparseDevice) Flush() error { return nil }
func (d *sparseDevice) Size() int64  { return d.size }
func (d *sparseDevice) Close() error { return nil }

func TestAStartCostsWhatIsStored(t *testing.T) {
	device := &sparseDevice{size: 8e12, sectors: map[int64][blockdev.Alignment]byte{}}
	testbed.Must(t, pagecache.Format(device, device.size))
	for _, name := range []string{"one", "two", "three"} {
		device.bytesRead = 0
		var done, total int
		store, err := pagecache.Open(device, pagecache.Options{Progress: func(d, t int) { done, total = d, t }})
		testbed.Must(t, err)
		if device.bytesRead > 20*mib || done != total || total == 0 {
			t.Errorf("the start read %d bytes, and its progress ended at %d of %d", device.bytesRead, done, total)
		}
		testbed.Must(t, errors.Join(store.Put(key("%s", name), nil, make([]byte, 9*mib)), store.Close()))
	}
}
