package bazel

import (
	"errors"
	"fmt"
	"hash"
	"io"

	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/netpoll"
	"rackcache/origin"
	"rackcache/pagecache"
)

// An Upload hashes a blob as it arrives, and stores it only if the digest is
// right. A duplicate is verified all the same, and writes nothing. An Upload is
// not safe for concurrent use, and must be closed.
type Upload struct {
	cache  *Cache
	digest Digest
	hash   hash.Hash
	size   int64
	writer *origin.Writer // nil for a duplicate
	frames keptFrames
}

// NewUpload begins a blob.
func (c *Cache) NewUpload(d Digest) *Upload {
	u := &Upload{cache: c}
	var held bool
	if u.digest, held = c.resolve(d); !held {
		u.writer = c.store.NewWriter(d.Size)
	}
	u.hash = u.digest.newHash()
	return u
}

// Size returns the plain bytes received.
func (u *Upload) Size() int64 { return u.size }

// note hashes bytes while they are in the CPU's cache.
func (u *Upload) note(p []byte) error {
	if u.digest.Size != pagecache.UnknownSize && int64(len(p)) > u.digest.Size-u.size {
		return fmt.Errorf("%w blob: it is longer than its digest %v says", ErrInvalid, u.digest)
	}
	netpoll.Hash(u.hash, p)
	u.size += int64(len(p))
	return nil
}

// Write implements io.Writer.
func (u *Upload) Write(p []byte) (int, error) {
	if err := u.stopKeepingFrames(); err != nil {
		return 0, err
	}
	if err := u.note(p); err != nil {
		return 0, err
	}
	if u.writer == nil {
		return len(p), nil
	}
	return u.writer.Write(p)
}

// ReadFrom implements io.ReaderFrom.
func (u *Upload) ReadFrom(r io.Reader) (int64, error) {
	if err := u.stopKeepingFrames(); err != nil {
		return 0, err
	}
	if u.writer != nil {
		return u.writer.ReadFrom(notingReader{r, u})
	}
	buffer := budget.Scratch.Get(duplicateBufferBytes)
	defer budget.Scratch.Put(buffer)
	return io.CopyBuffer(duplicateSink{u}, r, *buffer)
}

// duplicateBufferBytes are part of an upload's fixed cost, as it has no buffer of the store's.
const duplicateBufferBytes = 32 << 10

type notingReader struct {
	source io.Reader
	upload *Upload
}

func (r notingReader) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	if tooLong := r.upload.note(p[:n]); tooLong != nil {
		return 0, tooLong
	}
	return n, err
}

// A duplicateSink has the limit that a writer would impose, and no ReadFrom.
type duplicateSink struct{ upload *Upload }

func (s duplicateSink) Write(p []byte) (int, error) {
	if s.upload.size > s.upload.cache.MaxBlobBytes() {
		return 0, fmt.Errorf("%w blob: it is longer than %v is", ErrInvalid, s.upload.digest)
	}
	return s.upload.Write(p)
}

// Suspend frees the upload's memory until the next write.
func (u *Upload) Suspend() error {
	// Its request may have been cancelled, and is not to be kept in memory.
	u.Resume(u.cache.service.Cache(u.cache.store.Detached(), u.cache.memory, nil))
	if u.writer == nil {
		return nil
	}
	return u.writer.Suspend()
}

// Resume hands a suspended upload to a later request of the same tenant.
func (u *Upload) Resume(by *Cache) {
	if u.cache = by; u.writer != nil {
		u.writer.Resume(by.store)
	}
}

// Commit verifies the blob and makes it visible.
func (u *Upload) Commit() error {
	err := u.commit()
	if err == nil {
		u.cache.trace.Upload(activity.Item{Path: u.digest.path}, u.size)
	}
	return err
}

func (u *Upload) commit() error {
	if !u.frames.whole {
		if err := u.stopKeepingFrames(); err != nil {
			return err
		}
	}
	if err := u.verify(); err != nil {
		return err
	}
	if u.writer == nil {
		if !u.cache.holds(u.digest) {
			return fmt.Errorf("%w: the stored copy went during the upload; send it again", pagecache.ErrLost)
		}
		return u.cache.settleDuplicate(u.digest)
	}
	return commitBlob(u.writer, u.digest)
}

// commitBlob stores content that is known to have a digest.
func commitBlob(w *origin.Writer, d Digest) error {
	err := w.CommitIfAbsent(blobs.Key(d.name()), nil)
	if errors.Is(err, pagecache.ErrExists) {
		return nil
	}
	return err
}

func (u *Upload) verify() error {
	want := u.digest
	if want.Size == pagecache.UnknownSize {
		want.Size = u.size
	}
	got := want.sumOf(u.hash, u.size)
	if got == want {
		return nil
	}
	// Hashing twice as the bytes arrive would tax every SHA-256 upload instead.
	if want.guessed && want.Size == u.size {
		other := want.otherGuess()
		h := other.newHash()
		err := u.writer.Reread(func(content io.Reader) error {
			_, err := io.Copy(h, content)
			return err
		})
		if err != nil || other.sumOf(h, u.size) == other {
			u.digest = other
			return err
		}
	}
	return fmt.Errorf("%w blob: its digest is %v, not %v", ErrInvalid, got, u.digest)
}

// Close abandons the blob unless it was committed.
func (u *Upload) Close() {
	if u.writer != nil {
		u.writer.Close()
	}
}

// PutBlob stores a blob that is in memory.
func (c *Cache) PutBlob(d Digest, content []byte) error {
	u := c.NewUpload(d)
	defer u.Close()
	if _, err := u.Write(content); err != nil {
		return err
	}
	return u.Commit()
}
