package pagecache

import (
	"errors"
	"fmt"
	"io"
	"time"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/buffers"
	"rackcache/pagecache/internal/codec"
	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
	"rackcache/pagecache/internal/ramtier"
)

// spareBuffers is how many compressed extents of a drive can be read at once while the
// store's large buffers are out. Such an extent cannot be read in small pieces.
const spareBuffers = 4

func (d *drive) derivedID(position layout.Position, form ramtier.Form, start, end int64) ramtier.ID {
	return ramtier.ID{Drive: d.number, Position: position, Form: form, Start: uint32(start), End: uint32(end)}
}

// cachedRange lends a range of an item of the RAM tier.
func (d *drive) cachedRange(id ramtier.ID, start, end int64) (Chunk, bool) {
	pin, cached := d.store.tier.Get(id)
	if !cached {
		return Chunk{}, false
	}
	return Chunk{Bytes: pin.Bytes[start:end], pin: pin}, true
}

// lendDecompressed adds plain bytes to the RAM tier, and lends a range of them. If the tier
// has no room, it lends a copy of as much of the range as a buffer can be had for.
func (d *drive) lendDecompressed(id ramtier.ID, plain []byte, start, end int64) Chunk {
	if pin, added := d.store.tier.Add(id, plain); added {
		return Chunk{Bytes: pin.Bytes[start:end], pin: pin, loaded: true}
	}
	var buffer buffers.Buffer
	if end-start > buffers.SmallBytes {
		buffer, _ = d.store.buffers.TryLarge()
	}
	if buffer.Bytes == nil {
		buffer = d.store.buffers.Get(buffers.SmallBytes)
	}
	return Chunk{Bytes: buffer.Bytes[:copy(buffer.Bytes, plain[start:end])], buffer: buffer, loaded: true}
}

// readDecompressed lends a range of the plain bytes of a compressed record. Its frames are
// read if they are not given.
func (d *drive) readDecompressed(e index.Entry, frames []byte, start, end int64) (Chunk, error) {
	id := d.derivedID(e.Position, ramtier.PlainRecord, 0, e.Size)
	if chunk, cached := d.cachedRange(id, start, end); cached {
		return chunk, nil
	}
	if frames == nil {
		record, release, err := d.borrowRecord(e)
		if err != nil {
			return Chunk{}, err
		}
		defer release()
		frames = record[e.HeaderBytes:]
	}
	worker := d.store.codecs.Take()
	defer worker.Release()
	if chunk, cached := d.cachedRange(id, start, end); cached { // Another reader was just ahead.
		return chunk, nil
	}
	plain, err := worker.Decompress(frames, int(e.Size))
	if err != nil {
		return Chunk{}, err
	}
	return d.lendDecompressed(id, plain, start, end), nil
}

// borrowRecord returns a whole record for an instant. It adds nothing to the RAM tier,
// which is for the form that clients ask for.
func (d *drive) borrowRecord(e index.Entry) (record []byte, release func(), err error) {
	if chunk, cached := d.cached(e, allBlocks(e)); cached {
		return chunk.Bytes, chunk.Release, nil
	}
	buffer, pooled := d.store.buffers.TryLarge()
	if release = buffer.Release; !pooled {
		var spare []byte
		select {
		case spare = <-d.spares:
		case <-d.device.Stalled():
			return nil, nil, pagelog.ErrDeviceDown
		}
		if spare == nil {
			spare = blockdev.NewBuffer(buffers.LargeBytes)
		}
		buffer.Bytes, release = spare, func() { d.spares <- spare }
	}
	record, err = d.readVerified(e, allBlocks(e), buffer.Bytes, release)
	return record, release, err
}

// streamPiece returns the bounds of the piece of a zstd stream in which a span starts.
func streamPiece(span layout.Span) (start, end int64) {
	start = span.Offset / codec.PieceBytes * codec.PieceBytes
	return start, min(start+codec.PieceBytes, int64(span.Zstd.PlainBytes))
}

// viewStream lends the start of a span of a zstd stream, as plain bytes.
func (d *drive) viewStream(span layout.Span) (Chunk, error) {
	start, end := streamPiece(span)
	id := d.derivedID(layout.Position(span.Stream), ramtier.PlainStream, start, end)
	from, to := span.Offset-start, min(span.Offset+span.Length, end)-start
	var decoder *codec.StreamDecoder
	for arrived := time.Now(); ; decoder = d.streams.Acquire(codec.Place{Stream: span.Stream, Offset: start}, arrived) {
		chunk, cached := d.cachedRange(id, from, to)
		if decoder != nil {
			defer decoder.Release()
		}
		if cached {
			return chunk, nil
		} else if decoder != nil {
			return d.decodeUpTo(decoder, span, func(piece []byte) Chunk { return d.lendDecompressed(id, piece, from, to) })
		}
	}
}

// decodeUpTo decodes a stream through the piece in which the span starts, and lends from that.
func (d *drive) decodeUpTo(decoder *codec.StreamDecoder, span layout.Span, lend func(piece []byte) Chunk) (chunk Chunk, err error) {
	frames := &spanReader{drive: d, span: span.Frames()}
	defer frames.chunk.Release()
	offset, plainBytes := decoder.Resume(frames.from), int64(span.Zstd.PlainBytes)
	wanted, last := streamPiece(span)
	// A reader that had to start over is likely to lose the decoder again. Going as far
	// again, into the RAM tier, keeps the sum of its work in proportion to the stream.
	if decoder.Contended() {
		last = min(last+wanted-offset, plainBytes)
	}
	for ; offset < last; offset += codec.PieceBytes {
		piece, err := decoder.Next(plainBytes)
		switch {
		case err != nil && offset > wanted:
			return chunk, nil
		case err != nil && frames.failure != nil:
			return Chunk{}, frames.failure
		case err != nil:
			return Chunk{}, d.forgetStream(span.Stream, fmt.Errorf("%w zstd stream: %w", layout.ErrCorrupt, err))
		case offset == wanted:
			chunk = lend(piece)
		case offset > wanted:
			pin, _ := d.store.tier.Add(d.derivedID(layout.Position(span.Stream), ramtier.PlainStream, offset, offset+int64(len(piece))), piece)
			pin.Release()
		}
	}
	return chunk, nil
}

// forgetStream makes misses of the objects of a stream that cannot be decoded.
func (d *drive) forgetStream(stream layout.Stamp, damage error) error {
	if entry, found := d.index.Peek(layout.ExtentFingerprint(stream, 0), nil); found {
		_ = d.readFailed(layout.AppendExtentKey(nil, stream, 0), entry, damage) // It only says to look again.
	}
	return errors.Join(ErrLost, damage)
}

// A spanReader reads a span whose stream its caller has pinned.
type spanReader struct {
	drive   *drive
	span    layout.Span // what follows the chunk
	chunk   Chunk
	failure error
}

func (r *spanReader) from(offset int64) io.Reader {
	r.span.Offset, r.span.Length = r.span.Offset+offset, r.span.Length-offset
	return r
}

func (r *spanReader) Read(p []byte) (int, error) {
	if len(r.chunk.Bytes) == 0 {
		if r.chunk.Release(); r.span.Length == 0 {
			return 0, io.EOF
		}
		if r.chunk, r.failure = r.drive.viewSpan(r.span); r.failure != nil {
			return 0, r.failure
		}
		r.from(int64(len(r.chunk.Bytes)))
	}
	n := copy(p, r.chunk.Bytes)
	r.chunk.Bytes = r.chunk.Bytes[n:]
	return n, nil
}
