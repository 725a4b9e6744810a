package pagecache

import (
	"time"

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
	entry, present := s.resolve(s.log.Fingerprint(key.encode(scratch[:])), why, &spans)
	return entry.Size, present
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
	nameStart := len(encoded) - len(prefix.Name)
	// The catalogue keeps a lost object's key until reclaim comes by.
	for want := limit; ; want *= 2 {
		var listed []Listed
		items := s.catalogue.Newest(encoded, want)
		for _, item := range items {
			var spans []layout.Span
			if entry, ok := s.resolve(s.log.Fingerprint(layout.Key(item.Key)), asGlance, &spans); ok && len(listed) < limit {
				listed = append(listed, Listed{item.Key[nameStart:], entry.Size, item.Stamp.Time()})
			}
		}
		if len(listed) >= limit || len(items) < want {
			return listed
		}
	}
}

// Count returns how many names start with the prefix's, in an ordered namespace.
// Until reclaim comes by, that includes objects which were lost to damage.
func (s *Store) Count(prefix Key) int { return s.catalogue.Count(string(prefix.encode(nil))) }

// An intent says what a lookup does to the marks of the records that it finds.
type intent int

const (
	asGlance intent = iota // leaves them alone
	asUpload               // restarts their retention window
	asUse                  // does that, and makes them worth copying beyond it
)

func (s *Store) find(f layout.Fingerprint, why intent, spans *[]layout.Span) (index.Entry, bool) {
	switch why {
	case asUse:
		return s.index.Renew(f, layout.UsedAt(s.clock.Now()), spans)
	case asUpload:
		return s.index.Renew(f, layout.StoredAt(s.clock.Now()), spans)
	default:
		return s.index.Peek(f, spans)
	}
}

// resolve finds an object that is whole, and appends a head's spans to spans.
func (s *Store) resolve(f layout.Fingerprint, why intent, spans *[]layout.Span) (index.Entry, bool) {
	entry, found := s.find(f, why, spans)
	if found && !s.hasExtents(*spans, why) {
		s.index.RemoveAt(f, entry.Position)
		return index.Entry{}, false
	}
	return entry, found
}

func (s *Store) hasExtents(spans []layout.Span, why intent) bool {
	for _, span := range spans {
		for ordinal := range span.Extents() {
			if _, found := s.find(layout.ExtentFingerprint(span.Stream, ordinal), why, nil); !found {
				return false
			}
		}
	}
	return true
}
