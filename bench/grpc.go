package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"rackcache/bench/internal/traffic"
)

const (
	// pieceBytes is what Bazel puts in a message.
	pieceBytes     = 16 * kib
	outputsChecked = 20
	digestsAsked   = 1000
)

func dialGRPC(s *instance) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///"+s.rpc, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
}

func digestOf(b blob) *repb.Digest { return &repb.Digest{Hash: b.Hash, SizeBytes: int64(b.Size)} }

type byteStream struct{ bytestream.ByteStreamClient }

// overByteStream has all clients share one connection, as a Bazel's do.
func overByteStream(s *instance) (func() transport, func() error, error) {
	conn, err := dialGRPC(s)
	return func() transport { return byteStream{bytestream.NewByteStreamClient(conn)} }, func() error { return conn.Close() }, err
}

func (c byteStream) upload(b blob) error {
	return c.write(fmt.Sprintf("blobs/%s/%d", b.Hash, b.Size), b.Size, b.Slice)
}

// write sends size bytes, which it asks for in order.
func (c byteStream) write(name string, size int, slice func(offset, length int) []byte) error {
	stream, err := c.Write(context.Background())
	if err != nil {
		return err
	}
	name = "uploads/00000000-0000-4000-8000-000000000000/" + name
	for offset := 0; offset < size && err == nil; offset, name = offset+pieceBytes, "" {
		err = stream.Send(&bytestream.WriteRequest{
			ResourceName: name, WriteOffset: int64(offset), FinishWrite: offset+pieceBytes >= size,
			Data: slice(offset, min(pieceBytes, size-offset)),
		})
	}
	reply, err := stream.CloseAndRecv()
	if err == nil && reply.GetCommittedSize() != int64(size) {
		return fmt.Errorf("%d of %d bytes were committed", reply.GetCommittedSize(), size)
	}
	return err
}

func (c byteStream) download(b blob) error {
	check := b.Checker()
	return check.Complete(c.read(fmt.Sprintf("blobs/%s/%d", b.Hash, b.Size), check))
}

func (c byteStream) read(name string, sink io.Writer) error {
	stream, err := c.Read(context.Background(), &bytestream.ReadRequest{ResourceName: name})
	for err == nil {
		var reply *bytestream.ReadResponse
		if reply, err = stream.Recv(); err == nil {
			_, err = sink.Write(reply.GetData())
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// withBlobs prepares a workload of unary calls about small blobs that are stored.
func withBlobs(count int, prepare func(*run, *grpc.ClientConn, []blob) (operation, error)) preparer {
	return func(r *run, s *instance) (workload, error) {
		f, err := r.fill(overByteStream, s, 200, count)
		if err != nil {
			return workload{}, err
		}
		conn, err := dialGRPC(s)
		if err != nil {
			return workload{}, err
		}
		operate, err := prepare(r, conn, f.First(count))
		return workload{newClient: func() operation { return operate }, finish: conn.Close}, err
	}
}

// findMissing asks about blobs of which one in ten is missing.
var findMissing = withBlobs(10*digestsAsked, func(r *run, conn *grpc.ClientConn, stored []blob) (operation, error) {
	client, absent := repb.NewContentAddressableStorageClient(conn), traffic.NewFamily(201)
	var requests [10]repb.FindMissingBlobsRequest
	var replies [10]repb.FindMissingBlobsResponse
	for i, b := range stored {
		n := i / digestsAsked
		if i%10 == 0 {
			b = absent.Fresh()
			replies[n].MissingBlobDigests = append(replies[n].MissingBlobDigests, digestOf(b))
		}
		requests[n].BlobDigests = append(requests[n].BlobDigests, digestOf(b))
	}
	// Servers may answer in any order.
	sorted := func(reply *repb.FindMissingBlobsResponse) proto.Message {
		slices.SortFunc(reply.GetMissingBlobDigests(), func(a, b *repb.Digest) int { return strings.Compare(a.GetHash(), b.GetHash()) })
		return reply
	}
	for n := range replies {
		sorted(&replies[n])
	}
	return func() error {
		n := rand.IntN(len(requests))
		reply, err := client.FindMissingBlobs(r.ctx, &requests[n])
		return sameMessage(sorted(reply), &replies[n], err)
	}, nil
})

func sameMessage(got, want proto.Message, err error) error {
	if err == nil && !proto.Equal(got, want) {
		return fmt.Errorf("%w: %.300v", traffic.ErrWrongBytes, got)
	}
	return err
}

func resultOf(outputs []blob) *repb.ActionResult {
	// The peers would fill these in.
	result := &repb.ActionResult{ExecutionMetadata: &repb.ExecutedActionMetadata{Worker: "bench", WorkerCompletedTimestamp: &timestamppb.Timestamp{Seconds: 1}}}
	for i, b := range outputs {
		result.OutputFiles = append(result.OutputFiles, &repb.OutputFile{Path: fmt.Sprintf("bazel-out/k8-fastbuild/bin/out%02d.o", i), Digest: digestOf(b)})
	}
	return result
}

// asBazel has a call name its build and its target.
func asBazel(ctx context.Context, action blob) context.Context {
	described, _ := proto.Marshal(&repb.RequestMetadata{ // Nothing in it can fail.
		ToolDetails: &repb.ToolDetails{ToolName: "bazel", ToolVersion: "9.0.0"}, ToolInvocationId: "00000000-0000-4000-8000-000000000000",
		ActionId: action.Hash, ActionMnemonic: "CppCompile", TargetId: "//services/storage:" + action.Hash[:12],
	})
	return metadata.AppendToOutgoingContext(ctx, "build.bazel.remote.execution.v2.requestmetadata-bin", string(described))
}

const actionsStored = 200

var getResults = withBlobs(actionsStored*outputsChecked, func(r *run, conn *grpc.ClientConn, stored []blob) (operation, error) {
	client, actions := repb.NewActionCacheClient(conn), traffic.NewFamily(140).First(actionsStored)
	results, calls := make([]*repb.ActionResult, len(actions)), make([]context.Context, len(actions))
	for i, action := range actions {
		results[i], calls[i] = resultOf(stored[i*outputsChecked:][:outputsChecked]), asBazel(r.ctx, action)
		if _, err := client.UpdateActionResult(r.ctx, &repb.UpdateActionResultRequest{ActionDigest: digestOf(action), ActionResult: results[i]}); err != nil {
			return nil, err
		}
	}
	return func() error {
		i := rand.IntN(len(actions))
		reply, err := client.GetActionResult(calls[i], &repb.GetActionResultRequest{ActionDigest: digestOf(actions[i])})
		return sameMessage(reply, results[i], err)
	}, nil
})

var updateResults = withBlobs(outputsChecked, func(r *run, conn *grpc.ClientConn, stored []blob) (operation, error) {
	client, actions, result := repb.NewActionCacheClient(conn), traffic.NewFamily(140), resultOf(stored)
	return func() error {
		reply, err := client.UpdateActionResult(r.ctx, &repb.UpdateActionResultRequest{ActionDigest: digestOf(actions.Fresh()), ActionResult: result})
		return sameMessage(reply, result, err)
	}, nil
})
