// Package codec owns the store's use of zstd: what is worth compressing, when a core is
// free for it, and the bounded sets of encoders and decoders that do the work.
package codec

import (
	"encoding/binary"
	"fmt"
	"sync/atomic"

	"github.com/klauspost/compress/zstd"

	"rackcache/pagecache/internal/layout"
)

const (
	// MaxWindowBytes is what RFC 9659 lets a sender assume: enough for level 19.
	MaxWindowBytes = 8 << 20
	// WorkerBytes is about the heap that a Worker takes once it has done both kinds of work.
	WorkerBytes = 4 << 20

	scratchBytes = 512 << 10
)

// A Pool lends the workers that compress or decompress one record at a time. They never
// wait for a device or a client, so nobody waits long for one.
type Pool struct {
	workers chan *Worker
	// Compressed and Decompressed count the plain bytes of all work, that on streams too.
	Compressed, Decompressed atomic.Int64
}

// NewPool returns a pool of that many workers, which take no memory until they are used.
func NewPool(workers int) *Pool {
	p := &Pool{workers: make(chan *Worker, workers)}
	for range workers {
		p.workers <- &Worker{pool: p}
	}
	return p
}

// Take waits for a worker.
func (p *Pool) Take() *Worker { return <-p.workers }

// TryTake returns nil if all workers are busy.
func (p *Pool) TryTake() *Worker {
	select {
	case w := <-p.workers:
		return w
	default:
		return nil
	}
}

// A Worker handles up to an extent of plain bytes. What it returns is valid until its next use.
type Worker struct {
	pool    *Pool
	encoder *zstd.Encoder
	decoder *zstd.Decoder
	scratch []byte
}

// Release returns the worker to its pool.
func (w *Worker) Release() { w.pool.workers <- w }

func (w *Worker) room() []byte {
	if w.scratch == nil {
		w.scratch = make([]byte, 0, scratchBytes)
	}
	return w.scratch
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err) // The options are constants.
	}
	return value
}

// Compress returns one frame. It has no checksum, since the record has its own.
func (w *Worker) Compress(plain []byte) []byte {
	if w.encoder == nil {
		w.encoder = must(zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
			zstd.WithWindowSize(scratchBytes), zstd.WithEncoderCRC(false), zstd.WithAllLitEntropyCompression(true), zstd.WithLowerEncoderMem(true)))
	}
	w.pool.Compressed.Add(int64(len(plain)))
	return w.encoder.EncodeAll(plain, w.room())
}

// Frame is Compress that does no work on what is unlikely to shrink.
func (w *Worker) Frame(plain []byte) []byte {
	if MayShrink(plain) {
		return w.Compress(plain)
	}
	return AppendRawFrame(w.room(), plain)
}

// Decompress returns the plain bytes of frames, which must be exactly that many.
func (w *Worker) Decompress(frames []byte, plainBytes int) ([]byte, error) {
	if w.decoder == nil {
		w.decoder = must(zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(MaxWindowBytes), zstd.WithDecodeAllCapLimit(true)))
	}
	w.pool.Decompressed.Add(int64(plainBytes))
	plain, err := w.decoder.DecodeAll(frames, w.room())
	if err == nil && len(plain) != plainBytes {
		err = fmt.Errorf("they hold %d bytes, not %d", len(plain), plainBytes)
	}
	if err != nil {
		return nil, fmt.Errorf("%w zstd frames: %w", layout.ErrCorrupt, err)
	}
	return plain, nil
}

// RawFrameOverhead is the most that AppendRawFrame adds to an extent.
const RawFrameOverhead = 32

// AppendRawFrame appends a frame that holds the bytes as they are (RFC 8878, 3.1.1).
func AppendRawFrame(dst, plain []byte) []byte {
	const (
		magic = 0xfd2fb528
		// A single segment, whose size follows in four bytes.
		descriptor    = 0b1010_0000
		maxBlockBytes = 128 << 10
	)
	dst = append(binary.LittleEndian.AppendUint32(dst, magic), descriptor)
	dst = binary.LittleEndian.AppendUint32(dst, uint32(len(plain)))
	for last := false; !last; {
		n := min(len(plain), maxBlockBytes)
		header := n << 3
		if last = n == len(plain); last {
			header |= 1
		}
		dst = append(append(dst, byte(header), byte(header>>8), byte(header>>16)), plain[:n]...)
		plain = plain[n:]
	}
	return dst
}

const (
	// minBytes is the least that is worth a frame.
	minBytes = 512
	// A sample is runs of runBytes, spread over the data: one for each bytesPerRun, within these bounds.
	runBytes, bytesPerRun = 16, 2 << 10
	minRuns, maxRuns      = 16, 64
)

// MayShrink judges data by a sample of at most 1 KiB. In what is compressed or encrypted
// already, two bytes are equal one time in 256. It says yes from twice that on.
func MayShrink(data []byte) bool {
	if len(data) < minBytes {
		return false
	}
	runs := min(max(len(data)/bytesPerRun, minRuns), maxRuns)
	var seen [256]uint16
	equalPairs, stride := 0, len(data)/runs
	for run := range runs {
		// Each run ends its stride, so that an archive's header does not speak for it.
		for _, b := range data[(run+1)*stride-runBytes:][:runBytes] {
			equalPairs += int(seen[b])
			seen[b]++
		}
	}
	n := runs * runBytes
	return equalPairs*256 >= n*(n-1)
}
