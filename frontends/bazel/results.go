package bazel

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"rackcache/frontends/bazel/internal/wire"
	"rackcache/pagecache"
)

// maxInstanceBytes bounds an instance name.
const maxInstanceBytes = 255

// An Action names an entry of the action cache.
type Action struct {
	name []byte
	// function is that of the blobs in its result.
	function Function
	digest   Digest
}

// NewAction returns the entry for a digest in an instance.
func NewAction(instance string, d Digest) (Action, error) {
	if len(instance) > maxInstanceBytes {
		return Action{}, fmt.Errorf("%w instance name: it is longer than %d bytes", ErrInvalid, maxInstanceBytes)
	}
	name := make([]byte, 0, len(d.name())+len(instance))
	name = append(append(append(name, byte(len(d.hash()))), d.hash()...), instance...)
	return Action{name: name, function: d.childFunction(), digest: d}, nil
}

// Accept says which entries a caller can use.
type Accept bool

// Some HTTP clients, such as ccache, keep bytes of their own in the action cache.
const (
	OnlyResults Accept = false
	AlsoOpaque  Accept = true
)

// OpenResult opens an entry. An action result is served only if all the blobs
// it names are present, and serving it counts as a use of each.
func (c *Cache) OpenResult(ctx context.Context, a Action, accept Accept) (*pagecache.Object, error) {
	object, err := c.store.Get(ctx, results.Key(a.name))
	if err == nil {
		err = c.checkComplete(ctx, object, a.function)
		if errors.Is(err, errOpaque) && accept == AlsoOpaque {
			err = nil
		}
		if err != nil {
			_ = object.Close()
			object = nil
		}
		if err != nil && !errors.Is(err, pagecache.ErrUnavailable) {
			err = fmt.Errorf("%w: %s", pagecache.ErrNotFound, err.Error())
		}
	}
	c.service.resultLookups.Count(err == nil)
	return object, err
}

var errOpaque = errors.New("the entry is not an action result")

func (c *Cache) checkComplete(ctx context.Context, result *pagecache.Object, function Function) error {
	var missing error
	survey := c.NewSurvey(ctx, func(d Digest) {
		if missing == nil {
			missing = fmt.Errorf("the result's blob %v is gone", d)
		}
	})
	todo := frontier{ctx: ctx, memory: c.memory}
	defer todo.close()
	w := walker{function: function, visit: func(d Digest, as role) {
		if as == asFile {
			survey.Add(d)
		} else {
			todo.add(d, as)
		}
	}}

	err := w.walk(result, (*walker).actionResult)
	if errors.Is(err, wire.ErrMalformed) {
		err = errOpaque
	}
	for len(todo.queue) > 0 && cmp.Or(err, missing, todo.err) == nil {
		err = c.walkBlob(ctx, &w, todo.take())
	}
	survey.Finish()
	return cmp.Or(err, missing, todo.err)
}

func (c *Cache) walkBlob(ctx context.Context, w *walker, r reference) error {
	blob, err := c.open(ctx, r.digest)
	if err != nil {
		return err
	}
	defer blob.Close()
	if r.role == asTree {
		return w.walk(blob, (*walker).tree)
	}
	return w.walk(blob, (*walker).directory)
}

// PutResult stores an encoded action result, after checking its digests, and
// returns it as stored. Inline content becomes blobs, and is inlined again only
// for clients that ask.
func (c *Cache) PutResult(a Action, encoded []byte) (stored []byte, err error) {
	w := walker{function: a.function, visit: func(Digest, role) {}}
	var scanner wire.Scanner
	w.actionResult(scanner.Scan(encoded))
	if scanner.Err() != nil {
		return nil, fmt.Errorf("%w action result: %w", ErrInvalid, scanner.Err())
	}
	if err = w.invalid; err == nil && w.inline {
		encoded, err = c.storeInline(a, encoded)
	}
	if err != nil {
		return nil, err
	}
	return encoded, c.store.Put(results.Key(a.name), nil, encoded)
}
