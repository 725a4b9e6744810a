package http

import (
	"errors"
	"fmt"
	"io"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/compression"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/pagecache"
)

const (
	jsonType = "application/json"
	// JSON is converted in memory, unlike all else.
	maxJSONBytes = 16 << 20
	// jsonCopies of a result are made on its way from one form to the other.
	jsonCopies = 3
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
	if server.Accepts(r.HTTP.Request.Header.ContentType(), jsonType) {
		return f.receiveJSON(r, action, size, compressed)
	}
	entry := f.cache.NewEntry(action, size)
	defer entry.Close()
	if err := entry.Receive(r.Body(), compressed); err != nil {
		return err
	}
	return entry.Commit()
}

func (f frontend) receiveJSON(r *server.Request, action bazel.Action, size int64, compressed bool) error {
	receive := func(plain io.Reader) error {
		return r.Memory.Receive(r.Context(), plain, pagecache.UnknownSize, maxJSONBytes, func(text []byte) error {
			if size != pagecache.UnknownSize && size != int64(len(text)) {
				return fmt.Errorf("%w entry: it is not the %d bytes that were declared", bazel.ErrInvalid, size)
			}
			return f.putJSON(r, action, text)
		})
	}
	if compressed {
		return compression.Decompress(r.Context(), &r.Memory, r.Body(), size, func(plain *compression.Stream) error { return receive(plain) })
	}
	return receive(r.Body())
}

func (f frontend) putJSON(r *server.Request, action bazel.Action, text []byte) error {
	if err := r.Memory.AcquireJSON(r.Context(), text); err != nil {
		return err
	}
	if err := r.Memory.Acquire(r.Context(), (jsonCopies-1)*int64(len(text))); err != nil {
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
		return fmt.Errorf("%w: the limit for an action result as JSON is %d bytes", pagecache.ErrTooLarge, maxJSONBytes)
	}
	if err := r.Memory.Acquire(r.Context(), jsonCopies*entry.Size()); err != nil {
		return err
	}
	defer r.Memory.Release(jsonCopies * entry.Size())
	encoded, err := entry.AppendTo(nil)
	if err != nil {
		return failure.OfRead(err)
	}
	result := &repb.ActionResult{}
	if err := f.cache.Decode(encoded, result, proto.UnmarshalOptions{}); errors.Is(err, bazel.ErrInvalid) {
		return pagecache.ErrNotFound
	} else if err != nil {
		return err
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
