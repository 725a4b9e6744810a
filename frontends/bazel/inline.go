package bazel

import (
	"context"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/protobuf/proto"
)

// MaxInlinedBytes keeps a reply below the 4 MiB that clients accept.
const MaxInlinedBytes = 3 << 20

// An inlinable is a place in a result for bytes, or for their digest.
type inlinable struct {
	raw    *[]byte
	digest **repb.Digest
}

func stdoutOf(r *repb.ActionResult) inlinable { return inlinable{&r.StdoutRaw, &r.StdoutDigest} }
func stderrOf(r *repb.ActionResult) inlinable { return inlinable{&r.StderrRaw, &r.StderrDigest} }
func contentOf(f *repb.OutputFile) inlinable  { return inlinable{&f.Contents, &f.Digest} }

func (c *Cache) storeInline(a Action, encoded []byte) ([]byte, error) {
	// The content is copied as it is decoded, and the rest as it is encoded again.
	if err := c.memory.Acquire(c.store.Context(), 2*int64(len(encoded))); err != nil {
		return nil, err
	}
	defer c.memory.Release(2 * int64(len(encoded)))
	result := &repb.ActionResult{}
	if err := c.Decode(encoded, result, proto.UnmarshalOptions{}); err != nil {
		return nil, err
	}
	places := []inlinable{stdoutOf(result), stderrOf(result)}
	for _, file := range result.GetOutputFiles() {
		places = append(places, contentOf(file))
	}
	for _, place := range places {
		if len(*place.raw) == 0 {
			continue
		}
		if *place.digest == nil {
			h := a.digest.newHash()
			h.Write(*place.raw)
			*place.digest = a.digest.sumOf(h, int64(len(*place.raw))).Proto()
		}
		d, err := ParseDigest(a.function, (*place.digest).GetHash(), (*place.digest).GetSizeBytes())
		if err == nil {
			err = c.PutBlob(d, *place.raw)
		}
		if err != nil {
			return nil, err
		}
		*place.raw = nil
	}
	return proto.Marshal(result)
}

// Inline adds to a result the content that a request asks for, as far as the
// result stays within MaxInlinedBytes. The digests stay.
func (c *Cache) Inline(ctx context.Context, a Action, result *repb.ActionResult, request *repb.GetActionResultRequest) {
	var places []inlinable
	if request.GetInlineStdout() {
		places = append(places, stdoutOf(result))
	}
	if request.GetInlineStderr() {
		places = append(places, stderrOf(result))
	}
	wanted := map[string]bool{}
	for _, path := range request.GetInlineOutputFiles() {
		wanted[path] = true
	}
	for _, file := range result.GetOutputFiles() {
		if wanted[file.GetPath()] {
			places = append(places, contentOf(file))
		}
	}

	room := int64(MaxInlinedBytes - proto.Size(result))
	const fieldBytes = 8 // A tag, a length, and the growth of the length around them.
	for _, place := range places {
		d, err := ParseDigest(a.function, (*place.digest).GetHash(), (*place.digest).GetSizeBytes())
		if err == nil && len(*place.raw) == 0 && d.Size <= room-fieldBytes && c.memory.Acquire(ctx, d.Size) == nil {
			*place.raw = c.copyOfBlob(ctx, d)
			room -= d.Size + fieldBytes
		}
	}
}

// copyOfBlob returns nil on failure, since inlining is only a hint.
func (c *Cache) copyOfBlob(ctx context.Context, d Digest) []byte {
	blob, err := c.open(ctx, d)
	if err != nil {
		return nil
	}
	defer blob.Close()
	content, err := blob.AppendTo(nil)
	if err != nil {
		return nil
	}
	return content
}
