package pagecache_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"
	"testing/iotest"

	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

func TestEverySizeSurvivesARestart(t *testing.T) {
	r := newRig(t, 512*mib, neverSync)
	const extent = 496 * kib
	sizes := []int{0, 1, 16*kib - 1, 16 * kib, 64 * kib, 64*kib + 1, extent - 1, extent, extent + 1, 2 * extent, 17 * mib}
	for _, size := range sizes {
		r.put(key("put %d", size), testbed.Content(size, size))

		w := r.NewWriter(pagecache.UnknownSize)
		_, err := w.ReadFrom(iotest.HalfReader(bytes.NewReader(testbed.Content(size, size))))
		r.must(err)
		r.expectMiss(key("streamed %d", size))
		r.must(w.Commit(key("streamed %d", size), nil))
	}
	for range 2 {
		for _, size := range sizes {
			r.expect(key("put %d", size), testbed.Content(size, size))
			r.expect(key("streamed %d", size), testbed.Content(size, size))
		}
		r.restart()
	}
}

func TestLimits(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	longest := plain.Key(make([]byte, pagecache.MaxNameBytes))
	unannounced := r.NewWriter(pagecache.UnknownSize)
	_, _ = unannounced.Write(make([]byte, 8*mib+1))
	for name, err := range map[string]error{
		"object":      r.Put(key("a"), nil, make([]byte, 8*mib+1)),
		"unannounced": unannounced.Commit(key("a"), nil),
		"key":         r.Put(plain.Key(make([]byte, pagecache.MaxNameBytes+1)), nil, nil),
		"metadata":    r.Put(key("a"), make([]byte, pagecache.MaxMetaBytes+1), nil),
	} {
		if !errors.Is(err, pagecache.ErrTooLarge) {
			t.Errorf("oversized %s: got %v, want ErrTooLarge", name, err)
		}
	}
	r.expectMiss(key("a"))
	r.must(r.Put(longest, make([]byte, pagecache.MaxMetaBytes), testbed.Content(1, 8*mib)))
	r.expect(longest, testbed.Content(1, 8*mib))
}

func TestNamespacesAreApart(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	keys := []pagecache.Key{
		pagecache.NewNamespace("a").Key([]byte("bc")),
		pagecache.NewNamespace("ab").Key([]byte("c")),
		pagecache.NewOrderedNamespace("ab").Key([]byte("c")),
	}
	for i, k := range keys {
		r.put(k, testbed.Content(i, 10))
	}
	for i, k := range keys {
		r.expect(k, testbed.Content(i, 10))
	}
}

func TestSmallRangeReadsLittle(t *testing.T) {
	r := newRig(t, 512*mib, neverSync)
	data := testbed.Content(1, 40*mib)
	r.put(key("large"), data)
	for _, offset := range []int64{0, 14 * kib, 495 * kib, 9*mib + 1, 30 * mib} {
		r.restart()
		before := r.Stats().DeviceReadBytes
		object, err := r.Get(key("large"))
		r.must(err)
		got, err := readRange(object, offset, 4*kib)
		r.must(errors.Join(err, object.Close()))
		read := r.Stats().DeviceReadBytes - before
		if !bytes.Equal(got, data[offset:][:4*kib]) || read == 0 || read > 128*kib {
			t.Errorf("4 KiB at %d: equal is %v after reading %d bytes", offset, bytes.Equal(got, data[offset:][:4*kib]), read)
		}
	}
}

func TestSecondReadComesFromMemory(t *testing.T) {
	r := newRig(t, 64*mib, pagecache.Options{MemoryBytes: 16 * mib})
	r.put(key("a"), testbed.Content(1, 3*mib))
	r.churn(8 * mib)
	r.expect(key("a"), testbed.Content(1, 3*mib))
	before := r.Stats().DeviceReadBytes
	r.expect(key("a"), testbed.Content(1, 3*mib))
	if after := r.Stats().DeviceReadBytes; before < 3*mib || after != before {
		t.Errorf("the device had delivered %d bytes after one read, and %d after two", before, after)
	}
}

func TestRangeOutsideAnObjectFails(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	r.put(key("a"), testbed.Content(1, 100))
	object, err := r.Get(key("a"))
	r.must(err)
	defer object.Close()
	for _, c := range [][2]int64{{-1, 1}, {0, -1}, {0, 101}, {100, 1}} {
		if _, err := readRange(object, c[0], c[1]); err == nil {
			t.Errorf("%d bytes at %d were read from 100", c[1], c[0])
		}
	}
}

func TestCompositionCopiesNothing(t *testing.T) {
	r := newRig(t, 64*mib, neverSync)
	data := testbed.Content(1, 3*mib)
	var parts [3]*pagecache.Object
	for _, i := range []int{2, 0, 1} {
		w := r.NewWriter(mib)
		_, _ = w.Write(data[i*mib:][:mib])
		part, err := w.Finish()
		r.must(err)
		parts[i] = part
	}

	before := r.Stats().UploadedBytes
	for _, name := range []string{"one", "two"} {
		w := r.NewWriter(0)
		for _, part := range parts {
			r.must(w.Splice(part, 0, part.Size()))
		}
		r.must(w.Commit(key("%s", name), nil))
	}
	if grown := r.Stats().UploadedBytes - before; grown > kib {
		t.Errorf("two keys for existing parts took %d bytes", grown)
	}
	for _, part := range parts {
		r.must(part.Close())
	}
	r.must(r.Delete(key("one")))
	r.restart()
	r.expectMiss(key("one"))
	r.expect(key("two"), data)
}

func TestCommitIfAbsent(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	for seed, want := range []error{nil, pagecache.ErrExists} {
		w := r.NewWriter(100)
		_, _ = w.Write(testbed.Content(seed, 100))
		if err := w.CommitIfAbsent(key("a"), nil); !errors.Is(err, want) {
			t.Fatalf("commit %d: got %v, want %v", seed, err, want)
		}
	}
	r.expect(key("a"), testbed.Content(0, 100))
}

func TestOpenObjectOutlivesItsKeyAndLapsOfTheLog(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	r.put(key("a"), testbed.Content(1, mib))
	object, err := r.Get(key("a"))
	r.must(err)
	defer object.Close()
	slow := r.NewWriter(pagecache.UnknownSize)
	_, _ = slow.Write(testbed.Content(2, mib))

	r.must(r.Delete(key("a")))
	r.churn(64 * mib)

	if got, err := readRange(object, 0, mib); err != nil || !bytes.Equal(got, testbed.Content(1, mib)) {
		t.Errorf("the slow download got %d bytes and error %v", len(got), err)
	}
	r.must(slow.Commit(key("b"), nil))
	r.expect(key("b"), testbed.Content(2, mib))
}

func TestStalledUploadsBlockNobody(t *testing.T) {
	r := newRig(t, 512*mib, neverSync)
	for range 1000 {
		stalled := r.NewWriter(pagecache.UnknownSize)
		defer stalled.Close()
		_, _ = stalled.Write([]byte("x"))
	}
	r.put(key("a"), testbed.Content(1, 2*mib))
	r.expect(key("a"), testbed.Content(1, 2*mib))
}

func TestUploadsThatOverfillTheStoreFailAndDoNotHang(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	var writers [3]*pagecache.Writer
	for i := range writers {
		writers[i] = r.NewWriter(pagecache.UnknownSize)
		_, err := writers[i].Write(testbed.Content(i, 7*mib))
		r.must(err)
	}
	lost := 0
	for i, w := range writers {
		if err := w.Commit(key("%d", i), nil); errors.Is(err, pagecache.ErrLost) {
			lost++
			r.expectMiss(key("%d", i))
		} else {
			r.must(err)
		}
	}
	if lost == 0 {
		t.Error("21 MiB were acknowledged by a store of 16")
	}
}

func TestReaderErrorLeavesTheWriterUsable(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	data := testbed.Content(1, 100*kib)
	w := r.NewWriter(int64(len(data)))
	if _, err := w.ReadFrom(io.MultiReader(bytes.NewReader(data[:777]), iotest.ErrReader(io.ErrUnexpectedEOF))); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Fatalf("got %v, want the reader's error", err)
	}
	r.must(w.Suspend())
	_, _ = w.Write(data[w.Size():])
	r.must(w.Commit(key("a"), nil))
	r.expect(key("a"), data)
}

func TestListIsNewestFirst(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	for _, name := range []string{"linux-b", "linux-a", "mac-a", "linux-c", "linux-gone", "linux-b", "linu"} {
		r.put(ordered.Key([]byte(name)), []byte(name))
	}
	r.must(r.Delete(ordered.Key([]byte("linux-gone"))))
	for range 2 {
		for limit, want := range map[int][]string{0: nil, 1: {"linux-b"}, 9: {"linux-b", "linux-c", "linux-a"}} {
			var got []string
			for _, listed := range r.List(ordered.Key([]byte("linux-")), limit) {
				got = append(got, listed.Name)
			}
			if !slices.Equal(got, want) {
				t.Errorf("limit %d: got %q, want %q", limit, got, want)
			}
		}
		r.restart()
	}
}

func TestClosedStoreMissesAndRefuses(t *testing.T) {
	r := newRig(t, 16*mib, neverSync)
	r.put(key("a"), nil)
	r.must(r.Close())
	r.expectMiss(key("a"))
	if err := r.Put(key("b"), nil, make([]byte, mib)); !errors.Is(err, pagecache.ErrClosed) {
		t.Errorf("got %v, want ErrClosed", err)
	}
}

func TestConcurrentClientsSeeOnlyWholeValues(t *testing.T) {
	r := newRig(t, 16*mib, pagecache.Options{})
	failures := make(chan error)
	for client := range 8 {
		go func() {
			var err error
			for i := 0; i < 150 && err == nil; i++ {
				// A value is one byte repeated, as often as that byte says.
				fill := byte(client*31 + i)
				err = r.Put(key("%d", i%40), nil, bytes.Repeat([]byte{fill}, 1+int(fill)*400))
				got, readError := r.read(key("%d", i*7%40))
				if readError == nil && bytes.Count(got, got[:1]) != 1+int(got[0])*400 {
					err = fmt.Errorf("a torn value of %d bytes", len(got))
				} else if readError != nil && !errors.Is(readError, pagecache.ErrNotFound) {
					err = readError
				}
			}
			failures <- err
		}()
	}
	for range 8 {
		if err := <-failures; err != nil {
			t.Error(err)
		}
	}
}
