package origin

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"rackcache/origin/internal/bucket"
	"rackcache/pagecache"
)

// Anonymous is what an operator calls the writer that has no name.
const Anonymous = "anonymous"

// An Author is who stores an object, as it is kept with the object on the device and in the buckets.
type Author struct {
	// Writer is a login, a verified job or a certificate, and is empty for an anonymous client.
	Writer string
	// Tool is from a fixed list, and Note says more of the writer.
	Tool, Note string
}

// WritingAs returns the same store, for another author.
func (s BoundStore) WritingAs(author Author) BoundStore {
	s.caller.Author = author
	return s
}

func (s *BoundStore) owner(verified bool) pagecache.Owner {
	a := &s.caller.Author
	return pagecache.Owner{Writer: unlessAnonymous(cmp.Or(a.Writer, s.caller.Login)), Tenant: s.caller.Tenant, Tool: a.Tool, Note: a.Note, Verified: verified}
}

func unlessAnonymous(writer string) string {
	if writer == Anonymous {
		return ""
	}
	return writer
}

// authorLabel is empty for an object whose author is not known.
func authorLabel(object *pagecache.Object) bucket.Author {
	owner, known := object.Owner()
	if !known || owner.Tool == unknownTool {
		return bucket.Author{}
	}
	return bucket.Author{Writer: owner.Writer, Tool: owner.Tool, Note: owner.Note, Time: cmp.Or(owner.Written, object.Created())}
}

// unknownTool marks a copy of a bucket's object that does not name its author. Its empty
// writer is then no anonymous client.
const unknownTool = "bucket"

func ownerOfCopy(tenant string, verified bool, info bucket.Info) pagecache.Owner {
	a := info.Author
	if a.Time.IsZero() {
		a = bucket.Author{Tool: unknownTool, Time: cmp.Or(info.Stored, time.Now())}
	}
	return pagecache.Owner{Writer: a.Writer, Tenant: tenant, Tool: a.Tool, Note: a.Note, Written: a.Time, Verified: verified}
}

// A Description is what is known of one key.
type Description struct {
	// Local and InBucket say where it was found. The buckets are asked only if the device lacks it.
	Local, InBucket bool
	// Uncertain says that it was not found, but a device or a bucket could not be asked.
	Uncertain bool

	// Author is nil if the object does not name one.
	Author  *Author
	Written time.Time
	Size    int64
	// LastUse is zero for an object that is not on the device.
	LastUse time.Time

	Absence pagecache.Absence
	// InUpstream says, beside InBucket, that the origin which has it is an upstream.
	InUpstream bool
}

// Present reports whether a client would find the object.
func (d *Description) Present() bool { return d.Local || d.InBucket }

func (d *Description) setOwner(owner pagecache.Owner) {
	d.Written, d.Author = cmp.Or(owner.Written, d.Written), authorOf(&owner)
}

func authorOf(owner *pagecache.Owner) *Author {
	if owner.Tool == unknownTool {
		return nil
	}
	return &Author{owner.Writer, owner.Tool, owner.Note}
}

// Inspect describes an object, or says why it is absent. It is no use of the object.
func (s *BoundStore) Inspect(ctx context.Context, key Key) Description {
	d, err := s.inspect(s.localKey(key))
	if err == nil || !s.replicates(key) {
		return d
	}
	t := s.target(key)
	for _, b := range s.upToDate(t) {
		held, err := b.lookUp(ctx, t)
		if held != nil {
			d = Description{InBucket: true, InUpstream: b.readOnly(), Size: held.Size}
			d.setOwner(ownerOfCopy("", false, *held))
			return d
		}
		d.Uncertain = d.Uncertain || err != nil
	}
	if d.Uncertain && d.Absence.Cause == pagecache.NeverStored {
		d.Absence = pagecache.Absence{}
	}
	return d
}

func (s *shared) inspect(local pagecache.Key) (Description, error) {
	object, err := s.local.Peek(local)
	if err != nil {
		return Description{Uncertain: errors.Is(err, pagecache.ErrUnavailable), Absence: s.local.Explain(local)}, err
	}
	defer object.Close()
	d := Description{Local: true, Written: object.Created(), Size: object.Size(), LastUse: s.local.LastUse(local)}
	if d.LastUse.Before(d.Written) {
		d.LastUse = d.Written
	}
	if owner, known := object.Owner(); known {
		d.setOwner(owner)
	}
	return d, nil
}

// Inspecting returns the same store for reads that are no use of an object.
func (s BoundStore) Inspecting() *BoundStore {
	s.quiet, s.inspects = true, true
	return &s
}

// CountMiss says why a client's lookup has missed, and counts it toward the estimate of other sizes.
func (s *BoundStore) CountMiss(key Key) pagecache.Absence {
	return s.withBuckets(key, s.local.CountMiss(s.localKey(key), key.Space.Verify != nil))
}

// Absence says why a key that was just looked for is missing.
func (s *BoundStore) Absence(key Key) pagecache.Absence {
	return s.withBuckets(key, s.local.Explain(s.localKey(key)))
}

func (s *BoundStore) withBuckets(key Key, absence pagecache.Absence) pagecache.Absence {
	if absence.Cause == pagecache.NeverStored && s.replicates(key) {
		path := s.path(key)
		if !slices.ContainsFunc(s.origins, func(b *backing) bool { return b.mayHold(path) }) {
			return absence
		}
		// Another box may have stored it, unless all buckets have just said that they lack it.
		if size, known := s.presence.recall(path); !known || size != pagecache.Absent {
			return pagecache.Absence{}
		}
	}
	return absence
}

// Purge is Delete by an operator. Inspect then says so of an object that only a bucket had.
func (s *BoundStore) Purge(key Key) error {
	if s.replicates(key) && s.Inspect(s.ctx, key).InBucket {
		s.local.NoteDeleted(s.localKey(key))
	}
	return s.Delete(key)
}

// NamesLocal yields the names on the device that go on from the prefix's, some of them of objects
// that are gone. The keyspace must be ordered.
func (s *BoundStore) NamesLocal(prefix Key) iter.Seq[string] {
	return s.local.Names(s.localKey(prefix))
}

// Usage is an author's part of the device.
type Usage struct {
	Tenant string
	// Author has no note. It is nil for the objects that name none.
	Author *Author
	// These add up to those of Stats.
	Objects, PlainBytes, StoredBytes int64
}

// Usage may have several items for one author.
func (s *Store) Usage() (all []Usage) {
	for _, held := range s.local.Usage() {
		u := Usage{Objects: held.Objects, PlainBytes: held.PlainBytes, StoredBytes: held.StoredBytes}
		if held.Owner != nil {
			u.Tenant, u.Author = held.Owner.Tenant, authorOf(held.Owner)
		}
		all = append(all, u)
	}
	return all
}

// Estimate returns what stores of other sizes would have hit.
func (s *Store) Estimate() pagecache.Estimate { return s.local.Estimate() }
