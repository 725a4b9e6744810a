package origin

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"rackcache/pagecache"
)

// deviceWriter hides the field, and with it the methods that take a device's key.
type deviceWriter = pagecache.Writer

// A Writer is a pagecache.Writer that commits to its caller's store. It must be closed.
type Writer struct {
	*deviceWriter
	store *BoundStore
}

// NewWriter begins an object of a size that may be pagecache.UnknownSize.
func (s *BoundStore) NewWriter(size int64) *Writer {
	w := &Writer{s.local.NewWriter(size), s}
	w.SetContext(s.ctx)
	w.setOwner(false)
	return w
}

func (w *Writer) setOwner(verified bool) {
	owner := w.store.owner(verified)
	w.SetOwner(&owner)
}

// Resume hands the writer to a later request of the same tenant.
func (w *Writer) Resume(by *BoundStore) {
	if by.caller.Tenant != w.store.caller.Tenant {
		panic("origin: an upload was resumed by another tenant")
	}
	w.store = by
	w.SetContext(by.ctx)
}

// SpliceStored adds the object of a key that is on the device, from an offset to its
// end. pagecache.ErrNotFound leaves the writer usable.
func (w *Writer) SpliceStored(key Key, offset int64) error {
	return w.deviceWriter.SpliceStored(w.store.localKey(key), offset)
}

// PlaceBeside keeps the object on the device that has another key, if any does.
func (w *Writer) PlaceBeside(other Key) { w.deviceWriter.PlaceBeside(w.store.localKey(other)) }

// Commit makes the object visible under a key, and replaces any of that key.
func (w *Writer) Commit(key Key, meta []byte) error {
	return w.commit(key, meta, (*deviceWriter).Commit)
}

// CommitIfAbsent is Commit that returns pagecache.ErrExists if the device has the key.
func (w *Writer) CommitIfAbsent(key Key, meta []byte) error {
	err := w.commit(key, meta, (*deviceWriter).CommitIfAbsent)
	if errors.Is(err, pagecache.ErrExists) {
		return cmp.Or(w.store.Reuploaded(key), err)
	}
	return err
}

func (w *Writer) commit(key Key, meta []byte, publish func(*deviceWriter, pagecache.Key, []byte) error) error {
	s := w.store
	if err := s.permitted(); err != nil {
		return err
	}
	if len(meta) > MaxMetaBytes {
		return fmt.Errorf("%w: %d bytes of metadata; the limit is %d", pagecache.ErrTooLarge, len(meta), MaxMetaBytes)
	}
	w.setOwner(key.Space.Verify != nil)
	local := s.localKey(key)
	if !s.replicates(key) {
		return publish(w.deviceWriter, local, meta)
	}
	s.compactor.throttle()
	defer s.keys.Lock(local.Name).Unlock()
	// Taken first, the time is never later than the object's own.
	written := time.Now()
	_, replaces := s.local.PeekSize(local)
	if err := publish(w.deviceWriter, local, meta); err != nil {
		return err
	}
	if key.Space.Verify != nil {
		return s.enqueue(key, add, written, replaces)
	}
	return s.enqueue(key, replace, written, replaces)
}

// derivedMark is the metadata of a blob that CommitDerived has stored.
const derivedMark = "\x00derived"

// CommitDerived stores a blob that the box has made from another, as for a client that
// only reads. It goes to no bucket unless a client uploads it, or a result names it.
func (w *Writer) CommitDerived(key Key) error {
	if err := w.store.permitted(); err != nil {
		return err
	}
	w.setOwner(true)
	err := w.deviceWriter.CommitIfAbsent(w.store.localKey(key), []byte(derivedMark))
	if errors.Is(err, pagecache.ErrExists) {
		return nil
	}
	return err
}
