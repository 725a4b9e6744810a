// Package compression owns zstd for transfers. Blobs are stored plain. Codec
// memory is fixed whatever the number of streams, and no slow client can keep a
// codec from the others.
package compression

import (
	"errors"
	"fmt"
	"io"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"

	"rackcache/pagecache"
)

const (
	// MaxWindowBytes is what RFC 9659 lets a sender assume: enough for level 19.
	MaxWindowBytes = 8 << 20
	// FrameBytes of a blob become one frame. An encoder is then needed for an
	// instant, and a stalled download holds little.
	FrameBytes = 128 << 10

	decoders = 6
	// pacedDecoders may be tied to a client. The others decode at full speed.
	pacedDecoders = 3
	maxEncoders   = 16
)

// ErrMalformed reports a stream that is not zstd, or not within MaxWindowBytes.
var ErrMalformed = errors.New("bad zstd data")

// A Codec is safe for concurrent use.
type Codec struct {
	store    *pagecache.Store
	encoder  *zstd.Encoder
	frames   sync.Pool
	decoders chan *zstd.Decoder
	paced    chan struct{}
}

// New returns a codec that spools to a store.
func New(store *pagecache.Store) *Codec {
	c := &Codec{store: store, decoders: make(chan *zstd.Decoder, decoders), paced: make(chan struct{}, pacedDecoders)}
	c.encoder = must(zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithWindowSize(FrameBytes),
		zstd.WithZeroFrames(true), zstd.WithEncoderConcurrency(min(runtime.GOMAXPROCS(0), maxEncoders))))
	c.frames.New = func() any { return new([]byte) }
	for range decoders {
		c.decoders <- must(zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true),
			zstd.WithDecoderMaxWindow(MaxWindowBytes)))
	}
	return c
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err) // The options are constants.
	}
	return value
}

// Compress writes an object from an offset on, one frame to each Write.
func (c *Codec) Compress(w io.Writer, object *pagecache.Object, offset int64) (total int64, err error) {
	frame := c.frames.Get().(*[]byte)
	defer c.frames.Put(frame)
	reader := object.NewReader(offset, object.Size()-offset)
	defer reader.Close()
	framer := framer{c.encoder, frame, w, &total}
	if offset == object.Size() {
		return total, framer.writeFrame(nil)
	}
	_, err = reader.WriteTo(framer)
	return total, err
}

type framer struct {
	encoder *zstd.Encoder
	frame   *[]byte
	out     io.Writer
	total   *int64
}

func (f framer) Write(p []byte) (done int, err error) {
	for done < len(p) && err == nil {
		n := min(len(p)-done, FrameBytes)
		err = f.writeFrame(p[done:][:n])
		done += n
	}
	return done, err
}

func (f framer) writeFrame(plain []byte) error {
	*f.frame = f.encoder.EncodeAll(plain, (*f.frame)[:0])
	n, err := f.out.Write(*f.frame)
	*f.total += int64(n)
	return err
}

// Decompress calls read with the plain bytes of what a client is sending. When
// its share of the decoders is taken, the stream waits in the store until it has
// all arrived.
func (c *Codec) Decompress(client io.Reader, read func(plain io.Reader) error) error {
	select {
	case c.paced <- struct{}{}:
		defer func() { <-c.paced }()
		return c.DecompressNow(client, read)
	default:
	}
	spool := c.store.NewWriter(pagecache.UnknownSize)
	defer spool.Close()
	if _, err := spool.ReadFrom(client); err != nil {
		return err
	}
	return spool.Reread(func(spooled io.Reader) error { return c.DecompressNow(spooled, read) })
}

// DecompressNow is Decompress for a source that never waits for a client.
func (c *Codec) DecompressNow(compressed io.Reader, read func(plain io.Reader) error) error {
	decoder := <-c.decoders
	defer func() {
		_ = decoder.Reset(nil) // Lets go of the source.
		c.decoders <- decoder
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
		return n, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return n, err
}
