package pagecache

import (
	"runtime"

	"rackcache/pagecache/internal/codec"
	"rackcache/pagecache/internal/layout"
)

// Compression says when plain uploads are compressed at rest. Readers cannot tell, and
// what would not shrink by an eighth always stays plain.
type Compression int

// The choices.
const (
	CompressNever Compression = iota
	// CompressWhenIdle does so while the process has time to spare, and never waits for a turn.
	CompressWhenIdle
	CompressAlways
)

// maxZstdStreamBytes is the most plain bytes that are kept as their client compressed them.
// A range of such a stream is reached only from its start, so this bounds what one costs.
const maxZstdStreamBytes = 64 << 20

// codecSizes returns how many workers and stream decoders a store has. The first two and
// the first of each drive come on top of its memory.
func codecSizes(memoryBytes int64, drives int) (workers, decodersPerDrive int, fromMemory int64) {
	workers = min(runtime.GOMAXPROCS(0), 2+int(memoryBytes/16/codec.WorkerBytes))
	decodersPerDrive = min(runtime.GOMAXPROCS(0)*4, 1+int(memoryBytes/16/codec.StreamDecoderBytes)/drives)
	return workers, decodersPerDrive, int64(max(workers-2, 0)*codec.WorkerBytes + (decodersPerDrive-1)*drives*codec.StreamDecoderBytes)
}

// CodecHeapBytes returns the most of the Go heap that compression and decompression take.
func (s *Store) CodecHeapBytes() int64 { return s.codecHeapBytes }

// compress returns the data for a record of plain bytes. If it is compressed, that is in
// room, which may be the plain bytes themselves; nil stands for a buffer from the heap.
func (s *Store) compress(plain, room []byte, when Compression) layout.Record {
	record := layout.Record{Data: plain}
	if when == CompressNever || !codec.MayShrink(plain) {
		return record
	}
	var worker *codec.Worker
	if when == CompressAlways {
		worker = s.codecs.Take()
	} else if s.cores.Idle() {
		worker = s.codecs.TryTake()
	}
	if worker == nil {
		s.counters.leftPlainBytes.Add(int64(len(plain)))
		return record
	}
	defer worker.Release()
	if frame := worker.Compress(plain); len(frame) <= len(plain)-len(plain)/8 {
		record = layout.Record{Data: append(room[:0], frame...), PlainBytes: len(plain)}
	}
	return record
}

// SetCompression overrides the store's choice for this object. CompressNever keeps its small
// ranges cheap: one of a compressed object reads a whole extent.
func (w *Writer) SetCompression(when Compression) { w.compression = when }

// KeepZstd says that all that will be written is zstd frames, which the caller verifies to hold
// exactly the expected size before it commits. They are then stored as they are. It must come
// before the first write, and returns the most bytes of frames that the writer takes: zero if
// it declines, as it does an unknown or a large size.
func (w *Writer) KeepZstd() (maxFrameBytes int64) {
	maxFrameBytes = w.expected + w.expected/16 + layout.BlockBytes
	if w.err != nil || w.size > 0 || w.expected <= 0 || w.expected > maxZstdStreamBytes ||
		w.claim != nil && maxFrameBytes > w.claim.drive.maxObjectBytes() {
		return 0
	}
	w.zstd = true
	return maxFrameBytes
}

// FinishZstd is Finish for frames that may be cut short, and hold at least that many plain bytes.
func (w *Writer) FinishZstd(plainBytes int64) (*Object, error) {
	w.expected = plainBytes
	return w.Finish()
}

// plainSpans returns what is in the log as readers see it, and its size. For frames, all must be there.
func (w *Writer) plainSpans() (spans []layout.Span, size int64) {
	if !w.zstd {
		return w.spans, w.size - int64(len(w.pending))
	} else if w.expected == 0 || len(w.spans) == 0 {
		return nil, 0
	}
	stream := w.spans[0]
	stream.Length, stream.Zstd = w.expected, layout.ZstdStream{StoredBytes: int32(w.size), PlainBytes: int32(w.expected)}
	return []layout.Span{stream}, w.expected
}
