package activity

import (
	"hash/maphash"
	"maps"
	"math/bits"
	"slices"
	"strings"
	"sync"
)

// results numbers the entries that builds have hit, with their targets. A rack hits the same
// ones again and again, and in about the same order. So each is kept once, and a build needs
// little more than a bit for it.
type results struct {
	maxBytes int64

	mu sync.RWMutex // guards the fields below
	// oldestFirst has the ids from first on.
	oldestFirst []result
	first       uint64
	ids         map[uint64]uint64 // by hash
	bytes       int64
}

type result struct {
	Action
	hash uint64
}

// idOf is false for a hit without a target, which nobody could search for.
func (r *results) idOf(t *Trace, item Item) (id uint64, named bool) {
	if item.Target == nil {
		item.Target = t.Target
	}
	if len(item.Target) == 0 {
		return 0, false
	}
	seed := t.log.seed
	hash := maphash.Bytes(seed, item.Name) ^ bits.RotateLeft64(maphash.Bytes(seed, item.Target), 1) ^ bits.RotateLeft64(maphash.String(seed, t.Tenant), 2)
	r.mu.RLock()
	id, known := r.ids[hash]
	// One that is soon to go is added again, or a new build would lose it too.
	known = known && (id-r.first >= uint64(len(r.oldestFirst))/4 || r.bytes < r.maxBytes*3/4)
	if r.mu.RUnlock(); known {
		return id, true
	}
	return r.add(result{t.action(item), hash}), true
}

func (r *results) add(added result) (id uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ids == nil {
		r.ids = map[uint64]uint64{}
	}
	id = r.first + uint64(len(r.oldestFirst))
	r.oldestFirst, r.ids[added.hash] = append(r.oldestFirst, added), id
	for r.bytes += added.bytes(); r.bytes > r.maxBytes; r.first++ {
		oldest := r.oldestFirst[0]
		if r.ids[oldest.hash] == r.first {
			delete(r.ids, oldest.hash)
		}
		r.bytes, r.oldestFirst[0], r.oldestFirst = r.bytes-oldest.bytes(), result{}, r.oldestFirst[1:]
	}
	return id
}

func (r *results) get(id uint64) (found Action, known bool) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if id < r.first || id-r.first >= uint64(len(r.oldestFirst)) {
		return Action{}, false
	}
	return r.oldestFirst[id-r.first].Action, true
}

// A Query picks builds.
type Query struct {
	// Sees reports whether the caller may see a namespace.
	Sees func(namespace string) bool
	// ID, if set, picks the builds whose ids start with it. Target picks those that have hit or
	// missed a target whose name holds it, and only those of their results. Either brings the details.
	ID, Target string
	Limit      int
}

// maxDetailed builds are returned with their details, and with maxResults among them.
const maxDetailed, maxResults = 50, 2000

// Builds returns the newest first.
func (l *Log) Builds(q Query) []Build {
	found, detailed, room := []Build{}, q.ID != "" || q.Target != "", maxResults
	if detailed {
		q.Limit = min(q.Limit, maxDetailed)
	}
	all := l.builds.list()
	exact := slices.ContainsFunc(all, func(b *build) bool { return b.ID == q.ID && q.Sees(b.Namespace) })
	// A search for a target judges each result once, however many builds have hit it.
	matches := l.results.matching(q.Target)
	for _, b := range slices.Backward(all) {
		if len(found) == q.Limit {
			break
		} else if !q.Sees(b.Namespace) || !strings.HasPrefix(b.ID, q.ID) || exact && b.ID != q.ID {
			continue
		}
		copied, words := b.snapshot(detailed)
		l.results.list(&copied.Details, words, matches, room)
		missed := slices.ContainsFunc(copied.FirstMisses, func(m Miss) bool { return strings.Contains(m.Target, q.Target) })
		if q.ID != "" || q.Target == "" || missed || len(copied.Results)+copied.MoreResults > 0 {
			found, room = append(found, copied), room-len(copied.Results)
		}
	}
	return found
}

// matching returns the ids whose target holds a text, in the form of a build's results, or nil for all.
func (r *results) matching(target string) map[uint64]uint64 {
	if target == "" {
		return nil
	}
	r.mu.RLock()
	first, end := r.first, r.first+uint64(len(r.oldestFirst))
	r.mu.RUnlock()
	words := map[uint64]uint64{}
	for id := first; id < end; id++ {
		if action, _ := r.get(id); strings.Contains(action.Target, target) {
			words[id/64] |= 1 << (id % 64)
		}
	}
	return words
}

func (r *results) list(d *Details, words, matches map[uint64]uint64, room int) {
	listed := map[Action]bool{}
	for _, number := range slices.Sorted(maps.Keys(words)) {
		word := words[number]
		if _, known := r.get(number*64 + uint64(bits.TrailingZeros64(word))); !known {
			d.Trimmed = true
		}
		if matches != nil {
			word &= matches[number]
		}
		for ; word != 0; word &= word - 1 {
			switch action, known := r.get(number*64 + uint64(bits.TrailingZeros64(word))); {
			case !known, listed[action], action == Action{}:
			case len(d.Results) < room:
				d.Results, listed[action] = append(d.Results, action), true
			default:
				d.MoreResults++
			}
		}
	}
}
