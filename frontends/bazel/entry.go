package bazel

import (
	"fmt"
	"io"

	"rackcache/frontends/bazel/internal/compression"
	"rackcache/origin"
	"rackcache/pagecache"
)

// An Entry is bytes on their way into the action cache, be they an action result
// or not. It must be closed.
type Entry struct {
	cache    *Cache
	action   Action
	declared int64
	writer   *origin.Writer
}

// NewEntry begins an entry of a declared size, or of pagecache.UnknownSize.
func (c *Cache) NewEntry(a Action, size int64) *Entry {
	return &Entry{cache: c, action: a, declared: size, writer: c.store.NewWriter(size)}
}

// Receive reads the whole entry from a client.
func (e *Entry) Receive(client io.Reader, zstd bool) error {
	if !zstd || e.writer.Err() != nil {
		return e.readPlain(client)
	}
	return compression.Decompress(e.cache.store.Context(), e.cache.memory, client, e.declared, func(plain *compression.Stream) error { return e.readPlain(plain) })
}

func (e *Entry) readPlain(plain io.Reader) error {
	if e.declared == pagecache.UnknownSize {
		_, err := e.writer.ReadFrom(plain)
		return err
	}
	size, err := e.writer.ReadFrom(io.LimitReader(plain, e.declared+1))
	if err == nil && size != e.declared {
		return fmt.Errorf("%w entry: it is not the %d bytes that were declared", ErrInvalid, e.declared)
	}
	return err
}

// Commit stores the entry as it came.
func (e *Entry) Commit() error {
	size := e.writer.Size()
	return e.cache.countStored(&e.action, size, e.writer.Commit(e.cache.resultKey(e.action), nil))
}

// Close abandons the entry unless it was committed.
func (e *Entry) Close() { e.writer.Close() }
