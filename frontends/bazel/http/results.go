package http

import (
	"fmt"
	"io"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"rackcache/frontends/bazel"
	"rackcache/frontends/server"
	"rackcache/pagecache"
)

const (
	jsonType = "application/json"
	// JSON is converted in memory, unlike all else.
	maxJSONBytes       = 16 << 20
	maxJSONConversions = 2
)

func (f frontend) getResult(r *server.Request, action bazel.Action) error {
	if server.Accepts(r.Header("Accept"), jsonType) {
		return f.getJSON(r, action)
	}
	entry, err := f.cache.OpenResult(r.Context(), action, bazel.AlsoOpaque)
	if err != nil {
		return err
	}
	return r.SendObject(entry, r.Header("Range"))
}

func (f frontend) putResult(r *server.Request, action bazel.Action) error {
	compressed, err := isZstd(r)
	if err != nil {
		return err
	}
	size, err := plainSize(r, compressed)
	if err != nil {
		return err
	}
	entry := f.cache.NewEntry(action, size)
	defer entry.Close()
	if err := entry.Receive(r.Body(), compressed); err != nil {
		return err
	}
	if !server.Accepts(r.HTTP.Request.Header.ContentType(), jsonType) {
		return entry.Commit()
	}
	if entry.Size() > maxJSONBytes {
		return errJSONTooLarge
	}
	return entry.Reread(func(text io.Reader) error { return f.putJSON(action, text) })
}

var errJSONTooLarge = fmt.Errorf("%w: the limit for an action result as JSON is %d bytes", pagecache.ErrTooLarge, maxJSONBytes)

func (f frontend) reserveJSON() (release func()) {
	f.jsonSlots <- struct{}{}
	return func() { <-f.jsonSlots }
}

func (f frontend) putJSON(action bazel.Action, body io.Reader) error {
	defer f.reserveJSON()()
	text, err := io.ReadAll(body)
	if err != nil {
		return err
	}
	result := &repb.ActionResult{}
	if err := (protojson.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(text, result); err != nil {
		return fmt.Errorf("%w action result: %w", bazel.ErrInvalid, err)
	}
	encoded, err := proto.Marshal(result)
	if err != nil {
		return err
	}
	_, err = f.cache.PutResult(action, encoded)
	return err
}

func (f frontend) getJSON(r *server.Request, action bazel.Action) error {
	entry, err := f.cache.OpenResult(r.Context(), action, bazel.OnlyResults)
	if err != nil {
		return err
	}
	defer entry.Close()
	if entry.Size() > maxJSONBytes {
		return errJSONTooLarge
	}
	defer f.reserveJSON()()
	result := &repb.ActionResult{}
	encoded, err := entry.AppendTo(nil)
	if err != nil || proto.Unmarshal(encoded, result) != nil {
		return pagecache.ErrNotFound
	}
	// This client cannot ask for inlining, and expects what it stored.
	f.cache.Inline(r.Context(), action, result, &repb.GetActionResultRequest{InlineStdout: true, InlineStderr: true})
	text, err := protojson.Marshal(result)
	if err != nil {
		return err
	}
	r.SendBytes(jsonType, text)
	return nil
}
