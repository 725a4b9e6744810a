package importer

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"
)

// maxMessageBytes bounds an action result or a tree that is read into memory. It is a box's limit for a message.
const maxMessageBytes = 64 << 20

// order returns the entries to send, the least recently used first.
func (i *Import) order(ctx context.Context, entries []*entry) ([]*entry, error) {
	i.setActivity("ordering the files")
	var blobs, results []*entry
	var totalBytes int64
	for _, e := range entries {
		if totalBytes += e.fileBytes; e.isBlob() {
			blobs = append(blobs, e)
		} else {
			results = append(results, e)
		}
	}
	results = groupByKey(results)
	if i.mayNotFit = totalBytes > i.box.capacityBytes/safeShare; i.mayNotFit {
		if err := i.passUseToOutputs(ctx, results, blobs); err != nil {
			return nil, err
		}
	}
	entries = slices.Concat(blobs, results)
	slices.SortFunc(entries, func(a, b *entry) int {
		return cmp.Or(cmp.Compare(a.used, b.used), cmp.Compare(a.folder.kind, b.folder.kind))
	})
	if i.box.hasBuckets { // A bucket keeps what the box evicts.
		return entries, nil
	}
	tooOld := countTooOld(entries, i.box.capacityBytes)
	for _, e := range entries[:tooOld] {
		for ; e != nil; e = e.older {
			_ = i.settle(e, errTooOld)
		}
	}
	return entries[tooOld:], nil
}

// groupByKey returns the newest file of each result, with the others linked behind it.
func groupByKey(results []*entry) (newest []*entry) {
	slices.SortFunc(results, func(a, b *entry) int {
		return cmp.Or(strings.Compare(a.hash, b.hash), cmp.Compare(b.modified, a.modified))
	})
	for n, e := range results {
		if n == 0 || e.hash != results[n-1].hash {
			newest = append(newest, e)
			continue
		}
		first := newest[len(newest)-1]
		results[n-1].older, first.used = e, max(first.used, e.used)
	}
	return newest
}

// countTooOld returns how many of the first entries are followed by enough to fill the box.
// It counts only compressed blobs, as there is no telling how far the box will shrink the rest.
func countTooOld(entries []*entry, capacityBytes int64) int {
	for n, e := range slices.Backward(entries) {
		if e.hasHeader {
			if capacityBytes -= e.fileBytes; capacityBytes < 0 {
				return n
			}
		}
	}
	return 0
}

// passUseToOutputs makes each blob as recent as the results that name it. A build that hits
// need not download the outputs, so their own times may be far older, and yet the result
// is a miss without them.
func (i *Import) passUseToOutputs(ctx context.Context, results, blobs []*entry) error {
	slices.SortFunc(blobs, func(a, b *entry) int { return strings.Compare(a.hash, b.hash) })
	var mu sync.Mutex // guards the blobs' times of use
	markUsed := func(d *repb.Digest, used int64) (copies []*entry) {
		first, _ := slices.BinarySearchFunc(blobs, d.GetHash(), func(e *entry, hash string) int { return strings.Compare(e.hash, hash) })
		mu.Lock()
		defer mu.Unlock()
		end := first
		for ; end < len(blobs) && blobs[end].hash == d.GetHash(); end++ {
			blobs[end].used = max(blobs[end].used, used)
		}
		return blobs[first:end]
	}
	var readers errgroup.Group
	readers.SetLimit(i.options.Parallel)
	for batch := range slices.Chunk(results, batchEntries) {
		readers.Go(func() error {
			for _, e := range batch {
				if ctx.Err() != nil {
					return ctx.Err()
				}
				i.visitOutputs(e, func(d *repb.Digest) []*entry { return markUsed(d, e.used) })
			}
			return nil
		})
	}
	return readers.Wait()
}

// visitOutputs calls visit, which returns a blob's files, for all that a result names, in
// its trees too. What cannot be read is left for the upload to count.
func (i *Import) visitOutputs(e *entry, visit func(*repb.Digest) []*entry) {
	result := &repb.ActionResult{}
	for e != nil && !i.decode(e, result) {
		e = e.older
	}
	if e == nil {
		return
	}
	visit(result.GetStdoutDigest())
	visit(result.GetStderrDigest())
	for _, file := range result.GetOutputFiles() {
		visit(file.GetDigest())
	}
	for _, output := range result.GetOutputDirectories() {
		visit(output.GetRootDirectoryDigest())
		tree := &repb.Tree{}
		if !slices.ContainsFunc(visit(output.GetTreeDigest()), func(file *entry) bool { return i.decode(file, tree) }) {
			continue
		}
		for _, directory := range append(tree.GetChildren(), tree.GetRoot()) {
			for _, file := range directory.GetFiles() {
				visit(file.GetDigest())
			}
		}
	}
}

// decode reports whether a file holds a message of that type.
func (i *Import) decode(e *entry, message proto.Message) bool {
	if e.plainBytes > maxMessageBytes {
		return false
	}
	c, err := i.files.openContent(e)
	if err != nil {
		return false
	}
	defer c.close()
	plain := bytes.NewBuffer(make([]byte, 0, e.plainBytes+bytes.MinRead))
	return c.copyPlain(plain, c.section(c.start, c.end), e.plainBytes) == nil && proto.Unmarshal(plain.Bytes(), message) == nil
}
