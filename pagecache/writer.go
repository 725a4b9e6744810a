package pagecache

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"rackcache/pagecache/internal/buffers"
	"rackcache/pagecache/internal/layout"
)

// UnknownSize is the size to give NewWriter when there is no telling.
const UnknownSize = -1

var errWriterDone = errors.New("the writer is finished")

// A Writer builds one object from new bytes and from parts of others. Nothing
// is visible before Commit. It holds one extent's buffer and no lock, so it may
// be as slow as its client. After an error it fails every call. It is not safe
// for concurrent use, and must be closed.
type Writer struct {
	store       *Store
	ctx         context.Context
	expected    int64
	size        int64
	err         error
	compression Compression
	// zstd says that what is written is frames; see KeepZstd. They must make one stream.
	zstd bool
	// owner is encoded, and usually lies in ownerSpace.
	owner      []byte
	ownerSpace [48]byte

	// claim names the drive, once one is chosen, and pins the spans.
	claim *claim
	// preferred is the drive for an object of one record, or nil for any.
	preferred *drive
	spans     []layout.Span
	// growing says that the last span is a stream of ours with only full extents.
	growing bool
	buffer  buffers.Buffer
	pending []byte // in buffer; its capacity is the size of an extent
}

// NewWriter begins an object. The expected size chooses a buffer and a device, and
// fails early an object that is too large or has no room.
func (s *Store) NewWriter(expectedSize int64) *Writer {
	w := &Writer{store: s, ctx: context.Background(), expected: expectedSize, compression: s.options.Compression}
	if w.checkSize(expectedSize); w.err == nil && expectedSize > int64(s.inlineBytes()) {
		w.moveTo(s.chooseDrive(expectedSize))
	}
	return w
}

// SetGroup keeps the object on the same device as the latest others of a group. Use it
// before the first write, for parts that will be spliced: across devices, that is a copy.
func (w *Writer) SetGroup(group []byte) {
	if len(w.store.drives) > 1 && w.err == nil && w.size == 0 {
		w.prefer(w.store.groups.driveFor(w.store, group, max(w.expected, layout.MaxExtentBytes)))
	}
}

// PlaceBeside keeps the object on the device of another, if that is present. Use it before
// the first write, for objects that are of use only together: then one device's loss costs
// its share of such pairs, and not twice that.
func (w *Writer) PlaceBeside(other Key) {
	if len(w.store.drives) > 1 && w.err == nil && w.size == 0 {
		var spans []layout.Span
		d, _ := w.store.resolve(w.store.hasher.Fingerprint(other.encode(nil)), asGlance, &spans)
		w.prefer(d)
	}
}

func (w *Writer) prefer(d *drive) {
	if d != nil && d.takesUploads() && w.expected <= d.maxObjectBytes() {
		w.preferred = d
		w.moveTo(d)
	}
}

// drive returns where the object goes, and chooses that if it is still open.
func (w *Writer) drive() *drive {
	if w.claim == nil {
		w.moveTo(w.store.chooseDrive(max(w.expected, w.size)))
	}
	return w.claim.drive
}

// moveTo makes a drive the object's. What is in the log of another is copied.
func (w *Writer) moveTo(d *drive) {
	if w.claim != nil && w.claim.drive == d {
		return
	}
	var logged *Object
	if len(w.spans) > 0 {
		logged = w.logged()
		defer logged.Close()
	}
	w.claim.release()
	if w.claim, w.err = d.admit(max(w.expected, 0)); w.err != nil {
		w.claim = &claim{drive: d, revoked: true}
	}
	if logged == nil && len(w.pending) <= d.ExtentBytes() {
		w.pending = w.pending[:len(w.pending):min(cap(w.pending), d.ExtentBytes())]
		return
	}
	buffer, pending := w.buffer, w.pending
	defer buffer.Release()
	w.spans, w.size, w.buffer, w.pending, w.growing = nil, 0, buffers.Buffer{}, nil, false
	if logged != nil {
		w.copyFrom(logged, 0, logged.size)
	}
	_, _ = w.Write(pending) // The error stays in w.err.
}

func (w *Writer) copyFrom(from *Object, offset, length int64) {
	reader := from.NewReader(offset, length)
	defer reader.Close()
	if _, err := reader.WriteTo(w); w.err == nil {
		w.err = err
	}
}

// SetOwner says who stores what is written from now on, and the object once it is committed.
func (w *Writer) SetOwner(owner *Owner) { w.owner = layout.EncodeOwner(w.ownerSpace[:], owner) }

// SetContext makes the writer stop waiting for room once ctx ends, and fail with
// its error. An upload that is resumed by another request sets that one's.
func (w *Writer) SetContext(ctx context.Context) { w.ctx = ctx }

// Err returns why the writer fails every call, or nil. Ask before a client sends
// its body: an object that is too large, or has no room, is refused from the start.
func (w *Writer) Err() error { return w.err }

func (w *Writer) checkSize(size int64) {
	if limit := w.store.MaxObjectBytes(); size > limit && w.err == nil {
		w.err = fmt.Errorf("%w: the limit for an object is %d bytes, half the largest device", ErrTooLarge, limit)
	}
}

// Size returns the bytes written and spliced so far.
func (w *Writer) Size() int64 { return w.size }

// Write implements io.Writer.
func (w *Writer) Write(p []byte) (written int, err error) {
	for written < len(p) && w.err == nil {
		n := copy(w.room(), p[written:])
		w.advance(n)
		written += n
	}
	return written, w.err
}

// ReadFrom implements io.ReaderFrom, and saves the copy that Write makes. An
// error of the reader leaves the writer usable.
func (w *Writer) ReadFrom(r io.Reader) (total int64, err error) {
	for w.err == nil && err == nil {
		var n int
		n, err = r.Read(w.room())
		w.advance(n)
		total += int64(n)
	}
	if w.err != nil || errors.Is(err, io.EOF) {
		return total, w.err
	}
	return total, err
}

// room returns the unfilled part of the next extent. Without a large buffer the
// upload goes on in small extents, and asks again after each.
func (w *Writer) room() []byte {
	if len(w.pending) == 0 && len(w.buffer.Bytes) < buffers.LargeBytes && (!w.zstd || w.pending == nil) {
		small := w.expected >= w.size && w.expected-w.size < layout.BlockBytes
		if !small {
			if large, ok := w.store.buffers.TryLarge(); ok {
				w.use(large, w.extentBytes())
			}
		}
		if w.pending == nil {
			w.use(w.store.buffers.Get(layout.BlockBytes), layout.BlockBytes)
		}
	}
	return w.pending[len(w.pending):cap(w.pending)]
}

// extentBytes is a full extent of the object's drive, or of the largest while that is open.
func (w *Writer) extentBytes() (size int) {
	if w.claim != nil {
		return w.claim.drive.ExtentBytes()
	}
	for _, d := range w.store.drives {
		size = max(size, d.ExtentBytes())
	}
	return size
}

func (w *Writer) use(buffer buffers.Buffer, extentBytes int) {
	w.buffer.Release()
	w.buffer, w.pending, w.growing = buffer, buffer.Bytes[:0:extentBytes], false
}

func (w *Writer) advance(n int) {
	w.pending = w.pending[:len(w.pending)+n]
	w.size += int64(n)
	w.checkSize(w.size)
	if len(w.pending) == cap(w.pending) {
		w.flushExtent()
	}
}

// fit chooses the drive, or a larger one for an object that has outgrown its own.
func (w *Writer) fit(size int64) {
	if w.err == nil && size > w.drive().maxObjectBytes() && w.err == nil {
		w.moveTo(w.store.chooseDrive(size))
	}
}

func (w *Writer) flushExtent() {
	if len(w.pending) > 0 {
		w.fit(w.size)
	}
	if len(w.pending) == 0 || w.err != nil {
		return
	}
	record := layout.Record{Data: w.pending}
	if !w.zstd {
		record = w.store.compress(w.pending, w.pending, w.compression)
	}
	w.appendExtent(record)
}

// appendExtent takes what is pending, in the form of the given record's data.
func (w *Writer) appendExtent(record layout.Record) {
	size := cmp.Or(record.PlainBytes, len(record.Data))
	if !w.growing {
		w.addSpan(layout.Span{Stream: w.store.stamps.Next(), ExtentBytes: int32(max(cap(w.pending), size))})
	}
	if w.err == nil {
		w.err = w.claim.grow(int64(len(record.Data)), int64(size-len(record.Data)))
	}
	if w.err != nil {
		return
	}
	stream := &w.spans[len(w.spans)-1]
	var scratch [layout.ExtentKeyBytes]byte
	record.Kind, record.Key = layout.KindExtent, layout.AppendExtentKey(scratch[:0], stream.Stream, uint32(stream.Length/int64(stream.ExtentBytes)))
	record.Owner = w.owner
	w.err = w.claim.drive.upload(w.ctx, record, replace)
	stream.Length += int64(size)
	w.growing, w.pending = len(w.pending) == cap(w.pending), w.pending[:0]
}

func (w *Writer) addSpan(span layout.Span) {
	if n := len(w.spans); n > 0 {
		if last := &w.spans[n-1]; last.Stream == span.Stream && last.Offset+last.Length == span.Offset {
			last.Length += span.Length
			return
		}
	}
	if limit := w.claim.drive.MaxSpans(); len(w.spans) == limit {
		w.err = fmt.Errorf("%w: an object of more than %d parts", ErrTooLarge, limit)
		return
	}
	w.claim.pin(span)
	w.spans = append(w.spans, span)
}

// Splice adds a range of an open object. Its bytes are shared, not copied,
// unless it is so small that it was stored as one record, or lies on another device.
func (w *Writer) Splice(from *Object, offset, length int64) error {
	if w.err == nil {
		w.err = from.checkRange(offset, length)
	}
	if w.err != nil || length == 0 {
		return w.err
	}
	if from.spans == nil {
		w.copyFrom(from, offset, length)
		return w.err
	}
	if len(w.spans) == 0 && from.drive.takesUploads() && max(w.expected, w.size+length) <= from.drive.maxObjectBytes() {
		w.moveTo(from.drive)
	}
	w.checkSize(w.size + length)
	if w.fit(w.size + length); w.err != nil {
		return w.err
	}
	if w.claim.drive != from.drive {
		w.copyFrom(from, offset, length)
		return w.err
	}
	if w.flushExtent(); w.err == nil {
		w.err = w.claim.grow(0, length)
	}
	w.growing = false
	w.size += length
	for length > 0 && w.err == nil {
		span := from.spanAt(offset, length)
		w.addSpan(span)
		offset, length = offset+span.Length, length-span.Length
	}
	return w.err
}

// SpliceStored is Splice for the object of a key, from an offset to its end. A
// large one needs no device read. ErrNotFound leaves the writer usable.
func (w *Writer) SpliceStored(key Key, offset int64) error {
	var spans []layout.Span
	d, entry := w.store.resolve(w.store.hasher.Fingerprint(key.encode(nil)), asUpload, &spans)
	from := &Object{drive: d, size: entry.Size}
	if d != nil && len(spans) > 0 {
		from.pin(spans)
	} else {
		var err error
		if from, err = w.store.Peek(key); err != nil {
			return err
		}
	}
	defer from.Close()
	return w.Splice(from, offset, from.size-offset)
}

// Reread calls read with what was written so far, which it may go through once.
// It adds nothing to the log that Commit would not. Frames are read as plain bytes.
func (w *Writer) Reread(read func(io.Reader) error) error {
	if w.zstd {
		w.flushExtent()
	}
	if w.err != nil {
		return w.err
	}
	logged := w.logged()
	defer logged.Close()
	reader := logged.NewReader(0, logged.size)
	defer reader.Close()
	return read(io.MultiReader(reader, bytes.NewReader(w.pending)))
}

func (w *Writer) logged() *Object {
	spans, size := w.plainSpans()
	object := &Object{size: size}
	if len(spans) > 0 {
		object.drive = w.claim.drive
		object.pin(slices.Clone(spans))
	}
	return object
}

// Snapshot returns the start of what was written, at least that many bytes of it,
// as an object without a key. It lasts until it is closed; the writer goes on.
func (w *Writer) Snapshot(atLeast int64) (*Object, error) {
	if atLeast > w.size-int64(len(w.pending)) {
		w.flushExtent()
	}
	if w.err != nil {
		return nil, w.err
	}
	return w.logged(), nil
}

// Suspend moves what is buffered to the log, so that an upload that waits for
// its client to come back takes no memory. The next write resumes it.
func (w *Writer) Suspend() error {
	w.flushExtent()
	w.releaseBuffer()
	return w.err
}

func (w *Writer) releaseBuffer() {
	w.buffer.Release()
	w.pending, w.growing = nil, false
}

// Finish returns what was written as an object without a key, to be read or
// spliced into others. It lasts until it is closed.
func (w *Writer) Finish() (*Object, error) {
	defer w.Close()
	return w.Snapshot(w.size)
}

// Commit makes the object visible under a key, and replaces any of that key.
func (w *Writer) Commit(key Key, meta []byte) error { return w.commit(key, meta, replace) }

// CommitIfAbsent is Commit that returns ErrExists instead of replacing.
func (w *Writer) CommitIfAbsent(key Key, meta []byte) error { return w.commit(key, meta, ifAbsent) }

func (w *Writer) commit(key Key, meta []byte, when condition) error {
	defer w.Close()
	if len(w.pending) > w.store.inlineBytes() {
		w.fit(w.size)
	}
	if w.err == nil && len(w.spans) == 0 && (!w.zstd || w.expected <= layout.MaxExtentBytes) {
		record := layout.Record{Data: w.pending, PlainBytes: int(w.expected)}
		if !w.zstd {
			record = w.store.compress(w.pending, w.pending, w.compression)
		}
		if len(record.Data) <= w.store.inlineBytes() {
			record.Kind, record.Meta, record.Owner = layout.KindValue, meta, w.owner
			return w.store.publish(w.ctx, w.preferred, key, record, when)
		}
		w.appendExtent(record)
		w.zstd = false // That one record says so itself.
	}
	if err := w.Suspend(); err != nil {
		return err
	}
	if err := w.claim.grow(0, 0); err != nil {
		return err
	}
	d := w.claim.drive
	if !d.hasExtents(w.spans, asUpload) {
		d.reportRefusal("an upload is lost, because part of it was damaged or evicted before it ended", w.size, 0)
		return ErrLost
	}
	spans, _ := w.plainSpans()
	return w.store.publish(w.ctx, d, key, layout.Record{Kind: layout.KindHead, Meta: meta, Owner: w.owner, Data: layout.EncodeSpans(spans)}, when)
}

// Close abandons the object unless it was committed. It may be called again.
func (w *Writer) Close() {
	w.releaseBuffer()
	w.claim.release()
	w.spans = nil
	if w.err == nil {
		w.err = errWriterDone
	}
}
