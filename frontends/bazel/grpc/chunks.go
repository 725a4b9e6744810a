package grpc

import (
	"fmt"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/rpc"
	"rackcache/frontends/bazel/internal/wire"
)

// maxSpliceChunks of the advised size make 32 GiB.
const maxSpliceChunks = 1 << 16

// Field numbers of the requests and their replies.
const (
	splitChunks, splitChunking   = 1, 2
	spliceChunks, spliceFunction = 3, 4
	splicedDigest                = 1
)

// splitBlob uses FastCDC whatever the client prefers, as the API allows.
func (c call) splitBlob() error {
	r := &repb.SplitBlobRequest{}
	if err := c.Receive(func(message []byte) error { return c.decode(message, r) }); err != nil {
		return err
	}
	blob, err := parseDigest(r.GetDigestFunction(), r.GetBlobDigest())
	if err != nil {
		return err
	}
	chunks, err := c.cache.Split(c.Context(), blob)
	if err != nil {
		return err
	}
	reply := rpc.NewMessage(0)
	for _, chunk := range chunks {
		*reply = chunk.AppendField(*reply, splitChunks)
	}
	*reply = wire.AppendInt(*reply, splitChunking, int64(repb.ChunkingFunction_FAST_CDC_2020))
	return c.Send(reply)
}

func (c call) spliceBlob() error {
	var blob bazel.Digest
	var chunks []bazel.Digest
	err := c.Receive(func(message []byte) (err error) {
		if blob, chunks, err = scanSplice(message); err != nil {
			return err
		}
		return c.Reserve(int64(len(message))) // The digests take about as much as their text.
	})
	if err == nil {
		err = c.cache.Splice(c.Context(), blob, chunks)
	}
	if err != nil {
		return err
	}
	reply := rpc.NewMessage(0)
	*reply = blob.AppendField(*reply, splicedDigest)
	return c.Send(reply)
}

func scanSplice(message []byte) (blob bazel.Digest, chunks []bazel.Digest, err error) {
	var r request
	if err = r.open(message, spliceFunction); err == nil {
		blob, err = r.subject()
	}
	if err != nil {
		return blob, nil, err
	}
	err = r.eachDigest(spliceChunks, func(chunk bazel.Digest) {
		if len(chunks) <= maxSpliceChunks {
			chunks = append(chunks, chunk)
		}
	})
	if len(chunks) > maxSpliceChunks {
		err = fmt.Errorf("%w splice: the limit is %d chunks", bazel.ErrInvalid, maxSpliceChunks)
	}
	return blob, chunks, err
}
