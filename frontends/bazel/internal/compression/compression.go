// Package compression owns zstd for transfers. Blobs are stored plain. An encoder is
// needed only for an instant, and a decoder's memory comes from the budget.
package compression

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"

	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/pagecache"
)

const (
	// MaxWindowBytes is what RFC 9659 lets a sender assume: enough for level 19.
	MaxWindowBytes = 8 << 20
	// FrameBytes of a blob become one frame. An encoder is then needed for an
	// instant, and a stalled download holds little.
	FrameBytes = 128 << 10

	// decoderBytes are the largest window, the megabyte that it slides by, and a block's tables.
	decoderBytes = MaxWindowBytes + 3<<19
	// A stream of up to shortBytes costs less memory than a decoder that waits for it.
	shortBytes  = 256 << 10
	maxEncoders = 16
)

// errMalformed reports a stream that is not zstd, or not within MaxWindowBytes.
var errMalformed = fmt.Errorf("%w blob: bad zstd data", failure.ErrInvalid)

var (
	encoder = must(zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithWindowSize(FrameBytes),
		zstd.WithZeroFrames(true), zstd.WithEncoderConcurrency(min(runtime.GOMAXPROCS(0), maxEncoders))))
	decoders = sync.Pool{New: func() any {
		return must(zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true), zstd.WithDecoderMaxWindow(MaxWindowBytes)))
	}}
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err) // The options are constants.
	}
	return value
}

// MaxFramesBytes returns the most that AppendFrames makes of that many bytes.
func MaxFramesBytes(plain int) int { return plain + 32*(plain/FrameBytes+1) }

// AppendFrames appends at least one frame.
func AppendFrames(dst, plain []byte) []byte {
	for ; len(plain) > FrameBytes; plain = plain[FrameBytes:] {
		dst = encoder.EncodeAll(plain[:FrameBytes], dst)
	}
	return encoder.EncodeAll(plain, dst)
}

// CompressBytes is the memory that Compress holds: a frame, which may be a little
// longer than FrameBytes, in a buffer whose size is a power of two.
const CompressBytes = 2 * FrameBytes

// Compress writes an object from an offset on, one frame to each Write.
func Compress(w io.Writer, object *pagecache.Object, offset int64) (total int64, err error) {
	f := &framer{frame: budget.Scratch.Get(CompressBytes), out: w}
	defer budget.Scratch.Put(f.frame)
	reader := object.NewReader(offset, object.Size()-offset)
	defer reader.Close()
	if offset == object.Size() {
		err = f.writeFrame(nil)
	} else {
		_, err = reader.WriteTo(f)
	}
	return f.total, err
}

type framer struct {
	frame *[]byte
	out   io.Writer
	total int64
}

func (f *framer) Write(p []byte) (done int, err error) {
	for done < len(p) && err == nil {
		n := min(len(p)-done, FrameBytes)
		err = f.writeFrame(p[done:][:n])
		done += n
	}
	return done, err
}

func (f *framer) writeFrame(plain []byte) error {
	n, err := f.out.Write(AppendFrames((*f.frame)[:0], plain))
	f.total += int64(n)
	return err
}

// Decompress calls read with the plain bytes of what a client is sending. Their size may
// be pagecache.UnknownSize. A decoder is tied to a client only if the budget has one to
// spare. Otherwise the stream waits in a spill buffer until it has all arrived.
func Decompress(ctx context.Context, memory *budget.Lease, client io.Reader, size int64, read func(plain io.Reader) error) error {
	if (size == pagecache.UnknownSize || size > shortBytes) && memory.TryAcquire(decoderBytes) {
		defer memory.Release(decoderBytes)
		return decode(client, read)
	}
	likely := client
	if size != pagecache.UnknownSize { // No encoder adds more, so what goes on is not worth keeping.
		likely = io.LimitReader(client, size+size/16+budget.SmallBytes)
	}
	spilled, err := memory.Spill(likely)
	if err != nil {
		return err
	}
	defer spilled.Close()
	return DecompressNow(ctx, memory, io.MultiReader(spilled.Reader(), client), read)
}

// DecompressNow is Decompress for a source that is not expected to wait for a client.
func DecompressNow(ctx context.Context, memory *budget.Lease, compressed io.Reader, read func(plain io.Reader) error) error {
	if err := memory.Acquire(ctx, decoderBytes); err != nil {
		return err
	}
	defer memory.Release(decoderBytes)
	return decode(compressed, read)
}

func decode(compressed io.Reader, read func(plain io.Reader) error) error {
	decoder := decoders.Get().(*zstd.Decoder)
	defer func() {
		_ = decoder.Reset(nil) // Lets go of the source.
		decoders.Put(decoder)
	}()
	// The wrapper also hides a bytes.Buffer, which would be decoded whole at once.
	source := &watchedReader{Reader: compressed}
	if err := decoder.Reset(source); err != nil {
		return err
	}
	return read(&plainReader{decoder, source})
}

type watchedReader struct {
	io.Reader
	failure error
}

func (r *watchedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		r.failure = err
	}
	return n, err
}

// A plainReader tells the source's errors from those of the data.
type plainReader struct {
	decoder *zstd.Decoder
	source  *watchedReader
}

func (r *plainReader) Read(p []byte) (int, error) {
	n, err := r.decoder.Read(p)
	switch {
	case r.source.failure != nil:
		return n, r.source.failure
	case err != nil && !errors.Is(err, io.EOF):
		return n, fmt.Errorf("%w: %w", errMalformed, err)
	}
	return n, err
}
