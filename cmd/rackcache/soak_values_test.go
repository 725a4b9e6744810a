//go:build soak

package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"time"
)

// editedPrefix starts the keys that are replaced and deleted. The bucket never expires them, so
// it always has an old version to offer.
const editedPrefix = "kv/edited-"

// A change is a put or a delete. Each takes the key's next version.
type change struct {
	version      int
	acknowledged time.Time
}

type editedValue struct {
	path   string
	latest int
	// changes are those that were acknowledged: the last one that is surely durable, and all later ones.
	// No version before the last of them may be served.
	changes []change
}

func (v *editedValue) floor() int { return v.changes[len(v.changes)-1].version }

// content is one record for most versions, and several extents for some.
func (v *editedValue) content(pool *contentPool, version int) []byte {
	size := version * 997 % 5000
	if version%32 == 7 {
		size *= 200
	}
	return append(fmt.Appendf(nil, "%d %s ", version, v.path), pool.random[version*7919%poolStarts:][:size]...)
}

// An editor tests promise 4 on keys of its own. It changes some many times a lap. Others rest
// until the device has evicted them, and are then read from the bucket.
type editor struct {
	random *rand.Rand
	values []editedValue
	// unread are the keys to read first after a restart.
	unread    []int
	lastStage *stage
}

const hotValues, allValues = 32, 4096

func newEditor(number int, random *rand.Rand) *editor {
	e := &editor{random: random}
	for i := range allValues {
		e.values = append(e.values, editedValue{path: fmt.Sprintf("/%s%d-%d", editedPrefix, number, i), changes: []change{{}}})
	}
	return e
}

func (e *editor) step(st *stage, l link) {
	if e.lastStage != st {
		e.lastStage, e.unread = st, e.random.Perm(hotValues)
	}
	for ; len(e.unread) > 0; e.unread = e.unread[1:] {
		e.read(st, l, &e.values[e.unread[0]])
	}

	// A cold key has about one turn in a lap.
	coldValues := min(max(int(st.lapTime.Seconds()*10), 1), allValues-hotValues)
	v := &e.values[e.random.IntN(hotValues)]
	if e.random.IntN(2) == 0 {
		v = &e.values[hotValues+e.random.IntN(coldValues)]
	}
	roll := e.random.IntN(8)
	if roll >= 4 {
		e.read(st, l, v)
		return
	}
	v.latest++
	var err error
	if roll == 0 {
		_, err = l.do("DELETE", v.path, nil)
	} else {
		_, err = l.do("PUT", v.path, v.content(st.contents, v.latest))
	}
	if st.succeeded("a change of "+v.path, err) {
		v.changes = append(v.changes, change{v.latest, time.Now()})
		for len(v.changes) > 1 && time.Since(v.changes[1].acknowledged) > time.Minute {
			v.changes = v.changes[1:]
		}
		st.counts.changes.Add(1)
	}
}

func (e *editor) read(st *stage, l link, v *editedValue) {
	got, err := l.do("GET", v.path, nil)
	if errors.Is(err, errMiss) || isUnavailable(err) || !st.succeeded(v.path, err) {
		return
	}
	version := 0
	if _, _ = fmt.Sscan(string(got[:min(len(got), 20)]), &version); version < v.floor() || version > v.latest {
		st.t.Errorf("promise 4 is broken at lap %.2f: %s has version %d, after %+v", st.lap(), v.path, version, v.changes)
		return
	}
	st.verify(v.path, got, v.content(st.contents, version))
	if version > 1 {
		st.counts.latestVersions.Add(1)
	}
}

// crashed forgets the changes that a crash may have lost.
func (e *editor) crashed(durableUntil time.Time) {
	for i := range e.values {
		v := &e.values[i]
		for v.changes[len(v.changes)-1].acknowledged.After(durableUntil) {
			v.changes = v.changes[:len(v.changes)-1]
		}
	}
}
