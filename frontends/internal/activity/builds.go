package activity

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// MaxBuilds are kept.
	MaxBuilds = 2000
	// buildPause ends a build that has no id. It outlasts most compilations.
	buildPause = 2 * time.Minute

	maxFirstMisses, maxLargestUploads = 20, 10
)

// A Build is the requests that share an id, or else a login, an address and a tool.
type Build struct {
	ID string `json:"id"`
	// Grouped says that the client sent no id, so the box has made one up.
	Grouped   bool      `json:"grouped,omitempty"`
	Tool      string    `json:"tool"`
	Agent     string    `json:"agent,omitempty"`
	Login     string    `json:"login"`
	Namespace string    `json:"namespace"`
	Address   string    `json:"address"`
	Started   time.Time `json:"started"`
	Ended     time.Time `json:"ended"`

	// Hits and Misses are those of actions. TimedHits said how long their work took.
	Hits               int64   `json:"hits"`
	Misses             int64   `json:"misses"`
	TimedHits          int64   `json:"timed_hits"`
	WorkAvoidedSeconds float64 `json:"work_avoided_seconds"`
	BlobHits           int64   `json:"blob_hits"`
	BlobMisses         int64   `json:"blob_misses"`
	Uploads            int64   `json:"uploads"`
	Errors             int64   `json:"errors"`
	ReceivedBytes      int64   `json:"received_bytes"`
	SentBytes          int64   `json:"sent_bytes"`

	MissReasons map[Reason]int64 `json:"miss_reasons,omitempty"`
	Details
}

// Details are the parts of a build that have names in them. The oldest builds lose theirs when memory is short.
type Details struct {
	FirstMisses    []Miss   `json:"first_misses,omitempty"`
	LargestUploads []Upload `json:"largest_uploads,omitempty"`
	// Results are the hits that named a target, and MoreResults counts those that the list leaves out.
	Results     []Action `json:"results,omitempty"`
	MoreResults int      `json:"more_results,omitempty"`
	// Trimmed says that some details are no longer known.
	Trimmed bool `json:"trimmed,omitempty"`
}

// An Action is an entry, and what the client wanted it for.
type Action struct {
	Path     string `json:"path"`
	Target   string `json:"target,omitempty"`
	Mnemonic string `json:"mnemonic,omitempty"`
}

// bytes is about the memory of an action and of what comes with it in a list.
func (a *Action) bytes() int64 { return int64(len(a.Path)+len(a.Target)+len(a.Mnemonic)) + 150 }

// A Miss is a lookup that found nothing.
type Miss struct {
	Action
	Explanation
	Time time.Time `json:"time"`
}

// An Upload is an entry that was stored.
type Upload struct {
	Action
	Size int64 `json:"size"`
}

type build struct {
	// These, and the texts of the Build, never change.
	group, handle uint64
	traffic       *trafficRow
	// ended is in Unix nanoseconds, and takes the place of the Build's.
	ended atomic.Int64

	mu sync.Mutex // guards the fields below
	Build
	// results is a set of result ids, as words of 64 bits by their number.
	results     map[uint64]uint64
	detailBytes int64
}

// wordBytes is what a word of a build's results takes in its map.
const wordBytes = 40

func (b *build) addResult(id uint64) (bytes int64) {
	if b.Trimmed {
		return 0
	}
	if b.results == nil {
		b.results = map[uint64]uint64{}
	}
	word := b.results[id/64]
	if b.results[id/64] = word | 1<<(id%64); word == 0 {
		return wordBytes
	}
	return 0
}

func (b *build) addMiss(t *Trace, item Item, why Explanation) (bytes int64) {
	if b.Misses++; b.MissReasons == nil {
		b.MissReasons = map[Reason]int64{}
	}
	if b.MissReasons[why.Reason]++; b.Trimmed || len(b.FirstMisses) == maxFirstMisses {
		return 0
	}
	miss := Miss{t.action(item), why, t.began}
	b.FirstMisses = append(b.FirstMisses, miss)
	return miss.bytes() + int64(len(why.Detail))
}

func (b *build) addUpload(t *Trace, item Item, size int64) (bytes int64) {
	b.Uploads++
	place, _ := slices.BinarySearchFunc(b.LargestUploads, size, func(u Upload, size int64) int { return cmp.Or(cmp.Compare(size, u.Size), -1) })
	if b.Trimmed || place == maxLargestUploads {
		return 0
	}
	if last := maxLargestUploads - 1; len(b.LargestUploads) > last {
		bytes, b.LargestUploads = -b.LargestUploads[last].bytes(), b.LargestUploads[:last]
	}
	upload := Upload{t.action(item), size}
	b.LargestUploads = slices.Insert(b.LargestUploads, place, upload)
	return bytes + upload.bytes()
}

// trim gives up the details for good, and returns their memory.
func (b *build) trim() (bytes int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	bytes, b.detailBytes, b.Details, b.results = b.detailBytes, 0, Details{Trimmed: true}, nil
	return bytes
}

func (b *build) isOverAt(now time.Time) bool {
	return b.Grouped && now.UnixNano()-b.ended.Load() > int64(buildPause)
}

// snapshot returns a copy that shares nothing that may change.
func (b *build) snapshot(withDetails bool) (copied Build, results map[uint64]uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	copied = b.Build
	copied.Ended = time.Unix(0, b.ended.Load())
	if copied.MissReasons, copied.Details = maps.Clone(b.MissReasons), (Details{}); withDetails {
		copied.Details = Details{FirstMisses: slices.Clone(b.FirstMisses), LargestUploads: slices.Clone(b.LargestUploads), Trimmed: b.Trimmed}
		results = maps.Clone(b.results)
	}
	return copied, results
}

// builds is the latest MaxBuilds. Its locks are taken in this order: a shard's, mu, and a build's.
type builds struct {
	shards [64]struct {
		mu      sync.Mutex
		byGroup map[uint64]*build
		_       [48]byte // keeps neighbours off this cache line
	}
	maxDetailBytes int64
	detailBytes    atomic.Int64

	mu          sync.Mutex // guards the fields below
	oldestFirst []*build
	byHandle    map[uint64]*build
}

func (all *builds) find(t *Trace, group uint64, create bool) *build {
	shard := &all.shards[group%uint64(len(all.shards))]
	shard.mu.Lock()
	b := shard.byGroup[group]
	if b != nil && b.isOverAt(t.began) {
		b = nil
	}
	if b != nil || !create {
		shard.mu.Unlock()
		return b
	}
	b = t.log.newBuild(group, Build{
		ID: text(t.Build, maxNameBytes), Grouped: len(t.Build) == 0, Tool: t.Tool,
		Agent: strings.TrimSpace(text(t.Agent, maxNameBytes) + " " + text(t.Version, maxNameBytes/2)),
		Login: t.Login, Namespace: t.Tenant, Address: t.Address.String(), Started: t.began, Ended: t.began,
	})
	all.addAndUnlock(b)
	return b
}

func (l *Log) newBuild(group uint64, described Build) *build {
	var random [12]byte
	_, _ = rand.Read(random[:]) // It never fails.
	if described.ID == "" {
		described.ID = fmt.Sprintf("%s-%x", described.Tool, random[8:])
	}
	row := l.traffic.rowOf(Client{Tenant: described.Namespace, Login: described.Login, Tool: described.Tool})
	b := &build{group: group, handle: binary.BigEndian.Uint64(random[:]) | 1, traffic: row, Build: described}
	b.ended.Store(described.Ended.UnixNano())
	return b
}

// addAndUnlock needs the lock of the build's shard. It gives that up before it takes another shard's.
func (all *builds) addAndUnlock(b *build) {
	shard := &all.shards[b.group%uint64(len(all.shards))]
	if shard.byGroup == nil {
		shard.byGroup = map[uint64]*build{}
	}
	shard.byGroup[b.group] = b
	dropped := all.push(b)
	if shard.mu.Unlock(); dropped == nil {
		return
	}
	all.detailBytes.Add(-dropped.trim())
	shard = &all.shards[dropped.group%uint64(len(all.shards))]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	if shard.byGroup[dropped.group] == dropped {
		delete(shard.byGroup, dropped.group)
	}
}

func (all *builds) push(b *build) (dropped *build) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.byHandle == nil {
		all.byHandle = map[uint64]*build{}
	}
	all.oldestFirst, all.byHandle[b.handle] = append(all.oldestFirst, b), b
	if len(all.oldestFirst) > MaxBuilds {
		dropped, all.oldestFirst[0], all.oldestFirst = all.oldestFirst[0], nil, all.oldestFirst[1:]
		delete(all.byHandle, dropped.handle)
	}
	return dropped
}

func (all *builds) withHandle(handle uint64) *build {
	all.mu.Lock()
	defer all.mu.Unlock()
	return all.byHandle[handle]
}

func (all *builds) list() []*build {
	all.mu.Lock()
	defer all.mu.Unlock()
	return slices.Clone(all.oldestFirst)
}

// charge makes room, a sixteenth at a time, by trimming the oldest builds.
func (all *builds) charge(bytes int64) {
	if all.detailBytes.Add(bytes) <= all.maxDetailBytes {
		return
	}
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, b := range all.oldestFirst {
		if all.detailBytes.Load() <= all.maxDetailBytes/16*15 {
			return
		}
		all.detailBytes.Add(-b.trim())
	}
}
