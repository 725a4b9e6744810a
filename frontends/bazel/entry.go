package bazel

import (
	"fmt"
	"io"

	"rackcache/pagecache"
)

// An Entry is bytes on their way into the action cache, be they an action result
// or not. It must be closed.
type Entry struct {
	cache    *Cache
	action   Action
	declared int64
	writer   *pagecache.Writer
}

// NewEntry begins an entry of a declared size, or of pagecache.UnknownSize.
func (c *Cache) NewEntry(a Action, size int64) *Entry {
	return &Entry{cache: c, action: a, declared: size, writer: c.store.Local().NewWriter(size)}
}

// Receive reads the whole entry from a client.
func (e *Entry) Receive(client io.Reader, zstd bool) error {
	if zstd {
		return invalidIfMalformed(e.cache.codec.Decompress(client, e.readPlain))
	}
	return e.readPlain(client)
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

// Size returns the plain bytes received.
func (e *Entry) Size() int64 { return e.writer.Size() }

// Reread calls read with what was received.
func (e *Entry) Reread(read func(io.Reader) error) error { return e.writer.Reread(read) }

// Commit stores the entry as it came.
func (e *Entry) Commit() error {
	return e.cache.store.Commit(e.writer, results.Key(e.action.name), nil)
}

// Close abandons the entry unless it was committed.
func (e *Entry) Close() { e.writer.Close() }
