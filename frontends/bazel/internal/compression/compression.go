// Package compression owns the decoding of what clients send as zstd, with memory from
// the budget. The store does all other work with zstd.
package compression

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"

	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/pagecache"
)

const (
	// MaxWindowBytes is what RFC 9659 lets a sender assume: enough for level 19.
	MaxWindowBytes = 8 << 20

	// decoderBytes are the largest window, the megabyte that it slides by, and a block's tables.
	decoderBytes = MaxWindowBytes + 3<<19
	// A stream of up to shortBytes costs less memory than a decoder that waits for it.
	shortBytes = 256 << 10
)

// errMalformed reports a stream that is not zstd, or not within MaxWindowBytes.
var errMalformed = fmt.Errorf("%w blob: bad zstd data", failure.ErrInvalid)

var errWideWindow = fmt.Errorf("%w: %w; the limit is %d MiB, so use level 19 or lower, without --long", errMalformed, zstd.ErrWindowSizeExceeded, MaxWindowBytes>>20)

var decoders = sync.Pool{New: func() any {
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true), zstd.WithDecoderMaxWindow(MaxWindowBytes))
	if err != nil {
		panic(err) // The options are constants.
	}
	return decoder
}}

// A Stream is the plain bytes of a client's frames.
type Stream struct {
	decoder *zstd.Decoder
	source  io.Reader
	// failure is an error of the source, or of a writer, and so none of the data.
	failure error
	// Frames, if it is set before the first read, gets a copy of each byte that is decoded.
	Frames io.Writer
}

// Decompress calls read with the plain bytes of what a client is sending. Their size may
// be pagecache.UnknownSize. A decoder is tied to a client only if the budget has one to
// spare. Otherwise the stream waits in a spill buffer until it has all arrived.
func Decompress(ctx context.Context, memory *budget.Lease, client io.Reader, size int64, read func(*Stream) error) error {
	if (size == pagecache.UnknownSize || size > shortBytes) && memory.TryAcquire(decoderBytes) {
		defer memory.Release(decoderBytes)
		return decode(client, read)
	}
	client, err := checkFirstFrame(client, size)
	if err != nil {
		return err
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

// checkFirstFrame refuses a stream by its first header, and otherwise returns all of it.
func checkFirstFrame(client io.Reader, size int64) (io.Reader, error) {
	var start bytes.Buffer
	if _, err := io.CopyN(&start, client, zstd.HeaderMaxSize); err != nil && err != io.EOF { //nolint:errorlint // Only a bare io.EOF is a proper end.
		return nil, err
	}
	var header zstd.Header
	err := header.Decode(start.Bytes())
	switch {
	case err != nil && !errors.Is(err, io.ErrUnexpectedEOF):
		return nil, fmt.Errorf("%w: %w", errMalformed, err)
	case header.WindowSize > MaxWindowBytes || header.SingleSegment && header.FrameContentSize > MaxWindowBytes:
		return nil, errWideWindow
	case size != pagecache.UnknownSize && header.FrameContentSize > uint64(size):
		return nil, fmt.Errorf("%w blob: it is longer than the %d bytes that its digest or header says", failure.ErrInvalid, size)
	}
	return io.MultiReader(&start, client), nil
}

// DecompressNow is Decompress for a source that is not expected to wait for a client.
func DecompressNow(ctx context.Context, memory *budget.Lease, compressed io.Reader, read func(*Stream) error) error {
	if err := memory.Acquire(ctx, decoderBytes); err != nil {
		return err
	}
	defer memory.Release(decoderBytes)
	return decode(compressed, read)
}

func decode(compressed io.Reader, read func(*Stream) error) error {
	decoder := decoders.Get().(*zstd.Decoder)
	defer func() {
		_ = decoder.Reset(nil) // Lets go of the source.
		decoders.Put(decoder)
	}()
	stream := &Stream{decoder: decoder, source: compressed}
	// The wrapper also hides a bytes.Buffer, which would be decoded whole at once.
	if err := decoder.Reset(frameReader{stream}); err != nil {
		return err
	}
	return read(stream)
}

type frameReader struct{ *Stream }

func (r frameReader) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	if r.Frames != nil && n > 0 {
		if _, refusal := r.Frames.Write(p[:n]); refusal != nil {
			n, err = 0, refusal
		}
	}
	if err != nil && !errors.Is(err, io.EOF) {
		r.failure = err
	}
	return n, err
}

func (s *Stream) explain(err error) error {
	switch {
	case s.failure != nil:
		return s.failure
	case errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded):
		return errWideWindow
	case err != nil && err != io.EOF: //nolint:errorlint // Only a bare io.EOF is a proper end.
		return fmt.Errorf("%w: %w", errMalformed, err)
	}
	return err
}

// Read implements io.Reader. A stream that ends inside a frame gives io.ErrUnexpectedEOF too.
func (s *Stream) Read(p []byte) (int, error) {
	n, err := s.decoder.Read(p)
	return n, s.explain(err)
}

// EachBlock calls use with the plain bytes, in the decoder's own memory.
func (s *Stream) EachBlock(use func(plain []byte) error) error {
	_, err := s.decoder.WriteTo(blockWriter{s, use})
	return s.explain(err)
}

type blockWriter struct {
	*Stream
	use func([]byte) error
}

func (w blockWriter) Write(p []byte) (int, error) {
	if err := w.use(p); err != nil {
		w.failure = err
		return 0, err
	}
	return len(p), nil
}
