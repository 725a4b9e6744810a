package pagecache

import (
	"io"
	"slices"
)

// A Reader streams a range of an object. It borrows one chunk at a time, and
// must be closed before the object is.
type Reader struct {
	object       *Object
	offset, left int64 // of what follows the chunk
	chunk        Chunk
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

// fill makes the chunk non-empty, or returns io.EOF.
func (r *Reader) fill() (err error) {
	if len(r.chunk.Bytes) > 0 {
		return nil
	}
	r.chunk.Release()
	if r.left == 0 {
		return io.EOF
	}
	r.chunk, err = r.object.View(r.offset, r.left)
	r.offset += int64(len(r.chunk.Bytes))
	r.left -= int64(len(r.chunk.Bytes))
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
	r.left = 0
	return nil
}
