package pagecache

import (
	"rackcache/pagecache/internal/codec"
	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/ramtier"
)

// NewZstdReader returns a reader of the object from a plain offset to its end, as a zstd
// stream of at least one frame. What is stored compressed is lent as it is. Frames for the
// rest are made once, and stay in the RAM tier.
func (o *Object) NewZstdReader(offset int64) *Reader {
	return &Reader{object: o, zstd: true, at: cursor{offset: offset, left: o.size - offset, owesFrame: true}}
}

// viewZstd lends at most limit bytes of frames, and returns the cursor after them.
func (o *Object) viewZstd(at cursor, limit int64) (Chunk, cursor, error) {
	if err := o.checkRange(at.offset, at.left); err != nil {
		return Chunk{}, at, err
	}
	if at.left == 0 {
		return Chunk{Bytes: codec.AppendRawFrame(nil, nil)}, at.advance(0), nil
	}
	if o.spans == nil {
		if o.entry.CompressedBytes == 0 || at.offset > 0 {
			return o.makeFrame(at, o.drive.derivedID(o.entry.Position, ramtier.ZstdRecord, at.offset, o.size), limit)
		}
		frames := o.value[at.stored:min(at.stored+limit, int64(len(o.value)))]
		return Chunk{Bytes: frames}, at.advanceStored(frames, o.entry.CompressedBytes, o.size), nil
	}

	d, span := o.drive, o.spanAt(at.offset, at.left)
	if span.IsWholeZstdStream() {
		frames := span.Frames()
		frames.Offset, frames.Length = at.stored, min(limit, frames.Length-at.stored)
		chunk, err := d.viewSpan(frames)
		return chunk, at.advanceStored(chunk.Bytes, int(span.Zstd.StoredBytes), span.Length), err
	} else if span.IsZstd() {
		_, end := streamPiece(span)
		return o.makeFrame(at, d.derivedID(layout.Position(span.Stream), ramtier.ZstdStream, span.Offset, min(end, span.Offset+span.Length)), limit)
	}
	var unframed ramtier.ID
	next := at
	chunk, err := d.withExtent(span, func(e index.Entry, start, end int64) (chunk Chunk, err error) {
		if e.CompressedBytes == 0 || end-start < e.Size {
			unframed = d.derivedID(e.Position, ramtier.ZstdRecord, start, end)
			return Chunk{}, nil
		}
		chunk, err = d.readExtent(e, int(at.stored), min(int(at.stored+limit), e.CompressedBytes))
		next = at.advanceStored(chunk.Bytes, e.CompressedBytes, e.Size)
		return chunk, err
	})
	if unframed.End > 0 {
		return o.makeFrame(at, unframed, limit)
	}
	return chunk, next, err
}

// makeFrame lends one frame of the plain bytes that id stands for. When memory is short,
// or the limit is low, it is a raw frame of only the first of them.
func (o *Object) makeFrame(at cursor, id ramtier.ID, limit int64) (Chunk, cursor, error) {
	s, length := o.drive.store, int64(id.End-id.Start)
	fits := length+codec.RawFrameOverhead <= limit
	if !fits {
		length = min(limit-codec.RawFrameOverhead, layout.BlockBytes)
	} else if pin, cached := s.tier.Get(id); cached {
		return Chunk{Bytes: pin.Bytes, pin: pin}, at.advance(length), nil
	}
	plain, err := o.View(at.offset, length)
	if err != nil {
		return Chunk{}, at, err
	}
	defer plain.Release()
	if fits && int64(len(plain.Bytes)) == length {
		worker := s.codecs.Take()
		pin, lent := s.tier.Get(id) // Another reader may have been just ahead.
		if !lent {
			pin, lent = s.tier.Add(id, worker.Frame(plain.Bytes))
		}
		if worker.Release(); lent {
			return Chunk{Bytes: pin.Bytes, pin: pin, loaded: true}, at.advance(length), nil
		}
	}
	first := plain.Bytes[:min(len(plain.Bytes), layout.BlockBytes)]
	buffer := s.buffers.Get(len(first) + codec.RawFrameOverhead)
	return Chunk{Bytes: codec.AppendRawFrame(buffer.Bytes[:0], first), buffer: buffer}, at.advance(int64(len(first))), nil
}
