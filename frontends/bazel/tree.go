package bazel

import (
	"context"
	"errors"
	"fmt"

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
)

// A frontier is the messages that a walk has yet to read, each once, in the
// order they were found.
type frontier struct {
	ctx      context.Context
	memory   *budget.Lease
	acquired int64
	queue    []reference
	seen     map[reference]bool
	err      error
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

func (f *frontier) take() (next reference) {
	next, f.queue = f.queue[0], f.queue[1:]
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
		d := todo.take().digest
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
