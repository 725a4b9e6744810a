package pagecache

import (
	"io"
	"math"
	"slices"

	"rackcache/pagecache/internal/ramtier"
)

// A Reader streams a range of an object. It borrows one chunk at a time, and one
// more while it reads from the device. It must be closed before the object is.
type Reader struct {
	object *Object
	zstd   bool
	at     cursor // what follows the chunk
	chunk  Chunk
	ahead  chan viewed // nil unless what follows is being read
}

// A cursor is how far a reader has come. Its offset and what is left count plain bytes.
type cursor struct {
	offset, left int64
	// stored counts what was lent of the stored frames that begin at the offset.
	stored int64
	// owesFrame says that a zstd reader has lent nothing yet. Even an empty range has a frame.
	owesFrame bool
}

func (c cursor) advance(plainBytes int64) cursor {
	return cursor{offset: c.offset + plainBytes, left: c.left - plainBytes}
}

// advanceStored passes some of the frames at the offset, which have those lengths in all.
func (c cursor) advanceStored(lent []byte, storedBytes int, plainBytes int64) cursor {
	if c.stored += int64(len(lent)); c.stored == int64(storedBytes) {
		return c.advance(plainBytes)
	}
	return c
}

type viewed struct {
	chunk Chunk
	next  cursor
	err   error
}

// MaxChunkBytes is the most that is lent at a time.
const MaxChunkBytes = ramtier.MaxItemBytes

// NewReader returns a reader of a range. One outside the object fails to read.
func (o *Object) NewReader(offset, length int64) *Reader {
	return &Reader{object: o, at: cursor{offset: offset, left: length}}
}

// AppendTo appends a copy of the whole object to dst.
func (o *Object) AppendTo(dst []byte) ([]byte, error) {
	reader := Reader{object: o, at: cursor{left: o.size}}
	defer reader.Close()
	dst = slices.Grow(dst, int(o.size))
	for !reader.Done() {
		if err := reader.fill(); err != nil {
			return nil, err
		}
		dst, reader.chunk.Bytes = append(dst, reader.chunk.Bytes...), nil
	}
	return dst, nil
}

// Done reports whether Next has lent all there is.
func (r *Reader) Done() bool { return r.at.left == 0 && !r.at.owesFrame }

// Left returns how many plain bytes Next has yet to lend, in whichever form.
func (r *Reader) Left() int64 { return r.at.left }

func (o *Object) viewAt(at cursor, zstd bool, limit int64) (v viewed) {
	if zstd {
		v.chunk, v.next, v.err = o.viewZstd(at, limit)
		o.noteLoaded(&v.chunk)
		return v
	}
	if v.err = o.checkRange(at.offset, at.left); v.err == nil {
		v.chunk, v.err = o.View(at.offset, min(at.left, limit))
	}
	v.next = at.advance(int64(len(v.chunk.Bytes)))
	return v
}

// Next lends the start of the rest, or returns io.EOF. It is not to be mixed with Read or WriteTo.
func (r *Reader) Next() (Chunk, error) {
	if r.Done() {
		return Chunk{}, io.EOF
	}
	var v viewed
	if r.ahead != nil {
		v, r.ahead = <-r.ahead, nil
	} else {
		v = r.object.viewAt(r.at, r.zstd, math.MaxInt32)
	}
	// Without room in the RAM tier, reading ahead would take others' buffers.
	if r.at = v.next; v.chunk.loaded && v.chunk.pin.Bytes != nil && !r.Done() {
		r.ahead = make(chan viewed, 1)
		go func(object *Object, at cursor, zstd bool, ahead chan viewed) {
			ahead <- object.viewAt(at, zstd, math.MaxInt32)
		}(r.object, r.at, r.zstd, r.ahead)
	}
	return v.chunk, v.err
}

// NextSmall is Next for a caller who is short of memory. It lends at most limit bytes, which
// must be 64 or more, and holds nothing ahead.
func (r *Reader) NextSmall(limit int64) (Chunk, error) {
	if r.dropAhead(); r.Done() {
		return Chunk{}, io.EOF
	}
	v := r.object.viewAt(r.at, r.zstd, limit)
	r.at = v.next
	return v.chunk, v.err
}

func (r *Reader) dropAhead() {
	if r.ahead != nil {
		unread := <-r.ahead
		unread.chunk.Release()
		r.ahead = nil
	}
}

// fill makes the chunk non-empty, or returns io.EOF.
func (r *Reader) fill() (err error) {
	if len(r.chunk.Bytes) == 0 {
		r.chunk.Release()
		r.chunk, err = r.Next()
	}
	return err
}

// Read implements io.Reader.
func (r *Reader) Read(p []byte) (int, error) {
	if err := r.fill(); err != nil {
		return 0, err
	}
	n := copy(p, r.chunk.Bytes)
	r.chunk.Bytes = r.chunk.Bytes[n:]
	return n, nil
}

// WriteTo implements io.WriterTo, straight from the store's memory.
func (r *Reader) WriteTo(w io.Writer) (total int64, err error) {
	for !r.Done() || len(r.chunk.Bytes) > 0 {
		if err := r.fill(); err != nil {
			return total, err
		}
		n, err := r.chunk.WriteTo(w)
		if total += n; err != nil {
			return total, err
		}
	}
	return total, nil
}

// Close releases the reader's chunk, not the object. It always returns nil.
func (r *Reader) Close() error {
	r.chunk.Release()
	r.dropAhead()
	r.at = cursor{}
	return nil
}
