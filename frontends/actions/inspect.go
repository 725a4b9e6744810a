package actions

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"rackcache/frontends/auth"
	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

// lookupPath is the path of a lookup, with the arguments that are not empty.
func lookupPath(namesAndValues ...string) string {
	var arguments []string
	for pair := range slices.Chunk(namesAndValues, 2) {
		if pair[1] != "" {
			arguments = append(arguments, pair[0]+"="+url.QueryEscape(pair[1]))
		}
	}
	return restPrefix + "cache?" + strings.Join(arguments, "&")
}

// item names an entry of the caller's repository in its build.
func (c *caller) item(scope, key, version string) activity.Item {
	if scope == unscoped {
		scope = ""
	}
	path := lookupPath("keys", key, "version", version, "repository", c.repository, "scope", scope)
	return activity.Item{Path: func() string { return path }, Name: []byte(path), Target: []byte(key)}
}

// explainMiss says what became of the first key, in the nearest scope that ever had it.
func (c *caller) explainMiss(key, version string) (scope string, why activity.Explanation) {
	if err := cmp.Or(c.unreadable, c.unlisted); err != nil {
		return c.readable[0], activity.ExplainFailure(err)
	}
	why.Reason = activity.NeverStored
	for _, scope := range c.readable {
		switch next := activity.Explain(c.absenceOf(entry{prefix: prefixOf(c.repository, scope, version), key: key}, c.store.CountMiss)); next.Reason {
		case activity.NeverStored:
		case activity.NotKnown:
			why = next
		default:
			return scope, next
		}
	}
	return c.readable[0], why
}

func (c *cache) absenceOf(wanted entry, explain func(origin.Key) pagecache.Absence) pagecache.Absence {
	if e, _, found := c.indexed(wanted.name(), c.store.PeekLocal); found {
		return explain(e.archive())
	}
	return explain(index.Key(wanted.name()))
}

// An operator's lookup has one key, which must match exactly. With a version it is for one
// entry, and for a job's it also takes the repository's id and the scope. Without, it is for
// that key in every version, repository and scope, and an id picks one of those.
type operatorLookup struct {
	cache
	key, id string
	// exact is nil without a version.
	exact *entry
}

func (f *service) parseOperatorLookup(r *server.Request) (*operatorLookup, error) {
	argument := func(name string) string { return string(r.HTTP.QueryArgs().Peek(name)) }
	l, version := &operatorLookup{cache: f.cacheOf(r), key: argument("keys"), id: argument("id")}, argument("version")
	switch {
	case checkKey(l.key) != nil, version != "" && checkVersion(version) != nil:
		return nil, fmt.Errorf("%w; an Actions entry is at %s", server.ErrNoEntry, lookupPath("keys", "KEY"))
	case version != "":
		l.exact = &entry{prefix: prefixOf(argument("repository"), cmp.Or(argument("scope"), unscoped), version), key: l.key}
	case r.HasLogins() && r.Role < auth.Admin:
		return nil, failure.Denied.Errorf("only an admin may search by a key alone; add the version, as a build's page has it")
	}
	return l, nil
}

// matches returns each entry once, newest first. Some may have lost their archives.
func (l *operatorLookup) matches() (found []entry) {
	if l.exact != nil {
		found, _ = l.listBuckets(l.exact.prefix, l.key)
		if e, _, indexed := l.indexed(l.exact.name(), l.store.PeekLocal); indexed {
			found = append(found, e)
		}
	} else {
		found = append(l.searchBuckets(), l.searchDevice()...)
	}
	seen := map[string]bool{}
	return slices.DeleteFunc(newestFirst(found), func(e entry) bool {
		e.key = l.key
		name := string(e.archive().Name)
		defer func() { seen[name] = true }()
		return seen[name] || l.id != "" && l.id != strconv.FormatUint(e.id, 10)
	})
}

func (l *operatorLookup) searchDevice() (found []entry) {
	for name := range l.store.NamesLocal(index.Key(nil)) {
		if name[min(len(keyPrefix{}), len(name)):] == l.key {
			if e, _, indexed := l.indexed([]byte(name), l.store.PeekLocal); indexed {
				found = append(found, e)
			}
		}
	}
	return found
}

func (l *operatorLookup) searchBuckets() (found []entry) {
	if !l.store.HasBuckets() {
		return nil
	}
	var names []string
	infix := "/" + origin.Segment(l.key) + "@"
	names, l.unlisted = l.store.Search(l.ctx, bucketIndex.Key(nil), func(name string) bool { return strings.Contains(name, infix) })
	for _, name := range names {
		if e, sound := parseListed(name); sound {
			found = append(found, e)
		}
	}
	return found
}

// parseListed reads a name in the buckets' index, but for the key.
func parseListed(name string) (e entry, sound bool) {
	folder, rest, _ := strings.Cut(name, "/")
	_, numbers, _ := strings.Cut(rest, "@")
	prefix, _ := hex.DecodeString(folder)
	var nanoseconds int64
	_, err := fmt.Sscanf(numbers, "%x-%x", &nanoseconds, &e.id)
	e.created, e.bucketName = time.Unix(0, nanoseconds), name
	return e, err == nil && copy(e.prefix[:], prefix) == len(e.prefix)
}

// maxMatches are described. All are purged.
const maxMatches = 200

func (f *service) inspect(r *server.Request) (server.Entry, error) {
	l, err := f.parseOperatorLookup(r)
	if err != nil {
		return server.Entry{}, err
	}
	var present []server.Entry
	absent := server.Entry{Explanation: activity.Explanation{Reason: activity.NotKnown, Detail: "no entry has this key; the reason is known only for a key with its version"}}
	for _, e := range l.matches() {
		e.key = l.key
		described := r.Inspect(e.archive())
		if described.Path = activity.Text(lookupPath("keys", l.key, "id", strconv.FormatUint(e.id, 10))); !described.Present {
			absent.Uncertain = absent.Uncertain || described.Uncertain
		} else if present = append(present, described); len(present) == maxMatches {
			break
		}
	}
	if len(present) > 0 {
		newest := present[0]
		if newest.Path = ""; l.exact == nil {
			newest.Matches = present
		}
		return newest, nil
	}
	if err := cmp.Or(l.unreadable, l.unlisted); err != nil {
		absent.Explanation, absent.Uncertain = activity.ExplainFailure(err), true
	} else if l.exact != nil {
		absent.Explanation = activity.Explain(l.absenceOf(*l.exact, l.store.Absence))
	}
	return absent, nil
}

func (f *service) purge(r *server.Request) error {
	l, err := f.parseOperatorLookup(r)
	if err != nil {
		return err
	}
	for _, e := range l.matches() {
		e.key = l.key // An index entry without its archive matches nothing.
		err = errors.Join(err, l.store.Purge(e.archive()))
		if ours, _, indexed := l.indexed(e.name(), l.store.PeekLocal); !indexed || ours.id == e.id {
			err = errors.Join(err, l.store.Delete(index.Key(e.name())))
		}
	}
	// Another box's entry is known only from the listing.
	return errors.Join(err, l.unreadable, l.unlisted)
}
