package admin

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

// reportBytes are the most that one of these replies takes, with what it is made from.
const reportBytes = 6 << 20

// report returns the route of a reply that needs the store and the activity log.
func report[T any](f *Frontend, path string, answer func(*server.Request, *origin.Store, *server.Activity) (T, error)) server.Route {
	return route(path, server.Readers, func(r *server.Request) {
		store, log := f.store.Load(), f.activity.Load()
		if store == nil || log == nil {
			r.Fail(http.StatusServiceUnavailable, errLoading.Error())
			return
		}
		if err := r.Memory.Acquire(r.Context(), reportBytes); err != nil {
			r.FailWith(err)
			return
		}
		defer r.Memory.Release(reportBytes)
		if reply, err := answer(r, store, log); err != nil {
			r.FailWith(err)
		} else {
			server.SendJSON(r, http.StatusOK, reply)
		}
	})
}

func listBuilds(r *server.Request, _ *origin.Store, log *server.Activity) ([]activity.Build, error) {
	arguments := r.HTTP.QueryArgs()
	q := activity.Query{Sees: r.Sees, ID: string(arguments.Peek("id")), Target: string(arguments.Peek("target")), Limit: activity.MaxBuilds}
	if arguments.Has("limit") {
		if q.Limit = arguments.GetUintOrZero("limit"); q.Limit == 0 {
			return nil, failure.Invalid.Errorf("the limit is a number above zero")
		}
	}
	builds := log.Builds(q)
	if len(builds) == 0 && q.ID != "" {
		return nil, failure.Miss.Errorf("no build with the id %.100q is among the last %d, in a namespace that this login may see", q.ID, activity.MaxBuilds)
	}
	for i := range builds {
		builds[i].Login = activity.LoginName(builds[i].Login)
	}
	return builds, nil
}

// A usageRow is what one login's tool holds and has moved.
type usageRow struct {
	activity.Traffic
	Objects     int64 `json:"objects"`
	PlainBytes  int64 `json:"plain_bytes"`
	StoredBytes int64 `json:"stored_bytes"`
}

// listUsage puts the largest first.
func listUsage(r *server.Request, store *origin.Store, log *server.Activity) ([]usageRow, error) {
	rows := map[activity.Traffic]*usageRow{}
	rowOf := func(namespace, login, tool string) *usageRow {
		names := activity.Traffic{Namespace: namespace, Login: activity.LoginName(activity.Text(login)), Tool: activity.Text(tool)}
		if rows[names] == nil {
			rows[names] = &usageRow{Traffic: names}
		}
		return rows[names]
	}
	for _, t := range log.Traffic() {
		row := rowOf(t.Namespace, t.Login, t.Tool)
		row.Requests, row.ReceivedBytes, row.SentBytes = row.Requests+t.Requests, row.ReceivedBytes+t.ReceivedBytes, row.SentBytes+t.SentBytes
	}
	for _, u := range store.Usage() {
		var row *usageRow
		if u.Author == nil {
			row = rowOf(u.Tenant, activity.UnknownWriter, "")
		} else {
			row = rowOf(u.Tenant, u.Author.Writer, u.Author.Tool)
		}
		row.Objects, row.PlainBytes, row.StoredBytes = row.Objects+u.Objects, row.PlainBytes+u.PlainBytes, row.StoredBytes+u.StoredBytes
	}
	visible := []usageRow{}
	for _, row := range rows {
		if r.Sees(row.Namespace) {
			visible = append(visible, *row)
		}
	}
	slices.SortFunc(visible, func(a, b usageRow) int {
		return cmp.Or(cmp.Compare(b.StoredBytes, a.StoredBytes), cmp.Compare(b.SentBytes, a.SentBytes),
			cmp.Compare(a.Namespace, b.Namespace), cmp.Compare(a.Login, b.Login), cmp.Compare(a.Tool, b.Tool))
	})
	return visible, nil
}

// rates are a protocol's totals as they are shown, with two quantiles in place of the histogram.
type rates struct {
	activity.Totals
	P50Seconds float64 `json:"p50_seconds"`
	P99Seconds float64 `json:"p99_seconds"`
}

func ratesOf(t activity.Totals) rates {
	r := rates{t, t.Latency(0.5), t.Latency(0.99)}
	clear(r.Latencies[:])
	return r
}

type week struct {
	PeriodSeconds float64      `json:"period_seconds"`
	Periods       []weekPeriod `json:"periods"`
}

type weekPeriod struct {
	Start     time.Time `json:"start"`
	Protocols []rates   `json:"protocols"`
}

func listHistory(_ *server.Request, store *origin.Store, log *server.Activity) (week, error) {
	log.Advance(time.Now(), store.Estimate())
	w := week{activity.PeriodLength.Seconds(), []weekPeriod{}}
	for _, p := range log.History(time.Now().AddDate(0, 0, -7)) {
		period := weekPeriod{Start: p.Start}
		for _, t := range p.Protocols {
			period.Protocols = append(period.Protocols, ratesOf(t))
		}
		w.Periods = append(w.Periods, period)
	}
	return w, nil
}

// sizing says whether the box is big enough.
type sizing struct {
	// EvictedByAge counts from the start.
	EvictedByAge []ageCount `json:"evicted_by_age"`
	// The estimates are for the lookups of the last day.
	ActionLookups int64      `json:"action_lookups"`
	BlobLookups   int64      `json:"blob_lookups"`
	Estimates     []estimate `json:"estimates"`
}

type ageCount struct {
	// UpToSeconds is absent from the last, which has no bound.
	UpToSeconds float64 `json:"up_to_seconds,omitempty"`
	Objects     int64   `json:"objects"`
}

type estimate struct {
	Factor        float64 `json:"factor"`
	CapacityBytes int64   `json:"capacity_bytes"`
	// A rate is absent if there was no such lookup.
	HitRate       *float64 `json:"hit_rate,omitempty"`
	ActionHitRate *float64 `json:"action_hit_rate,omitempty"`
	BlobHitRate   *float64 `json:"blob_hit_rate,omitempty"`
	// Settled is false until a store of that size would have filled since the start. Before
	// that, the estimate may lie closer to the real rate than it will in the end.
	Settled bool `json:"settled"`
}

func describeSizing(store *origin.Store, stats *pagecache.Stats, log *server.Activity) *sizing {
	s, bounds := &sizing{}, pagecache.EvictionAges()
	for i, count := range stats.EvictedByAge {
		if s.EvictedByAge = append(s.EvictedByAge, ageCount{Objects: count}); i < len(bounds) {
			s.EvictedByAge[i].UpToSeconds = bounds[i].Seconds()
		}
	}
	latest := store.Estimate()
	log.Advance(time.Now(), latest)
	periods := log.History(time.Now().AddDate(0, 0, -1))
	var actionHits, blobHits int64
	for _, p := range periods {
		for _, t := range p.Protocols {
			actionHits, s.ActionLookups = actionHits+t.ActionHits, s.ActionLookups+t.ActionHits+t.ActionMisses
			blobHits, s.BlobLookups = blobHits+t.BlobHits, s.BlobLookups+t.BlobHits+t.BlobMisses
		}
	}
	for size, factor := range pagecache.SizeFactors() {
		actions, blobs := float64(actionHits), float64(blobHits)
		for _, p := range periods {
			actions, blobs = actions+p.GainedHits[0][size], blobs+p.GainedHits[1][size]
		}
		s.Estimates = append(s.Estimates, estimate{
			Factor: factor, CapacityBytes: int64(factor * float64(stats.CapacityBytes)), Settled: latest.Filled[size] || factor == 1,
			HitRate: shareOf(actions+blobs, s.ActionLookups+s.BlobLookups), ActionHitRate: shareOf(actions, s.ActionLookups), BlobHitRate: shareOf(blobs, s.BlobLookups),
		})
	}
	return s
}

func shareOf(hits float64, lookups int64) *float64 {
	if lookups == 0 {
		return nil
	}
	return new(min(max(hits/float64(lookups), 0), 1))
}
