package bazel

import (
	"context"
	"errors"
	"fmt"

	"rackcache/frontends/bazel/internal/wire"
	"rackcache/pagecache"
)

// maxDirectories bounds the distinct trees and directories in one walk.
const maxDirectories = 250_000

// A frontier is the messages that a walk has yet to read, each once, in the
// order they were found.
type frontier struct {
	queue    []reference
	seen     map[reference]bool
	overflow error
}

type reference struct {
	digest Digest
	role   role
}

func (f *frontier) add(d Digest, as role) {
	switch r := (reference{d, as}); {
	case f.seen[r]:
	case len(f.seen) == maxDirectories:
		f.overflow = fmt.Errorf("%w: more than %d directories", pagecache.ErrTooLarge, maxDirectories)
	default:
		if f.seen == nil {
			f.seen = map[reference]bool{}
		}
		f.seen[r], f.queue = true, append(f.queue, r)
	}
}

func (f *frontier) take() (next reference) {
	next, f.queue = f.queue[0], f.queue[1:]
	return next
}

// WalkTree visits a Directory and those below it, breadth first and each once.
// It leaves out what is missing, except the root.
func (c *Cache) WalkTree(ctx context.Context, root Digest, visit func(directory *pagecache.Object) error) error {
	var todo frontier
	w := walker{function: root.Function(), visit: func(d Digest, as role) {
		if as == asDirectory {
			todo.add(d, as)
		}
	}}
	for todo.add(root, asDirectory); len(todo.queue) > 0 && todo.overflow == nil; {
		d := todo.take().digest
		directory, err := c.open(ctx, d)
		if err != nil && d != root {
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
	return todo.overflow
}
