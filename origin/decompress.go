package origin

import (
	"context"
	"errors"
	"io"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sync/semaphore"

	"rackcache/origin/casblob"
	"rackcache/origin/internal/bucket"
)

const (
	// chunkBufferBytes hold one of bazel-remote's chunks of 1 MiB, both plain and as zstd at its worst.
	chunkBufferBytes = 2<<20 + 64<<10
	// A chunk that needs no more than a download's own buffer does not wait for one.
	smallChunkBytes = readBytes
	maxDecoders     = 4
)

var chunkDecoder = sync.OnceValue(func() *zstd.Decoder {
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(min(runtime.GOMAXPROCS(0), maxDecoders)), zstd.WithDecodeAllCapLimit(true))
	if err != nil {
		panic(err) // The options are constants.
	}
	return decoder
})

// A chunkPool bounds the RAM in which all downloads together decode. A buffer is held for one
// chunk at a time, so long downloads take turns with short ones.
type chunkPool struct {
	free    *semaphore.Weighted
	buffers sync.Pool
}

func newChunkPool(bytes int64) *chunkPool {
	return &chunkPool{semaphore.NewWeighted(max(bytes/chunkBufferBytes, 1)), sync.Pool{New: func() any { return new([chunkBufferBytes]byte) }}}
}

// decompress takes over the reply of a compressed blob, and returns one of its plain bytes.
func (u *upstream) decompress(ctx context.Context, path string, stored *bucket.Reply) (*bucket.Reply, error) {
	header, err := casblob.ReadHeader(stored, stored.Size)
	if errors.Is(err, casblob.ErrInvalid) {
		u.markDamaged(path, stored.Info)
	}
	if err != nil {
		_ = stored.Close()
		return nil, err
	}
	if !header.Compressed {
		return stored.Decoded(header.PlainBytes, io.NopCloser(stored)), nil
	}
	return stored.Decoded(header.PlainBytes, &chunkReader{ctx: ctx, from: u, path: path, stored: stored, header: header}), nil
}

// A chunkReader decodes a compressed blob. It gives exactly as many bytes as the header says, or an error.
type chunkReader struct {
	ctx    context.Context
	from   *upstream
	path   string
	stored *bucket.Reply
	header casblob.Header

	next   int64 // the number of the chunk after unread
	unread []byte
	buffer *[chunkBufferBytes]byte // holds unread, unless that is small
	err    error
}

// Read implements io.Reader.
func (r *chunkReader) Read(p []byte) (int, error) {
	if len(r.unread) == 0 && r.err == nil {
		r.unread, r.err = r.decodeNext()
	}
	n := copy(p, r.unread)
	if r.unread = r.unread[n:]; len(r.unread) == 0 {
		r.release()
	}
	return n, r.err
}

func (r *chunkReader) decodeNext() ([]byte, error) {
	h, pool := &r.header, r.from.flights.chunks
	if r.next == int64(len(h.Offsets))-1 {
		return nil, io.EOF
	}
	storedBytes, plainBytes := h.Offsets[r.next+1]-h.Offsets[r.next], min(h.ChunkBytes, h.PlainBytes-r.next*h.ChunkBytes)
	r.next++
	var room []byte
	switch {
	case storedBytes > chunkBufferBytes-plainBytes:
		return nil, r.damaged()
	case storedBytes+plainBytes <= smallChunkBytes:
		room = make([]byte, storedBytes+plainBytes)
	default:
		if err := pool.free.Acquire(r.ctx, 1); err != nil {
			return nil, err
		}
		r.buffer = pool.buffers.Get().(*[chunkBufferBytes]byte)
		room = r.buffer[:]
	}
	if _, err := io.ReadFull(r.stored, room[:storedBytes]); err != nil {
		return nil, err
	}
	plain, err := chunkDecoder().DecodeAll(room[:storedBytes], room[storedBytes:storedBytes])
	if err != nil || int64(len(plain)) != plainBytes {
		return nil, r.damaged()
	}
	return plain, nil
}

func (r *chunkReader) damaged() error {
	r.from.markDamaged(r.path, r.stored.Info)
	return errDamaged
}

func (r *chunkReader) release() {
	if pool := r.from.flights.chunks; r.buffer != nil {
		pool.buffers.Put(r.buffer)
		pool.free.Release(1)
	}
	r.buffer, r.unread = nil, nil
}

// Close implements io.Closer.
func (r *chunkReader) Close() error {
	r.release()
	r.err = io.ErrClosedPipe
	return nil
}
