package bazel

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"rackcache/frontends/bazel/internal/wire"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/pagecache"
)

const (
	// maxDirectories bounds the distinct trees and directories in one walk.
	maxDirectories = 250_000
	// A walk takes memory for this many at a time. Each is in a map and, for a time, a queue.
	stepDirectories, stepBytes = 256, 256 * 200
	// fetchDirectories are downloaded at once.
	fetchDirectories = 64
)

// A frontier is the messages that a walk has yet to read, each once, in the
// order they were found.
type frontier struct {
	ctx      context.Context
	memory   *budget.Lease
	acquired int64
	queue    []reference
	seen     map[reference]bool
	// fetched is how many at the start of the queue have been asked of the buckets.
	fetched int
	err     error
}

type reference struct {
	digest Digest
	role   role
}

func (f *frontier) add(d Digest, as role) {
	switch r := (reference{d, as}); {
	case f.seen[r] || f.err != nil:
	case len(f.seen) == maxDirectories:
		f.err = fmt.Errorf("%w: more than %d directories", pagecache.ErrTooLarge, maxDirectories)
	default:
		if f.seen == nil {
			f.seen = map[reference]bool{}
		}
		if f.seen[r], f.queue = true, append(f.queue, r); len(f.seen)%stepDirectories == 0 {
			f.acquired, f.err = f.acquired+stepBytes, f.memory.Acquire(f.ctx, stepBytes)
		}
	}
}

func (f *frontier) close() {
	if f.acquired > 0 {
		f.memory.Release(f.acquired)
	}
}

// takeFrom returns the next message of a walk. Those that the device lacks are downloaded
// many at a time, so a walk costs a round trip for each level and not for each directory.
func (c *Cache) takeFrom(f *frontier) (next reference) {
	if f.fetched == 0 && c.store.HasOrigins() {
		f.fetched = min(len(f.queue), fetchDirectories)
		var downloads sync.WaitGroup
		for _, r := range f.queue[:f.fetched] {
			if _, held := c.resolve(r.digest); !held && f.fetched > 1 {
				downloads.Go(func() {
					if blob, err := c.open(f.ctx, r.digest); err == nil { // The walk meets any error again.
						_ = blob.Close()
					}
				})
			}
		}
		downloads.Wait()
	}
	next, f.queue, f.fetched = f.queue[0], f.queue[1:], max(f.fetched-1, 0)
	return next
}

// WalkTree visits a Directory and those below it, breadth first and each once.
// It leaves out what is missing, except the root.
func (c *Cache) WalkTree(ctx context.Context, root Digest, visit func(directory *pagecache.Object) error) error {
	todo := frontier{ctx: ctx, memory: c.memory}
	defer todo.close()
	w := walker{function: root.childFunction(), visit: func(d Digest, as role) {
		if as == asDirectory {
			todo.add(d, as)
		}
	}}
	for todo.add(root, asDirectory); len(todo.queue) > 0 && todo.err == nil; {
		d := c.takeFrom(&todo).digest
		directory, err := c.open(ctx, d)
		if failure.IsMiss(err) && d != root {
			continue
		}
		if err != nil {
			return err
		}
		if err = w.walk(directory, (*walker).directory); err == nil {
			err = visit(directory)
		}
		_ = directory.Close()
		if errors.Is(err, wire.ErrMalformed) {
			return fmt.Errorf("%w tree: blob %v is not a Directory", ErrInvalid, d)
		}
		if err != nil {
			return err
		}
	}
	return todo.err
}
