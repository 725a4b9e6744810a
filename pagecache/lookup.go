package pagecache

import (
	"cmp"
	"iter"
	"slices"
	"strings"
	"time"

	"rackcache/pagecache/internal/catalogue"
	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
)

// Absent is the size that Sizes reports for a key that is not present.
const Absent = -1

// Size returns the size of an object, and whether all of it is present. It
// counts as a use, and needs no device read.
func (s *Store) Size(key Key) (size int64, present bool) { return s.size(&key, asUse) }

// PeekSize is Size that does not count as a use.
func (s *Store) PeekSize(key Key) (size int64, present bool) { return s.size(&key, asGlance) }

func (s *Store) size(key *Key, why intent) (size int64, present bool) {
	var scratch [usualKeyBytes]byte
	var spans []layout.Span
	d, entry := s.resolve(s.hasher.Fingerprint(key.encode(scratch[:])), why, &spans)
	return entry.Size, d != nil
}

// Sizes is Size for many keys. It sets each of sizes to a size or to Absent.
func (s *Store) Sizes(keys []Key, sizes []int64) {
	for i, key := range keys {
		size, present := s.Size(key)
		if !present {
			size = Absent
		}
		sizes[i] = size
	}
}

// A Listed is an object that List found.
type Listed struct {
	Name    string
	Size    int64
	Created time.Time
}

// List returns up to limit objects whose names start with the prefix's, newest
// first. The namespace must be ordered. It does not count as a use.
func (s *Store) List(prefix Key, limit int) []Listed {
	encoded := string(prefix.encode(nil))
	type found struct {
		catalogue.Item
		size int64
	}
	var newest []found
	for _, d := range s.drives {
		// The catalogue keeps a lost object's key until reclaim comes by.
		for want, others := limit, len(newest); s.serves(d); want *= 2 {
			items := d.catalogue.Newest(encoded, want)
			newest = newest[:others]
			for _, item := range items {
				var spans []layout.Span
				if entry, ok := d.resolve(d.Fingerprint(layout.Key(item.Key)), asGlance, &spans); ok {
					newest = append(newest, found{item, entry.Size})
				}
			}
			if len(newest)-others >= limit || len(items) < want {
				break
			}
		}
	}
	var moved map[string]bool // A key is on two drives for a moment while it moves.
	if len(s.drives) > 1 {
		slices.SortFunc(newest, func(a, b found) int { return cmp.Compare(b.Stamp, a.Stamp) })
		moved = map[string]bool{}
	}
	var listed []Listed
	for _, f := range newest {
		if len(listed) < limit && !moved[f.Key] {
			listed = append(listed, Listed{f.Key[len(encoded)-len(prefix.Name):], f.size, s.stamps.Time(f.Stamp)})
		}
		if moved != nil {
			moved[f.Key] = true
		}
	}
	return listed
}

// Names yields the names that go on from the prefix's, in an ordered namespace, without holding
// up writers. Some may be of objects that are gone, and a name may come twice.
func (s *Store) Names(prefix Key) iter.Seq[string] {
	const batch = 1024
	encoded := string(prefix.encode(nil))
	return func(yield func(string) bool) {
		for _, d := range s.drives {
			for items := d.catalogue.After(encoded, batch); len(items) > 0; items = d.catalogue.After(items[len(items)-1].Key, batch) {
				end := len(items)
				for end > 0 && !strings.HasPrefix(items[end-1].Key, encoded) {
					end--
				}
				for _, item := range items[:end] {
					if !yield(item.Key[len(encoded)-len(prefix.Name):]) {
						return
					}
				}
				if end < len(items) {
					break
				}
			}
		}
	}
}

// Count returns how many names start with the prefix's, in an ordered namespace.
// Until reclaim comes by, that includes objects which were lost to damage.
func (s *Store) Count(prefix Key) (count int) {
	encoded := string(prefix.encode(nil))
	for _, d := range s.drives {
		if s.serves(d) {
			count += d.catalogue.Count(encoded)
		}
	}
	return count
}

// An intent says what a lookup does to the records that it finds.
type intent int

const (
	asGlance intent = iota // leaves their marks alone
	asUpload               // restarts their retention window
	asUse                  // does that, and makes them worth copying beyond it

	// toRead may be added to any of those. It tries the device again for a record that
	// could not be read before.
	toRead intent = 4
)

// serves reports whether a drive's objects count as present. The last drive's do even
// while it fails: the store is then out of order, and clients are told to try again.
func (s *Store) serves(d *drive) bool {
	return len(s.drives) == 1 || !d.device.Unreadable() ||
		!slices.ContainsFunc(s.drives, func(other *drive) bool { return !other.device.Unreadable() })
}

// resolve finds an object that is whole, and appends a head's spans to spans. The drive is
// nil for a miss.
func (s *Store) resolve(f layout.Fingerprint, why intent, spans *[]layout.Span) (*drive, index.Entry) {
	for {
		moves := s.moves.Load()
		for _, d := range s.drives {
			if !s.serves(d) {
				continue
			}
			if entry, found := d.resolve(f, why, spans); found {
				return d, entry
			}
			*spans = (*spans)[:0]
		}
		if s.moves.Load() == moves {
			return nil, index.Entry{}
		}
	}
}

func (d *drive) resolve(f layout.Fingerprint, why intent, spans *[]layout.Span) (index.Entry, bool) {
	l := lookup{drive: d, why: why, now: d.store.clock.Now()}
	entry, found := l.find(f, spans)
	if found && l.findExtents(*spans) {
		// Within one tick the order of uses hardly matters, so a hot key costs the simulator nothing.
		if entry.Renewed && d.store.sizing.Samples(f, entry.Size) {
			d.sampleUse(f, why == asUse|toRead)
		}
		return entry, true
	}
	if found && !l.unreadable {
		d.dropHead(f, entry.Position)
	}
	return index.Entry{}, false
}

// dropHead removes an object that has lost an extent.
func (d *drive) dropHead(f layout.Fingerprint, at layout.Position) {
	s, cause := d.store, Evicted
	if s.counters.damaged.Load() > 0 {
		cause = CauseUnknown
	}
	d.noteEviction(f)
	d.index.RemoveIf(f, func(position layout.Position, _ layout.Mark) bool {
		if position == at {
			s.removals.Note(f, cause)
			s.counters.evictions.Add(1)
		}
		return position == at
	})
}

func (d *drive) hasExtents(spans []layout.Span, why intent) bool {
	l := lookup{drive: d, why: why, now: d.store.clock.Now()}
	return l.findExtents(spans)
}

// A lookup gives all records of an object the same mark, so that reclaim judges them alike.
type lookup struct {
	drive *drive
	why   intent
	now   uint64
	// unreadable says that a record was passed over which may yet come back.
	unreadable bool
	// usage adds up the records that a glance has found.
	usage index.Usage
}

func (l *lookup) find(f layout.Fingerprint, spans *[]layout.Span) (entry index.Entry, found bool) {
	switch d := l.drive; l.why &^ toRead {
	case asUse:
		entry, found = d.index.Renew(f, layout.UsedAt(l.now), spans)
	case asUpload:
		entry, found = d.index.Renew(f, layout.StoredAt(l.now), spans)
	default:
		entry, found = d.index.Peek(f, spans)
		usage := entry.Usage()
		l.usage.Bytes, l.usage.Weight = l.usage.Bytes+usage.Bytes, l.usage.Weight+usage.Weight
	}
	if record := l.drive.unreadable.find(f, entry.Position); found && record != nil {
		l.unreadable = l.why&toRead == 0 || l.drive.reread(f, record) != nil
	}
	return entry, found && !l.unreadable
}

func (l *lookup) findExtents(spans []layout.Span) bool {
	for _, span := range spans {
		for ordinal := range span.Extents() {
			if _, found := l.find(layout.ExtentFingerprint(span.Stream, ordinal), nil); !found {
				return false
			}
		}
	}
	return true
}
