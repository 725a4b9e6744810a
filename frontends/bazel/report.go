package bazel

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/protobuf/proto"

	"rackcache/frontends/bazel/internal/wire"
	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/failure"
	"rackcache/origin"
	"rackcache/pagecache"
)

// path is the one that reads the blob over HTTP.
func (d *Digest) path() string { return "/cas/" + hex.EncodeToString(d.hash()) }

func (a *Action) instance() []byte { return a.name[1+a.name[0]:] }

// path is the one that reads the result over HTTP.
func (a *Action) path() string {
	prefix := strings.TrimSuffix((&url.URL{Path: "/" + string(a.instance())}).EscapedPath(), "/")
	if first, _, _ := strings.Cut(string(a.instance()), "/"); slices.Contains(otherRoutes, first) {
		prefix = fmt.Sprintf("/%%%02X%s", prefix[1], prefix[2:])
	}
	return prefix + "/ac/" + hex.EncodeToString(a.digest.hash())
}

// otherRoutes start the paths that other frontends take first. A gRPC client may have such an
// instance name all the same. Routes match raw paths, so an escaped letter avoids them.
var otherRoutes = []string{"kv", "purge", "fetch", "upload", "download", "v1", "v8", "artifacts", "_apis", "twirp", "debug"}

// Mention has the access log name a blob that a request asks about.
func (c *Cache) Mention(d Digest) { c.trace.Mention(d.path) }

func (c *Cache) countBlob(d *Digest, err error) {
	c.service.blobLookups.Count(err == nil)
	if c.trace.Blob(d.path, err == nil); failure.IsMiss(err) {
		c.store.CountMiss(blobs.Key(slices.Clone(d.name()))) // Without the copy, each hit would allocate.
	}
}

func (c *Cache) countStored(a *Action, size int64, err error) error {
	if activity.InInstance(c.trace, a.instance()); err == nil {
		c.trace.StoredInInstance(a.instance())
		c.trace.Upload(activity.Item{Path: a.path}, size)
	}
	return err
}

// An outputGoneError is why a result that is stored cannot be served.
type outputGoneError struct{ blob Digest }

func (e outputGoneError) Error() string { return fmt.Sprintf("the result's blob %v is gone", e.blob) }
func (e outputGoneError) Unwrap() error { return pagecache.ErrNotFound }

// explain takes the error of a result that was found, or that of the lookup itself.
func (c *Cache) explain(a *Action, found bool, err error) activity.Explanation {
	if gone, ok := errors.AsType[outputGoneError](err); ok {
		return activity.ExplainOutput(gone.blob.path(), c.absenceOf(gone.blob))
	} else if found || !failure.IsMiss(err) {
		return activity.ExplainFailure(err)
	}
	return c.explainAbsence(a, c.store.CountMiss(c.resultKey(*a)))
}

// absenceOf goes through each function that a blob's hash may be of, where the result does not say.
func (c *Cache) absenceOf(d Digest) pagecache.Absence {
	never := true
	for i, a := range algorithms {
		if a.hashBytes != len(d.hash()) {
			continue
		}
		d.setAlgorithm(i)
		switch absence := c.store.Absence(blobs.Key(d.name())); absence.Cause {
		case pagecache.Evicted, pagecache.Deleted:
			return absence
		case pagecache.CauseUnknown:
			never = false
		}
	}
	if never {
		return pagecache.Absence{Cause: pagecache.NeverStored}
	}
	return pagecache.Absence{}
}

func (c *Cache) explainAbsence(a *Action, absence pagecache.Absence) activity.Explanation {
	if absence.Cause == pagecache.NeverStored || absence.Cause == pagecache.CauseUnknown {
		for _, instance := range c.trace.Instances() {
			if instance == string(a.instance()) {
				continue
			}
			if other, _ := NewAction(instance, a.digest); other.name != nil && c.store.HasLocal(c.resultKey(other)) {
				return activity.ExplainInstance(instance)
			}
		}
	}
	return activity.Explain(absence)
}

// Field numbers of ExecutedActionMetadata and of Timestamp.
const (
	workerStart, workerEnd, executionStart, executionEnd = 3, 4, 7, 8
	timeSeconds, timeNanoseconds                         = 1, 2
)

// scanWork returns how long an action ran, or else how long its worker had it, or zero.
func scanWork(metadata wire.Fields) time.Duration {
	var times [executionEnd + 1]time.Time
	for metadata.Next() {
		for _, number := range [...]wire.Number{workerStart, workerEnd, executionStart, executionEnd} {
			if metadata.IsBytes(number) {
				times[number] = scanTime(metadata.Enter())
			}
		}
	}
	for _, start := range [...]int{executionStart, workerStart} {
		if !times[start].IsZero() && times[start+1].After(times[start]) {
			return times[start+1].Sub(times[start])
		}
	}
	return 0
}

func scanTime(f wire.Fields) time.Time {
	var seconds, nanoseconds int64
	for f.Next() {
		if f.IsVarint(timeSeconds) {
			seconds = f.Int()
		} else if f.IsVarint(timeNanoseconds) {
			nanoseconds = f.Int()
		}
	}
	return time.Unix(seconds, nanoseconds)
}

// InspectBlob describes a blob, and is no use of it.
func (c *Cache) InspectBlob(ctx context.Context, d Digest) activity.Entry {
	return activity.NewEntry(c.inspectBlob(ctx, d))
}

func (c *Cache) inspectBlob(ctx context.Context, d Digest) origin.Description {
	described := c.store.Inspect(ctx, blobs.Key(d.name()))
	if other := d.otherGuess(); d.guessed && !described.Present() {
		if blake := c.store.Inspect(ctx, blobs.Key(other.name())); blake.Present() || !blake.Absence.Since.IsZero() && blake.Absence.Cause != pagecache.CauseUnknown {
			return blake
		}
	}
	return described
}

const (
	maxListedOutputs = 1000
	// A larger entry is not decoded. maxListedOutputs would be a small part of it.
	maxInspectedBytes = 4 << 20
)

// InspectResult describes an entry of the action cache with its outputs, and is no use of any of them.
func (c *Cache) InspectResult(ctx context.Context, a Action) (activity.Entry, error) {
	described := c.store.Inspect(ctx, c.resultKey(a))
	if other, ok := c.standIn(&a); ok && !described.Present() {
		if theirs := c.store.Inspect(ctx, c.resultKey(other)); theirs.Present() {
			described = theirs
		}
	}
	entry := activity.NewEntry(described)
	if !entry.Present {
		entry.Explanation, entry.Withheld = c.explainAbsence(&a, described.Absence), c.store.Withheld(c.resultKey(a))
		return entry, nil
	}
	quiet := c.service.Cache(c.store.Inspecting(), c.memory, nil)
	result, err := quiet.getResult(ctx, &a)
	if err != nil {
		return entry, err
	}
	defer result.Close()
	if _, err := quiet.checkComplete(ctx, result, a.function); errors.Is(err, errOpaque) {
		return entry, nil
	} else if err != nil {
		entry.Present, entry.Explanation = false, c.explain(&a, true, err)
	}
	if result.Size() > maxInspectedBytes {
		return entry, nil
	}
	return entry, quiet.listOutputs(ctx, &entry, result, a.function)
}

func (c *Cache) listOutputs(ctx context.Context, entry *activity.Entry, stored *pagecache.Object, function Function) error {
	if err := c.memory.Acquire(ctx, 3*stored.Size()); err != nil {
		return err
	}
	encoded, err := stored.AppendTo(nil)
	result := &repb.ActionResult{}
	if err != nil || c.Decode(encoded, result, proto.UnmarshalOptions{DiscardUnknown: true}) != nil {
		return failure.OfRead(err)
	}
	var keys []origin.Key
	add := func(name string, named *repb.Digest) {
		switch d, err := ParseDigest(function, named.GetHash(), named.GetSizeBytes()); {
		case err != nil:
		case len(entry.Outputs) == maxListedOutputs:
			entry.MoreOutputs++
		default:
			d, _ = c.resolve(d)
			keys = append(keys, blobs.Key(d.name()))
			entry.Outputs = append(entry.Outputs, activity.Output{Name: activity.Text(name), Path: d.path(), Size: d.Size, Present: d.isEmpty()})
		}
	}
	for _, file := range result.GetOutputFiles() {
		add(file.GetPath(), file.GetDigest())
	}
	for _, directory := range result.GetOutputDirectories() {
		add(directory.GetPath()+"/", directory.GetTreeDigest())
	}
	if printed := result.GetStdoutDigest(); printed.GetSizeBytes() > 0 {
		add("(standard output)", printed)
	}
	if printed := result.GetStderrDigest(); printed.GetSizeBytes() > 0 {
		add("(standard error)", printed)
	}
	sizes := make([]int64, len(keys))
	c.store.Sizes(ctx, keys, sizes)
	for i := range sizes {
		entry.Outputs[i].Present = entry.Outputs[i].Present || sizes[i] != pagecache.Absent
	}
	return nil
}
