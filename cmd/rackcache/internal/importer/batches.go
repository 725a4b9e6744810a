package importer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// buffers each hold a batch. gRPC copies a message before its call returns.
var buffers = sync.Pool{New: func() any { return new([batchBytes]byte) }}

// digest names no function. The box goes by the hash's length, and tells BLAKE3 from SHA-256 by the content.
func (e *entry) digest() *repb.Digest { return &repb.Digest{Hash: e.hash, SizeBytes: e.plainBytes} }

// ofBlob makes the box's verdict on a blob's content an error that costs only its file.
func ofBlob(err error) error {
	if r, ok := errors.AsType[refusal](err); ok && r.Code() == codes.InvalidArgument {
		return fmt.Errorf("%w: the box says %.400q", errDamaged, r.Message())
	}
	return err
}

// sendSmallBlobs reads only those that the box lacks.
func (i *Import) sendSmallBlobs(ctx context.Context, entries []*entry) error {
	entries, err := i.dropPresent(ctx, entries)
	if err != nil {
		return err
	}
	buffer := buffers.Get().(*[batchBytes]byte)
	defer buffers.Put(buffer)
	var pending []*entry
	var uploads []*repb.BatchUpdateBlobsRequest_Request
	free := buffer[:]
	for _, e := range entries {
		upload, err := i.readSmallBlob(e, free)
		if err == nil {
			pending, uploads, free = append(pending, e), append(uploads, upload), free[len(upload.Data):]
		} else if err := i.settle(e, err); err != nil {
			return err
		}
	}
	if len(pending) == 0 {
		return nil
	}
	return retry(ctx, func() (again error) {
		reply, err := i.box.blobs.BatchUpdateBlobs(ctx, &repb.BatchUpdateBlobsRequest{Requests: uploads})
		if err != nil {
			return err
		} else if len(reply.GetResponses()) != len(pending) {
			return fmt.Errorf("the box has answered for %d blobs of %d", len(reply.GetResponses()), len(pending))
		}
		// A box answers in the order of the request.
		kept := 0
		for n, answer := range reply.GetResponses() {
			switch outcome := status.FromProto(answer.GetStatus()); {
			case outcome.Code() == codes.OK:
				_ = i.settle(pending[n], nil)
			case mayPass(outcome.Code()):
				pending[kept], uploads[kept], again = pending[n], uploads[n], outcome.Err()
				kept++
			default:
				if err := i.settle(pending[n], ofBlob(refusal{outcome})); err != nil {
					return err
				}
			}
		}
		pending, uploads = pending[:kept], uploads[:kept]
		return again
	})
}

// dropPresent counts the blobs that the box has, and returns the rest. The box takes the question for a use of them.
func (i *Import) dropPresent(ctx context.Context, entries []*entry) ([]*entry, error) {
	// Such a box would also answer for its origins, and one of those may be the very cache that is to be switched off.
	if i.box.hasOrigins || len(entries) == 0 {
		return entries, nil
	}
	question := &repb.FindMissingBlobsRequest{}
	for _, e := range entries {
		question.BlobDigests = append(question.BlobDigests, e.digest())
	}
	var reply *repb.FindMissingBlobsResponse
	err := retry(ctx, func() (err error) {
		reply, err = i.box.blobs.FindMissingBlobs(ctx, question)
		return err
	})
	if err != nil {
		return nil, err
	}
	missing := make(map[string]bool, len(entries))
	for _, d := range reply.GetMissingBlobDigests() {
		missing[d.GetHash()] = true
	}
	return slices.DeleteFunc(entries, func(e *entry) bool { return !missing[e.hash] && i.settle(e, errPresent) == nil }), nil
}

func (i *Import) readSmallBlob(e *entry, buffer []byte) (*repb.BatchUpdateBlobsRequest_Request, error) {
	c, err := i.files.openContent(e)
	if err != nil {
		return nil, err
	}
	defer c.close()
	upload := &repb.BatchUpdateBlobsRequest_Request{Digest: e.digest(), Data: buffer[:c.end-c.start]}
	if c.header.Compressed {
		upload.Compressor = repb.Compressor_ZSTD
	}
	_, err = c.ReadAt(upload.Data, c.start)
	return upload, err
}
