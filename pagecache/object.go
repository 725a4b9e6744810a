package pagecache

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
)

// An Object is one version of a value, open for reading. It stays readable when
// its key is replaced, deleted or evicted. All methods but Close are safe for
// concurrent use.
type Object struct {
	drive *drive
	size  int64
	stamp layout.Stamp
	meta  []byte
	cold  atomic.Bool

	// A small object is one record.
	entry  index.Entry
	record Chunk
	value  []byte // as it is stored

	// Any other is spans, which are pinned.
	spans []layout.Span
	ends  []int64 // where each span ends in the object
	owner *Owner
}

// Get opens an object, which counts as a use. Its error is always ErrNotFound,
// and ErrUnavailable too if the device failed the read.
func (s *Store) Get(key Key) (*Object, error) { return s.open(key, asUse) }

// Peek is Get that does not count as a use.
func (s *Store) Peek(key Key) (*Object, error) { return s.open(key, asGlance) }

func (s *Store) open(key Key, why intent) (*Object, error) {
	var scratch [usualKeyBytes]byte
	encoded := key.encode(scratch[:])
	fingerprint := s.hasher.Fingerprint(encoded)
	for {
		var spans []layout.Span
		d, entry := s.resolve(fingerprint, why|toRead, &spans)
		if d == nil {
			return nil, ErrNotFound
		}
		want := blocks{}
		if entry.Kind == layout.KindValue {
			want = allBlocks(entry)
		}
		chunk, err := d.readBlocks(entry, want)
		if err != nil {
			if err = d.readFailed(encoded, entry, err); !errors.Is(err, errMoved) {
				return nil, fmt.Errorf("%w: %w", ErrNotFound, err)
			}
			continue
		}
		record := layout.ParseRecord(chunk.Bytes)
		if !bytes.Equal(record.Key, encoded) { // Two keys with one fingerprint.
			chunk.Release()
			return nil, ErrNotFound
		}
		if why == asUse {
			s.reads.Note(fingerprint)
		}
		object := &Object{drive: d, size: entry.Size, stamp: record.Stamp}
		if chunk.loaded {
			object.cold.Store(true)
		}
		if entry.Kind == layout.KindValue {
			object.entry, object.record, object.meta, object.value = entry, chunk, record.Meta, record.Data
			return object, nil
		}
		object.meta = bytes.Clone(record.Meta)
		if owner, known := layout.DecodeOwner(record.Owner); known {
			object.owner = &owner
		}
		chunk.Release()
		object.pin(spans)
		return object, nil
	}
}

func (o *Object) pin(spans []layout.Span) {
	o.drive.store.pins.pin(spans...)
	o.spans, o.ends = spans, make([]int64, len(spans))
	end := int64(0)
	for i, span := range spans {
		end += span.Length
		o.ends[i] = end
	}
}

// Size returns the object's length in bytes.
func (o *Object) Size() int64 { return o.size }

// Meta returns the metadata. It is valid until Close, and must not be changed.
func (o *Object) Meta() []byte { return o.meta }

// Owner returns who stored the object, and false if that was not said.
func (o *Object) Owner() (Owner, bool) {
	if o.record.Bytes != nil {
		return layout.DecodeOwner(layout.ParseRecord(o.record.Bytes).Owner)
	}
	return *cmp.Or(o.owner, &Owner{}), o.owner != nil
}

// Created returns when the object was committed. No two objects share a time.
func (o *Object) Created() time.Time {
	if o.drive == nil {
		return time.Unix(0, 0)
	}
	return o.drive.store.stamps.Time(o.stamp)
}

// Cold reports whether anything that was read of the object so far came from the
// log instead of the RAM tier.
func (o *Object) Cold() bool { return o.cold.Load() }

func (o *Object) checkRange(offset, length int64) error {
	if offset < 0 || length < 0 || length > o.size-offset {
		return fmt.Errorf("%d bytes at offset %d lie outside an object of %d", length, offset, o.size)
	}
	return nil
}

// spanAt returns as much of a range, from its start, as lies in one span.
func (o *Object) spanAt(offset, length int64) layout.Span {
	i, _ := slices.BinarySearch(o.ends, offset+1)
	span, left := o.spans[i], o.ends[i]-offset
	span.Offset, span.Length = span.Offset+span.Length-left, min(left, length)
	return span
}

// View lends the start of a range, verified: at least one byte unless the range
// is empty, and at most an extent. Release the chunk before closing the object.
func (o *Object) View(offset, length int64) (chunk Chunk, err error) {
	if err := o.checkRange(offset, length); err != nil || length == 0 {
		return Chunk{}, err
	}
	switch {
	case o.spans != nil:
		chunk, err = o.drive.viewSpan(o.spanAt(offset, length))
	case o.entry.CompressedBytes == 0:
		return Chunk{Bytes: o.value[offset:][:length]}, nil
	default:
		if chunk, err = o.drive.readDecompressed(o.entry, o.value, offset, offset+length); err != nil {
			_ = o.drive.readFailed(layout.ParseRecord(o.record.Bytes).Key, o.entry, err) // It only says to look again.
			err = fmt.Errorf("%w: %w", ErrLost, err)
		}
	}
	o.noteLoaded(&chunk)
	return chunk, err
}

func (o *Object) noteLoaded(chunk *Chunk) {
	if chunk.loaded {
		o.cold.Store(true)
	}
}

// viewSpan lends the start of a span, as plain bytes.
func (d *drive) viewSpan(span layout.Span) (Chunk, error) {
	if span.IsZstd() {
		return d.viewStream(span)
	}
	return d.withExtent(span, func(e index.Entry, start, end int64) (Chunk, error) {
		if e.CompressedBytes > 0 {
			return d.readDecompressed(e, nil, start, end)
		}
		return d.readExtent(e, int(start), int(end))
	})
}

// withExtent calls read for the extent in which a span starts, with the span's part of it,
// and again if reclaim has moved it meanwhile.
func (d *drive) withExtent(span layout.Span, read func(e index.Entry, start, end int64) (Chunk, error)) (Chunk, error) {
	extentBytes := int64(span.ExtentBytes)
	ordinal, start := uint32(span.Offset/extentBytes), span.Offset%extentBytes
	for {
		entry, found := d.index.Peek(layout.ExtentFingerprint(span.Stream, ordinal), nil)
		if !found || start >= entry.Size {
			return Chunk{}, fmt.Errorf("%w: its extent %d is gone", ErrLost, ordinal)
		}
		chunk, err := read(entry, start, min(start+span.Length, entry.Size))
		if err == nil {
			return chunk, nil
		}
		if err = d.readFailed(layout.AppendExtentKey(nil, span.Stream, ordinal), entry, err); !errors.Is(err, errMoved) {
			return Chunk{}, fmt.Errorf("%w: %w", ErrLost, err)
		}
	}
}

// Close releases the object. It may be called again, and always returns nil.
func (o *Object) Close() error {
	o.record.Release()
	if o.spans != nil {
		o.drive.store.pins.unpin(o.spans...)
	}
	*o = Object{}
	return nil
}
