package pagecache_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/klauspost/compress/zstd"

	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

var (
	encoder, _ = zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(2*mib))
	decoder, _ = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1))

	compressing = pagecache.Options{SyncInterval: neverSync.SyncInterval, MemoryBytes: 64 * mib, Compression: pagecache.CompressAlways}
)

// The encoder makes a channel at its first use. One that was made in a synctest bubble
// would be of no use in the next.
func init() { encoder.EncodeAll([]byte{0}, nil) }

// putAs stores content plain, compressed by the store, or as a client's frames.
func putAs(store *pagecache.Store, way int, k pagecache.Key, content []byte) error {
	w := store.NewWriter(int64(len(content)))
	defer w.Close()
	if len(content)%2 == 1 { // Records come with and without an owner.
		w.SetOwner(&pagecache.Owner{Writer: "writer", Tool: "tool"})
	}
	w.SetCompression([]pagecache.Compression{pagecache.CompressNever, pagecache.CompressAlways}[min(way, 1)])
	if way == asFrames && w.KeepZstd() > 0 {
		content = encoder.EncodeAll(content, nil)
	}
	if _, err := w.Write(content); err != nil {
		return err
	}
	return w.Commit(k, nil)
}

const asPlain, asCompressed, asFrames = 0, 1, 2

// readFrames takes whole chunks, and small ones at random if there is a source for that.
func readFrames(object *pagecache.Object, offset int64, random *rand.Rand) (frames []byte, err error) {
	reader := object.NewZstdReader(offset)
	defer reader.Close()
	for err == nil {
		var chunk pagecache.Chunk
		if random != nil && random.IntN(2) == 0 {
			chunk, err = reader.NextSmall(64 + random.Int64N(30_000))
		} else {
			chunk, err = reader.Next()
		}
		frames = append(frames, chunk.Bytes...)
		chunk.Release()
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return frames, err
}

func (r *rig) mustGet(k pagecache.Key) *pagecache.Object {
	r.t.Helper()
	object, err := r.Get(k)
	r.must(err)
	return object
}

func (r *rig) expectEveryWay(k pagecache.Key, want []byte, random *rand.Rand) {
	r.t.Helper()
	r.expect(k, want)
	object, size := r.mustGet(k), int64(len(want))
	defer object.Close()
	if indexed, _ := r.Size(k); indexed != size || object.Size() != size {
		r.t.Fatalf("%s: the size is %d and %d, want %d", k.Name, indexed, object.Size(), size)
	}
	for _, offset := range []int64{0, 0, random.Int64N(size + 1), size} {
		frames, err := readFrames(object, offset, random)
		r.must(err)
		if got, err := decoder.DecodeAll(frames, nil); err != nil || len(frames) == 0 || !bytes.Equal(got, want[offset:]) {
			r.t.Fatalf("%s from %d: %d bytes of frames hold %d: %v", k.Name, offset, len(frames), len(got), err)
		}
		length := random.Int64N(size - offset + 1)
		if got, err := readRange(object, offset, length); err != nil || !bytes.Equal(got, want[offset:][:length]) {
			r.t.Fatalf("%s: %d bytes from %d are wrong: %v", k.Name, length, offset, err)
		}
	}
}

func TestEveryWayOfReadingWorksOnEveryWayOfStoring(t *testing.T) {
	for _, c := range []struct{ capacity, memory int64 }{{512 * mib, 64 * mib}, {64 * mib, 0}} {
		options, random := compressing, rand.New(rand.NewPCG(testbed.Seed(t), 1))
		options.MemoryBytes = c.memory
		r := newRig(t, c.capacity, options)
		var contents [][]byte
		add := func(content []byte) pagecache.Key {
			contents = append(contents, content)
			return key("%d", len(contents)-1)
		}
		for _, size := range []int{0, 1, 600, 16 * kib, 64*kib + 1, 200 * kib, 496 * kib, 496*kib + 1, 1500 * kib} {
			for _, content := range [][]byte{testbed.Compressible(size, size), testbed.Content(size, size), make([]byte, size)} {
				for way := range 3 {
					r.must(putAs(r.Store, way, add(content), content))
				}
			}
		}
		for range 8 {
			w, joined := r.NewWriter(pagecache.UnknownSize), []byte(nil)
			for range 4 {
				i := len(contents) - 1 - random.IntN(35)
				part, offset := r.mustGet(key("%d", i)), random.IntN(2)*random.IntN(len(contents[i]))
				length := len(contents[i]) - offset - random.IntN(2)*random.IntN(len(contents[i])-offset)
				r.must(errors.Join(w.Splice(part, int64(offset), int64(length)), part.Close()))
				joined = append(joined, contents[i][offset:][:length]...)
			}
			r.must(w.Commit(add(joined), nil))
		}
		before := r.Stats()
		for _, restart := range []func(){r.restart, func() {}} {
			for i, content := range contents {
				r.expectEveryWay(key("%d", i), content, random)
			}
			restart()
		}
		if after := r.Stats(); after.PlainBytes != int64(len(slices.Concat(contents...))) || after.StoredBytes != before.StoredBytes {
			t.Errorf("the totals were %+v, and are %+v", before, after)
		}
		r.must(r.Close())
		if report, err := pagecache.Check(r.device, nil); err != nil || report.Damaged > 0 {
			t.Errorf("check gave %+v and %v", report, err)
		}
	}
}

func TestNothingIsCompressedOrDecompressedTwice(t *testing.T) {
	r := newRig(t, 512*mib, compressing)
	for _, size := range []int{16 * kib, 300 * kib, 4 * mib} {
		for way := range 3 {
			content, k := testbed.Compressible(way, size), key("%d %d", size, way)
			r.must(putAs(r.Store, way, k, content))
			before, object := r.Stats(), r.mustGet(k)
			for range 3 {
				frames, err := readFrames(object, 0, nil)
				if r.must(err); len(frames) > size/2 || way == asFrames && !bytes.Equal(frames, encoder.EncodeAll(content, nil)) {
					t.Errorf("%s: got other frames, of %d bytes", k.Name, len(frames))
				}
				r.expect(k, content)
			}
			r.must(object.Close())
			after, want := r.Stats(), [2]int64{0, int64(size)}
			if way == asPlain {
				slices.Reverse(want[:])
			}
			if got := [2]int64{after.CompressedBytes - before.CompressedBytes, after.DecompressedBytes - before.DecompressedBytes}; got != want {
				t.Errorf("%s: reads compressed and decompressed %d bytes, want %d", k.Name, got, want)
			}
		}
	}
}

func TestWhatDoesNotShrinkCostsNoWork(t *testing.T) {
	r := newRig(t, 64*mib, compressing)
	for i := range 300 {
		r.put(key("%d", i), testbed.Content(i, 1+i*i))
	}
	if stats := r.Stats(); stats.CompressedBytes > 0 || stats.StoredBytes != stats.PlainBytes {
		t.Fatalf("got %+v", stats)
	}
	barely := testbed.Content(1, 40*kib)
	for i := 0; i < len(barely); i += 11 {
		barely[i] = 0
	}
	r.put(key("barely"), barely)
	if stats := r.Stats(); stats.CompressedBytes == 0 || stats.StoredBytes != stats.PlainBytes {
		t.Fatalf("what shrinks by less than an eighth gave %+v", stats)
	}
}

func TestCompressedObjectsOutlastLapsOfTheLog(t *testing.T) {
	random := rand.New(rand.NewPCG(testbed.Seed(t), 1))
	r := newRig(t, 16*mib, neverSync)
	content := func(i int) []byte { return testbed.Compressible(i, 1000*(1+i*i)) }
	for i := range 18 {
		r.must(putAs(r.Store, 1+i%2, key("%d", i), content(i)))
		r.churn(500 * kib)
		for earlier := range i {
			r.Size(key("%d", earlier))
		}
	}
	for range 8 {
		r.churn(5 * mib)
		r.restart()
		for i := range 18 {
			r.expectEveryWay(key("%d", i), content(i), random)
		}
	}
}

func TestAnyNumberOfReadersShareOneStreamDecoder(t *testing.T) {
	const streams, size = 6, 3 * mib
	r := newRig(t, 512*mib, neverSync)
	for i := range streams {
		r.must(putAs(r.Store, asFrames, key("%d", i), testbed.Compressible(i, size)))
	}
	stalled := r.mustGet(key("0"))
	defer stalled.Close()
	_, err := readRange(stalled, mib, 1)
	r.must(err)
	var readers sync.WaitGroup
	for i := range 3 * streams {
		readers.Go(func() {
			if got, err := r.read(key("%d", i%streams)); err != nil || !bytes.Equal(got, testbed.Compressible(i%streams, size)) {
				t.Errorf("got %d bytes: %v", len(got), err)
			}
		})
	}
	readers.Wait()
}

func TestFramesThatDoNotHoldTheirSizeAreDamage(t *testing.T) {
	for _, size := range []int{10 * kib, 400 * kib, 2 * mib} {
		r := newRig(t, 512*mib, neverSync)
		w := r.NewWriter(int64(size + 1))
		w.KeepZstd()
		_, _ = w.Write(encoder.EncodeAll(testbed.Compressible(1, size), nil))
		r.must(errors.Join(w.Commit(key("short"), nil), r.Sync()))
		if report, err := pagecache.Check(r.device, nil); size < mib && (err != nil || report.Damaged != 1) {
			t.Errorf("check gave %+v and %v", report, err)
		}
		if _, err := r.read(key("short")); !errors.Is(err, pagecache.ErrLost) {
			t.Errorf("a read gave %v", err)
		}
		r.expectMiss(key("short"))
	}
}
