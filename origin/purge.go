package origin

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/origin/internal/bucket"
	"rackcache/pagecache"
)

// A purge of a writer is a rule, and not a list of keys, because a bucket holds values that
// no box has on its device:
//
//  1. The rule is made durable on the device. From then on the box reads nothing from a
//     bucket that it matches, and it removes its own copies.
//  2. The rule is put in each bucket's journal, where every other box finds it and does step 1.
//  3. A sweep lists each bucket and removes what matches. That only tidies up, so it may be slow.

const (
	// A rule's name comes after all of the journal's batches, so each listing of those has it.
	ruleFolder = journalFolder + "purge-"
	// A rule lasts well beyond any lifecycle rule's age, and so outlasts what a sweep missed.
	ruleLife = 90 * 24 * time.Hour
	maxRules = 1000

	rulePause = 2 * time.Second
	// bucketPatience is how long a caller waits for the sweeps, or for a count.
	bucketPatience = 20 * time.Second
	parallelSweep  = 32
)

// purgesID stands in the place of a bucket's id in the names of the rules' records.
var purgesID = idOf("purges")

// A Purge names the values that one writer has stored. Blobs are spared, as their hashes vouch for them.
type Purge struct {
	Writer string `json:"writer"`
	// Tenant, if set, spares all other tenants.
	Tenant string    `json:"namespace,omitempty"`
	Since  time.Time `json:"since,omitzero"`
}

// Purged counts objects, of which some protocols have several for an entry.
type Purged struct {
	OnDevice, InBuckets int64
	// Unfinished says that the buckets were not gone through in time. A purge goes on in the background.
	Unfinished bool
	// Unannounced says that no bucket has taken the purge so far, so no other box knows of it.
	Unannounced bool
}

// A rule is a purge that has begun. It is stored as JSON.
type rule struct {
	Purge
	ID    string    `json:"id"`
	Until time.Time `json:"until"`
}

func (r *rule) matches(writer string, written time.Time) bool {
	return (&pagecache.Owner{Writer: writer}).SameWriter(r.Writer) && !written.Before(r.Since) && !written.After(r.Until)
}

func (r *rule) matchesOwner(owner *pagecache.Owner, created time.Time) bool {
	return !owner.Verified && owner.Tool != unknownTool && (r.Tenant == "" || r.Tenant == owner.Tenant) && r.matches(owner.Writer, cmp.Or(owner.Written, created))
}

// matchesVersion tells a value from a blob by its checksum.
func (r *rule) matchesVersion(path string, version *bucket.Info) bool {
	return version.CRC32C != "" && !version.Author.Time.IsZero() && strings.HasPrefix(path, tenantFolder(r.Tenant)) && r.matches(version.Author.Writer, version.Author.Time)
}

// shifted moves a rule from one clock to another.
func (r rule) shifted(by time.Duration) rule {
	if r.Until = r.Until.Add(by); !r.Since.IsZero() {
		r.Since = r.Since.Add(by)
	}
	return r
}

// progress is what this box has done for a rule. It is stored as JSON.
type progress struct {
	rule
	Applied bool `json:"applied"`
	// SweepFrom is the oldest time of change that this box's sweeps look at.
	SweepFrom time.Time `json:"sweep_from,omitzero"`
	// Published and Swept list buckets. A box that had nothing to do with the writer sweeps none.
	Published []bucketID `json:"published"`
	Swept     []bucketID `json:"swept"`
	Sweeps    bool       `json:"sweeps"`

	swept int64
}

type purges struct {
	// rules is never changed once it is published.
	rules atomic.Pointer[[]rule]

	// applying is held from a rule's arrival until the device is rid of its matches.
	applying sync.Mutex

	mu       sync.Mutex // guards progress, and changes to rules
	progress map[string]*progress
}

func (p *purges) all() []rule {
	if rules := p.rules.Load(); rules != nil {
		return *rules
	}
	return nil
}

func (p *purges) hideVersion(path string, version *bucket.Info) bool {
	return slices.ContainsFunc(p.all(), func(r rule) bool { return r.matchesVersion(path, version) })
}

func (p *purges) hideCopy(owner *pagecache.Owner) bool {
	return slices.ContainsFunc(p.all(), func(r rule) bool { return r.matchesOwner(owner, time.Time{}) })
}

// CountPurge returns what PurgeWriter would remove.
func (s *Store) CountPurge(ctx context.Context, p Purge) (found Purged, err error) {
	r := newRule(p)
	if found.OnDevice, err = s.eachLocal(ctx, &r, func(pagecache.Value) error { return nil }); err != nil {
		return found, err
	}
	ctx, cancel := context.WithTimeout(ctx, bucketPatience)
	defer cancel()
	for _, b := range s.backings {
		count, err := b.eachMatch(ctx, &r, r.Since, func(string, *bucket.Info) error { return nil })
		found.InBuckets, found.Unfinished = found.InBuckets+count, found.Unfinished || err != nil
	}
	return found, nil
}

func newRule(p Purge) rule {
	p.Writer = unlessAnonymous(p.Writer)
	return rule{p, rand.Text(), time.Now().Round(0)}
}

// PurgeWriter removes a writer's values. Once it has returned nil, this box serves none of them
// again, and the other boxes follow as soon as a bucket works.
func (s *Store) PurgeWriter(ctx context.Context, p Purge) (removed Purged, err error) {
	r := newRule(p)
	// Once begun, it does not end with its request.
	if removed.OnDevice, err = s.beginRule(&progress{rule: r, SweepFrom: r.Since, Sweeps: true}); err != nil || !s.HasBuckets() {
		return removed, err
	}
	ctx, cancel := context.WithTimeout(ctx, bucketPatience)
	defer cancel()
	for removed.Unfinished = true; removed.Unfinished && pause(ctx, 20*time.Millisecond); {
		state := s.purges.snapshot(r.ID)
		removed.InBuckets, removed.Unfinished, removed.Unannounced = state.swept, len(state.Swept) < len(s.backings), len(state.Published) == 0
	}
	return removed, nil
}

func (s *shared) beginRule(p *progress) (removed int64, err error) {
	s.purges.applying.Lock()
	defer s.purges.applying.Unlock()
	r := p.rule
	if s.HasBuckets() {
		if err := s.addRule(p); err != nil {
			return 0, err
		}
	}
	return s.applyRule(&r)
}

func (s *shared) eachLocal(ctx context.Context, r *rule, visit func(pagecache.Value) error) (int64, error) {
	var count atomic.Int64
	err := s.local.EachValueOf(ctx, r.Writer, func(v pagecache.Value) error {
		if !r.matchesOwner(&v.Owner, v.Created) {
			return nil
		}
		count.Add(1)
		return visit(v)
	})
	return count.Load(), err
}

// applyRule removes the device's matches, durably.
func (s *shared) applyRule(r *rule) (removed int64, err error) {
	removed, err = s.eachLocal(s.lifetime, r, s.dropValue)
	if err = errors.Join(err, s.local.Sync()); err != nil || !s.HasBuckets() {
		return removed, err
	}
	return removed, s.updateRule(r.ID, func(p *progress) { p.Applied, p.Sweeps = true, p.Sweeps || removed > 0 })
}

// dropValue turns an upload that is still queued into a delete, since the bucket may have
// the value that it replaced.
func (s *shared) dropValue(v pagecache.Value) error {
	defer s.keys.Lock(v.Key.Name).Unlock()
	if created, present, err := s.createdAt(v.Key); err != nil || !present || !created.Equal(v.Created) {
		return err
	}
	for _, b := range s.backings {
		e, err := b.entryOf(v.Key)
		if err == nil && e.task.writes() {
			e.task = remove
			err = b.enqueue(e, changeLane)
		}
		if err != nil && !errors.Is(err, errNoEntry) {
			return err
		}
	}
	return s.local.Delete(v.Key)
}

func ruleKey(id string) pagecache.Key { return purgesID.record(stateLane, []byte(id)) }

// addRule returns once a rule is in force and durable. It does nothing for one that is known.
func (s *shared) addRule(added *progress) error {
	p := &s.purges
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.progress[added.ID] != nil {
		return nil
	}
	var rules []rule
	for _, r := range p.all() {
		if time.Since(r.Until) < ruleLife {
			rules = append(rules, r)
		} else if s.local.Delete(ruleKey(r.ID)) == nil {
			delete(p.progress, r.ID)
		}
	}
	if len(rules) >= maxRules {
		return fmt.Errorf("%w: there have been %d purges of writers within %d days", pagecache.ErrTooLarge, maxRules, ruleLife/(24*time.Hour))
	}
	if err := s.saveRule(added); err != nil {
		return err
	}
	p.progress[added.ID] = added
	p.rules.Store(new(append(rules, added.rule)))
	s.presence.forgetAll()
	s.signalRules()
	return nil
}

func (s *shared) signalRules() {
	for _, b := range s.backings {
		signal(b.rulesChanged)
	}
}

func (s *shared) saveRule(p *progress) error {
	record, err := json.Marshal(p)
	return cmp.Or(err, s.local.Put(ruleKey(p.ID), nil, record), s.local.Sync())
}

func (s *shared) updateRule(id string, change func(*progress)) error {
	s.purges.mu.Lock()
	defer s.purges.mu.Unlock()
	p := s.purges.progress[id]
	if p == nil {
		return nil
	}
	change(p)
	s.signalRules()
	return s.saveRule(p)
}

func (p *purges) snapshot(id string) progress {
	p.mu.Lock()
	defer p.mu.Unlock()
	return *cmp.Or(p.progress[id], &progress{})
}

func (s *shared) loadRules() error {
	s.purges.progress = map[string]*progress{}
	var rules []rule
	for _, listed := range s.local.List(ruleKey(""), maxRules) {
		record, err := s.readRecord(backlogSpace.Key([]byte(listed.Name)))
		if p := new(progress); err == nil && json.Unmarshal(record, p) == nil {
			s.purges.progress[p.ID], rules = p, append(rules, p.rule)
		} else if unlessGone(err) != nil {
			return err
		}
	}
	s.purges.rules.Store(&rules)
	return nil
}

// resumeRules finishes on the device what a crash or a failing device has left undone.
func (s *shared) resumeRules() {
	for failed, wait := map[string]bool{}, time.Duration(0); pause(s.lifetime, wait); wait = rulePause {
		for _, r := range s.purges.all() {
			if s.purges.snapshot(r.ID).Applied || !s.purges.applying.TryLock() {
				continue
			}
			_, err := s.applyRule(&r)
			if s.purges.applying.Unlock(); err != nil && !failed[r.ID] {
				s.logger.Error("a purge cannot be finished on the device; it is tried again", "writer", r.Writer, "error", err)
				failed[r.ID] = true
			}
		}
	}
}
