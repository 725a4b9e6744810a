package pagecache

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
)

// An Owner says who stored an object. It is kept in each of the object's records.
type Owner = layout.Owner

// Two ids stand for no one owner.
const (
	noOwner     index.OwnerID = 0
	otherOwners index.OwnerID = index.MaxOwners - 1 // those that came after the ids had run out
)

// An ownerTable gives each owner's tag an id for the index, until the next start.
type ownerTable struct {
	// places are an open-addressed table of a tag and, in the low half, its id. It is never
	// more than half full, and is read without the lock.
	places [2 * index.MaxOwners]atomic.Uint64
	tags   [index.MaxOwners]atomic.Uint32
	// names are missing for the owners that a replay has met, until Usage reads a record of each.
	names [index.MaxOwners]atomic.Pointer[Owner]

	mu   sync.Mutex // guards last, and changes to places
	last index.OwnerID
	full atomic.Bool
}

func (t *ownerTable) find(tag layout.OwnerTag) (place *atomic.Uint64, id index.OwnerID) {
	for i := int(tag >> 3); ; i++ {
		place = &t.places[i%len(t.places)]
		if held := place.Load(); held == 0 || layout.OwnerTag(held>>32) == tag {
			return place, index.OwnerID(held)
		}
	}
}

func (t *ownerTable) idOf(tag layout.OwnerTag) index.OwnerID {
	if tag = tag.Account(); tag == 0 {
		return noOwner
	}
	if _, id := t.find(tag); id != noOwner {
		return id
	} else if t.full.Load() {
		return otherOwners
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	place, id := t.find(tag)
	if id != noOwner {
		return id
	} else if t.last == otherOwners-1 {
		t.full.Store(true)
		return otherOwners
	}
	t.last++
	t.tags[t.last].Store(uint32(tag))
	place.Store(uint64(tag)<<32 | uint64(t.last))
	return t.last
}

func (t *ownerTable) tagOf(id index.OwnerID) layout.OwnerTag {
	return layout.OwnerTag(t.tags[id].Load())
}

func (t *ownerTable) isUnnamed(id index.OwnerID) bool {
	return id != noOwner && id != otherOwners && t.names[id].Load() == nil
}

func (t *ownerTable) name(id index.OwnerID, encoded []byte) {
	if t.isUnnamed(id) {
		owner, _ := layout.DecodeOwner(encoded)
		t.names[id].Store(&Owner{Writer: owner.Writer, Tenant: owner.Tenant, Tool: owner.Tool})
	}
}

// Usage is what one owner's objects take.
type Usage struct {
	// Owner has a writer, a tenant and a tool. It is nil for the objects that have none, such
	// as those of the first release, and for owners beyond about two thousand.
	Owner *Owner
	// These add up to those of Stats.
	Objects, PlainBytes, StoredBytes int64
}

// Usage returns each owner's part of the store, its blobs apart from its values. After a start, the first call goes through
// the index and reads a record of each owner.
func (s *Store) Usage() (all []Usage) {
	var holdings [index.MaxOwners]index.Holdings
	for _, d := range s.drives {
		if s.serves(d) {
			for id := range index.OwnerID(index.MaxOwners) {
				holdings[id].Add(d.index.HoldingsOf(id))
			}
			d.nameOwners()
		}
	}
	for id, held := range holdings {
		if held != (index.Holdings{}) {
			all = append(all, Usage{s.owners.names[id].Load(), held.Objects, held.PlainBytes, held.StoredBytes})
		}
	}
	return all
}

func (d *drive) nameOwners() {
	owners := &d.store.owners
	var wanted []index.OwnerID
	for id := range index.OwnerID(index.MaxOwners) {
		if owners.isUnnamed(id) && d.index.HoldingsOf(id) != (index.Holdings{}) {
			wanted = append(wanted, id)
		}
	}
	if len(wanted) == 0 {
		return
	}
	for f := range d.index.Scan(func(id index.OwnerID, _ layout.Kind) bool { return owners.isUnnamed(id) }) {
		if entry, present := d.index.Peek(f, nil); present && owners.isUnnamed(entry.Owner) {
			err := d.withHeader(f, func(e index.Entry, header *layout.Record) { owners.name(e.Owner, header.Owner) })
			if wanted = slices.DeleteFunc(wanted, func(id index.OwnerID) bool { return !owners.isUnnamed(id) }); len(wanted) == 0 || err != nil {
				return
			}
		}
	}
}

// withHeader lends a record's header, unless the record is gone or damaged. It leaves the RAM tier alone.
func (d *drive) withHeader(f layout.Fingerprint, use func(index.Entry, *layout.Record)) error {
	for failedAt, tried := layout.Position(0), false; ; {
		entry, present := d.index.Peek(f, nil)
		if !present || tried && entry.Position == failedAt {
			return nil
		}
		buffer := d.store.buffers.Get(blocks{}.bufferBytes(entry))
		raw, err := d.readVerified(entry, blocks{}, buffer.Bytes, buffer.Release)
		if err == nil {
			defer buffer.Release()
			use(entry, new(layout.ParseRecord(raw)))
			return nil
		} else if !errors.Is(err, pagelog.ErrReclaimed) && !errors.Is(err, layout.ErrCorrupt) {
			return d.named(fmt.Errorf("%w: %w", ErrUnavailable, err))
		}
		failedAt, tried = entry.Position, true
	}
}

// A Value is an object that its writer was free to fill as it liked.
type Value struct {
	Key     Key
	Owner   Owner
	Size    int64
	Created time.Time
}

// parallelHeaders keep a device busy enough, and leave most of its queue to clients.
const parallelHeaders = 16

// EachValueOf calls visit, from several goroutines, for each object of a writer that is not
// Verified. It reads only those objects' headers, and holds up no other use of the store. It
// goes on after an error of a device, and then returns that.
func (s *Store) EachValueOf(ctx context.Context, writer string, visit func(Value) error) error {
	// The tags are judged once. An owner that comes later has written nothing so far.
	var wanted [index.MaxOwners]bool
	for id := range otherOwners {
		tag := s.owners.tagOf(id)
		wanted[id] = tag.MayBe(writer) && !tag.Verified()
	}
	wanted[otherOwners] = true

	return errors.Join(inParallel(s.drives, func(d *drive) error {
		var reads errgroup.Group
		reads.SetLimit(parallelHeaders)
		for f := range d.index.Scan(func(id index.OwnerID, kind layout.Kind) bool { return wanted[id] && kind != layout.KindExtent }) {
			if ctx.Err() != nil {
				break
			}
			reads.Go(func() error { return d.visitValue(f, writer, visit) })
		}
		return errors.Join(reads.Wait(), ctx.Err())
	})...)
}

func (d *drive) visitValue(f layout.Fingerprint, writer string, visit func(Value) error) error {
	var value Value
	var wanted bool
	err := d.withHeader(f, func(e index.Entry, header *layout.Record) {
		owner, owned := layout.DecodeOwner(header.Owner)
		key, sound := ParseKey(slices.Clone(header.Key))
		value, wanted = Value{key, owner, e.Size, d.store.stamps.Time(header.Stamp)}, owned && sound && !owner.Verified && owner.SameWriter(writer)
	})
	if !wanted {
		return err
	}
	return visit(value)
}
