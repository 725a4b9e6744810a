package budget

import (
	"bytes"
	"context"
	"fmt"

	"rackcache/pagecache"
)

// A library parses a message into a struct or a string for each item, however few bytes the
// item has. So a message of tiny items takes up to a hundred times its size.
const (
	// StructBytes is the most that a nested item takes beside its text, with its place in a
	// slice that is growing.
	StructBytes = 176
	// ValueBytes is the same for a string or a number.
	ValueBytes = 48
	// maxParsedBytes are enough for an action result of 100,000 files.
	maxParsedBytes = 64 << 20
	// smallParsedBytes are gone again before many requests can be holding them.
	smallParsedBytes = 64 << 10
)

// AcquireParsed is Acquire for the items of a message that is about to be parsed, and
// refuses too many. The memory stays with the lease until that is closed.
func (l *Lease) AcquireParsed(ctx context.Context, bytes int64) error {
	switch {
	case bytes > maxParsedBytes:
		return fmt.Errorf("%w: the message has too many items; it would take over %d MiB to parse", pagecache.ErrTooLarge, maxParsedBytes>>20)
	case bytes <= smallParsedBytes:
		return nil
	}
	return l.Acquire(ctx, bytes)
}

// AcquireJSON is AcquireParsed for JSON. Counting what is inside strings too errs on the safe side.
func (l *Lease) AcquireJSON(ctx context.Context, text []byte) error {
	return l.AcquireParsed(ctx, int64(bytes.Count(text, []byte("{"))*StructBytes+bytes.Count(text, []byte(","))*ValueBytes))
}
