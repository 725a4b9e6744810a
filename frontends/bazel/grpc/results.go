package grpc

import (
	"errors"
	"fmt"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/rpc"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/pagecache"
)

// Field numbers of GetActionResultRequest and UpdateActionResultRequest.
const (
	getInlineStdout, getInlineStderr, getInlineFiles, getFunction = 3, 4, 5, 6
	updateResult, updateFunction                                  = 3, 5
)

func (r *request) openAction(message []byte, functionField protowire.Number) (bazel.Action, error) {
	if err := r.open(message, functionField); err != nil {
		return bazel.Action{}, err
	}
	digest, err := r.subject()
	if err != nil {
		return bazel.Action{}, err
	}
	return bazel.NewAction(string(r.instance), digest)
}

func (c call) getActionResult(message []byte) (rpc.Message, error) {
	var r request
	action, err := r.openAction(message, getFunction)
	if err != nil {
		return nil, err
	}
	entry, err := c.cache.OpenResult(c.Context(), action, bazel.OnlyResults)
	if err != nil {
		return nil, err
	}
	defer entry.Close()
	if entry.Size() > server.MaxMessageBytes {
		return nil, fmt.Errorf("%w: the result is too large for a message", pagecache.ErrNotFound)
	}
	if err := c.Reserve(entry.Size()); err != nil {
		return nil, err
	}
	reply := rpc.NewMessage(int(entry.Size()))
	if *reply, err = entry.AppendTo(*reply); err != nil {
		return nil, failure.OfRead(err)
	}
	for f := r.fields(); f.Next() && len(*reply) < bazel.MaxInlinedBytes; {
		if (f.IsVarint(getInlineStdout) || f.IsVarint(getInlineStderr)) && f.Int() != 0 || f.IsBytes(getInlineFiles) {
			inlined, err := c.inline(action, message, *reply)
			if errors.Is(err, pagecache.ErrTooLarge) { // Inlining is only a hint.
				break
			}
			budget.Scratch.Put(reply)
			return inlined, err
		}
	}
	return reply, nil
}

func (c call) inline(action bazel.Action, message, encoded []byte) (rpc.Message, error) {
	if err := c.Reserve(2 * int64(len(encoded))); err != nil { // To decode it, and encode it again.
		return nil, err
	}
	wanted, result := &repb.GetActionResultRequest{}, &repb.ActionResult{}
	if err := c.decode(message, wanted); err != nil {
		return nil, err
	}
	if err := c.cache.Decode(encoded, result, proto.UnmarshalOptions{}); errors.Is(err, bazel.ErrInvalid) {
		return nil, fmt.Errorf("%w: the entry is not an action result", pagecache.ErrNotFound)
	} else if err != nil {
		return nil, err
	}
	c.cache.Inline(c.Context(), action, result, wanted)
	return rpc.Encode(result)
}

func (c call) updateActionResult(message []byte) (rpc.Message, error) {
	var r request
	action, err := r.openAction(message, updateFunction)
	if err != nil {
		return nil, err
	}
	var result []byte
	for f := r.fields(); f.Next(); {
		if f.IsBytes(updateResult) {
			result = f.Bytes()
		}
	}
	if result == nil {
		return nil, fmt.Errorf("%w request: it has no action result", bazel.ErrInvalid)
	}
	stored, err := c.cache.PutResult(action, result)
	if err != nil {
		return nil, err
	}
	if len(result) > maxBatchBytes {
		result = stored // Without its inline content, so that the client can receive it.
	}
	reply := rpc.NewMessage(len(result))
	*reply = append(*reply, result...)
	return reply, nil
}
