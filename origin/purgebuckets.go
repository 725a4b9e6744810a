package origin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"rackcache/origin/internal/bucket"
)

// firstRulesTime is how long a start waits for the buckets' purges, and then each read of a value.
const firstRulesTime = 500 * time.Millisecond

// learnRules comes before the rest of the journal, which may be long. After a passing error the
// first whole poll takes its place. A bucket that refuses listings will never tell of any purge.
func (b *backing) learnRules() {
	var failure error
	err := b.bucket.List(b.lifetime, b.prefix+ruleFolder, "", probeLimits, func(name string) bool {
		failure = errors.Join(failure, b.learnRule(name))
		return true
	})
	if err == nil && failure == nil || bucket.IsRefusal(err) {
		b.knowRules()
	}
}

func (b *backing) awaitRules(ctx context.Context) (known bool) {
	select {
	case <-b.rulesKnown:
		return true
	default:
	}
	ctx, cancel := context.WithTimeout(ctx, firstRulesTime)
	defer cancel()
	return await(ctx, b.rulesKnown)
}

// mayBePurged is true of any writer's value until the bucket's purges are known.
func (b *backing) mayBePurged(t target, version *bucket.Info) bool {
	return t.mutable && !version.Author.Time.IsZero() && (!b.awaitRules(b.lifetime) || b.purges.hideVersion(t.path, version))
}

// learnRule takes up a rule that the journal lists.
func (b *backing) learnRule(name string) error {
	id := strings.TrimPrefix(name, b.prefix+ruleFolder)
	if b.purges.snapshot(id).ID != "" || b.journal.ignored[id] {
		return nil
	}
	content, err := b.readWhole(b.lifetime, name, probeLimits)
	if err != nil && !errors.Is(err, bucket.ErrNoKey) {
		return err
	}
	var r rule
	if json.Unmarshal(content, &r) != nil || r.ID != id || time.Since(r.Until) > ruleLife || len(id) > 64 {
		if len(b.journal.ignored) < maxRules {
			b.journal.ignored[id] = true
		}
		return nil
	}
	// A rule from the future would remove what is yet to be written.
	if r = r.shifted(-b.bucket.ClockOffset()); r.Until.After(time.Now()) {
		r.Until = time.Now().Round(0)
	}
	b.logger.Info("another box has purged a writer", "writer", r.Writer)
	// The first box's sweep has all but what this one has sent since.
	_, err = b.beginRule(&progress{rule: r, SweepFrom: r.Until, Published: []bucketID{b.id}})
	return err
}

// spreadRules publishes and sweeps until the store stops. A sweep may take hours, so it
// has a goroutine of its own and delays no later rule's publication.
func (b *backing) spreadRules() {
	var sweeping atomic.Bool
	for {
		var due []progress
		for _, r := range b.purges.all() {
			switch p := b.purges.snapshot(r.ID); {
			case b.down():
			case !slices.Contains(p.Published, b.id) && b.publishRule(r) != nil:
			case p.Applied && p.Sweeps && !slices.Contains(p.Swept, b.id):
				due = append(due, p)
			}
		}
		if len(due) > 0 && sweeping.CompareAndSwap(false, true) {
			b.background.Go(func() {
				defer sweeping.Store(false)
				for i := range due {
					b.sweepRule(&due[i])
				}
			})
		}
		select {
		case <-b.rulesChanged:
		case <-time.After(rulePause):
		case <-b.lifetime.Done():
			return
		}
	}
}

func (b *backing) publishRule(r rule) error {
	content, err := json.Marshal(r.shifted(b.bucket.ClockOffset()))
	if err == nil {
		err = b.wrote(b.bucket.Put(b.lifetime, b.prefix+ruleFolder+r.ID, bucket.Bytes(content), bucket.Labels{}, bucket.Condition{}))
	}
	if err != nil {
		return err
	}
	return b.updateRule(r.ID, func(p *progress) { p.Published = append(p.Published, b.id) })
}

func (b *backing) sweepRule(p *progress) {
	if slices.Contains(b.purges.snapshot(p.ID).Swept, b.id) {
		return
	}
	began := time.Now()
	removed, err := b.eachMatch(b.lifetime, &p.rule, p.SweepFrom, func(key string, held *bucket.Info) error {
		if err := b.wrote(b.bucket.Delete(b.lifetime, key, bucket.IfStill(held))); !errors.Is(err, bucket.ErrChanged) {
			return err
		}
		return nil
	})
	if err != nil {
		b.logger.Warn("a purge cannot be finished in a bucket; it is tried again", "bucket", b.address, "writer", p.Writer, "error", err)
		pause(b.lifetime, 5*rulePause+sweepRest*time.Since(began))
		return
	}
	b.logger.Info("a purge is finished in a bucket", "bucket", b.address, "writer", p.Writer, "objects", removed)
	// If this is not saved, a restart only sweeps again.
	_ = b.updateRule(p.ID, func(p *progress) { p.Swept, p.swept = append(p.Swept, b.id), p.swept+removed })
}

// eachMatch looks at each value in the bucket that was changed since about a time.
func (b *backing) eachMatch(ctx context.Context, r *rule, since time.Time, visit func(key string, held *bucket.Info) error) (int64, error) {
	var count atomic.Int64
	looks, failed := errgroup.WithContext(ctx)
	looks.SetLimit(parallelSweep)
	err := b.bucket.ListSince(failed, b.prefix+tenantFolder(r.Tenant), "", since.Add(-maxClockSkew), bucket.Background, func(key string) bool {
		if path := strings.TrimPrefix(key, b.prefix); b.mayBeValue(path) {
			looks.Go(func() error {
				held, err := b.stat(failed, path, bucket.Background)
				if held == nil || !r.matchesVersion(path, held) {
					return err
				}
				count.Add(1)
				return visit(key, held)
			})
		}
		return failed.Err() == nil
	})
	err = cmp.Or(looks.Wait(), err, ctx.Err())
	return count.Load(), err
}

// mayBeValue spares a sweep the look at most of a bucket's objects.
func (s *shared) mayBeValue(path string) bool {
	if rest, confined := strings.CutPrefix(path, tenantsFolder); confined {
		_, path, _ = strings.Cut(rest, "/")
	}
	return !slices.ContainsFunc(s.unswept, func(folder string) bool { return strings.HasPrefix(path, folder) })
}
