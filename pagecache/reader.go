package pagecache

import (
	"io"
	"slices"
)

// A Reader streams a range of an object. It borrows one chunk at a time, and one
// more while it reads from the device. It must be closed before the object is.
type Reader struct {
	object       *Object
	offset, left int64 // of what follows the chunk
	chunk        Chunk
	ahead        chan viewed // nil unless what follows is being read
}

type viewed struct {
	chunk Chunk
	err   error
}

// NewReader returns a reader of a range. One outside the object fails to read.
func (o *Object) NewReader(offset, length int64) *Reader {
	return &Reader{object: o, offset: offset, left: length}
}

// AppendTo appends a copy of the whole object to dst.
func (o *Object) AppendTo(dst []byte) ([]byte, error) {
	reader := Reader{object: o, left: o.size}
	defer reader.Close()
	dst = slices.Grow(dst, int(o.size))
	for reader.left > 0 {
		if err := reader.fill(); err != nil {
			return nil, err
		}
		dst, reader.chunk.Bytes = append(dst, reader.chunk.Bytes...), nil
	}
	return dst, nil
}

// Next lends what View would of the rest of the range, or returns io.EOF. It is
// not to be mixed with Read or WriteTo.
func (r *Reader) Next() (Chunk, error) {
	if r.left == 0 {
		return Chunk{}, io.EOF
	}
	var next viewed
	if r.ahead != nil {
		next, r.ahead = <-r.ahead, nil
	} else {
		next.chunk, next.err = r.object.View(r.offset, r.left)
	}
	r.offset += int64(len(next.chunk.Bytes))
	r.left -= int64(len(next.chunk.Bytes))
	// Without room in the RAM tier, reading ahead would take others' buffers.
	if next.chunk.loaded && next.chunk.pin.Bytes != nil && r.left > 0 {
		r.ahead = make(chan viewed, 1)
		go func(object *Object, offset, left int64, ahead chan viewed) {
			chunk, err := object.View(offset, left)
			ahead <- viewed{chunk, err}
		}(r.object, r.offset, r.left, r.ahead)
	}
	return next.chunk, next.err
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
	for r.left != 0 || len(r.chunk.Bytes) > 0 {
		if err := r.fill(); err != nil {
			return total, err
		}
		n, err := w.Write(r.chunk.Bytes)
		r.chunk.Bytes = r.chunk.Bytes[n:]
		total += int64(n)
		if err != nil {
			return total, err
		}
	}
	return total, nil
}

// Close releases the reader's chunk, not the object. It always returns nil.
func (r *Reader) Close() error {
	r.chunk.Release()
	if r.ahead != nil {
		unread := <-r.ahead
		unread.chunk.Release()
	}
	r.left, r.ahead = 0, nil
	return nil
}
