package bazel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"rackcache/frontends/bazel/internal/wire"
	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/failure"
	"rackcache/origin"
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
	activity.InInstance(c.trace, a.instance())
	object, err := c.getResult(ctx, &a)
	found, work := err == nil, time.Duration(0)
	if found {
		if work, err = c.checkComplete(ctx, object, a.function); errors.Is(err, errOpaque) && accept == AlsoOpaque {
			err = nil
		}
	}
	if c.service.resultLookups.Count(err == nil); err == nil {
		c.trace.Hit(activity.Item{Path: a.path, Name: a.name}, work)
		return object, nil
	}
	if c.trace.Miss(activity.Item{Path: a.path}, c.explain(&a, found, err)); !found {
		return nil, err
	}
	if _ = object.Close(); errors.Is(err, pagecache.ErrUnavailable) {
		return nil, err
	}
	return nil, fmt.Errorf("%w: %s", pagecache.ErrNotFound, err.Error())
}

var errOpaque = errors.New("the entry is not an action result")

// checkComplete also returns how long the action took, or zero.
func (c *Cache) checkComplete(ctx context.Context, result *pagecache.Object, function Function) (work time.Duration, err error) {
	if c.service.shard {
		w := walker{function: function, visit: func(Digest, role) {}}
		err := w.walk(result, (*walker).actionResult)
		return w.work, opaqueIfMalformed(err)
	}
	var missing error
	survey := c.NewSurvey(ctx, func(d Digest) {
		if missing == nil {
			missing = outputGoneError{d}
		}
	})
	work, err = c.walkResult(ctx, result, function, &missing, func(d Digest, as role) {
		if as == asFile {
			survey.Add(d)
		}
	})
	survey.Finish()
	return work, cmp.Or(err, missing)
}

func opaqueIfMalformed(err error) error {
	if errors.Is(err, wire.ErrMalformed) {
		return errOpaque
	}
	return err
}

// walkResult visits each blob that a result names, through its trees, until *stop is set.
func (c *Cache) walkResult(ctx context.Context, result *pagecache.Object, function Function, stop *error, visit func(Digest, role)) (work time.Duration, err error) {
	todo := frontier{ctx: ctx, memory: c.memory}
	defer todo.close()
	w := walker{function: function, visit: func(d Digest, as role) {
		if visit(d, as); as != asFile {
			todo.add(d, as)
		}
	}}
	err = opaqueIfMalformed(w.walk(result, (*walker).actionResult))
	for len(todo.queue) > 0 && cmp.Or(err, *stop, todo.err) == nil {
		err = c.walkBlob(ctx, &w, c.takeFrom(&todo))
	}
	return w.work, cmp.Or(err, todo.err)
}

// references names a result's blobs to the buckets. The stored result does not say which
// function they have. An entry that could never be served as a result names none.
func (c *Cache) references(result *pagecache.Object, need func(anyOf ...origin.Key)) error {
	var never error
	_, err := c.walkResult(c.store.Context(), result, Guessed, &never, func(d Digest, _ role) {
		d, _ = c.resolve(d)
		if other := d.otherGuess(); d.guessed && !d.isEmpty() {
			need(blobs.Key(d.name()), blobs.Key(other.name()))
		} else if !d.isEmpty() {
			need(blobs.Key(d.name()))
		}
	})
	if errors.Is(err, errOpaque) || errors.Is(err, wire.ErrMalformed) || errors.Is(err, ErrInvalid) || errors.Is(err, pagecache.ErrTooLarge) {
		return nil
	}
	return err
}

func (c *Cache) walkBlob(ctx context.Context, w *walker, r reference) error {
	blob, err := c.open(ctx, r.digest)
	if failure.IsMiss(err) {
		return outputGoneError{r.digest}
	} else if err != nil {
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
	return encoded, c.countStored(&a, int64(len(encoded)), c.store.Put(c.resultKey(a), nil, encoded))
}
