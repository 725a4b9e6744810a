package grpc_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"github.com/klauspost/compress/zstd"
	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/bazel"
	bazelgrpc "rackcache/frontends/bazel/grpc"
	bazelhttp "rackcache/frontends/bazel/http"
	"rackcache/frontends/server/servertest"
)

const (
	capacity = 64 * testbed.MiB
	mib      = testbed.MiB
)

type box struct {
	*servertest.Box
	t     *testing.T
	conn  *grpc.ClientConn
	cas   repb.ContentAddressableStorageClient
	ac    repb.ActionCacheClient
	bytes bytestream.ByteStreamClient
}

func newBox(t *testing.T) *box { return serve(t, servertest.New(t, capacity)) }

func serve(t *testing.T, b *servertest.Box) *box {
	service := bazel.NewService(b.Metrics)
	b.Mount(bazelhttp.Routes(service)...)
	s := bazelgrpc.NewServer(service, b.Store, b.Options)
	go s.Serve(b.Server.HTTP2())
	t.Cleanup(func() { testbed.Must(t, s.Shutdown(context.Background())) })
	return (&box{Box: b, t: t}).reconnect()
}

// reconnect returns the same box over a connection of its own.
func (b *box) reconnect() *box {
	conn, err := grpc.NewClient("passthrough:///"+b.Address, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	testbed.Must(b.t, err)
	b.t.Cleanup(func() { _ = conn.Close() })
	return &box{b.Box, b.t, conn, repb.NewContentAddressableStorageClient(conn), repb.NewActionCacheClient(conn), bytestream.NewByteStreamClient(conn)}
}

func digest(content []byte) *repb.Digest {
	return &repb.Digest{Hash: fmt.Sprintf("%x", sha256.Sum256(content)), SizeBytes: int64(len(content))}
}

func named(kind string, content []byte) string {
	return fmt.Sprintf("%s/%x/%d", kind, sha256.Sum256(content), len(content))
}

func (b *box) fails(err error, code codes.Code, words string) {
	b.t.Helper()
	if status.Code(err) != code || !strings.Contains(status.Convert(err).Message(), words) {
		b.t.Fatalf("got %v, want %v saying %q", err, code, words)
	}
}

func (b *box) encode(message proto.Message) []byte {
	encoded, err := proto.Marshal(message)
	testbed.Must(b.t, err)
	return encoded
}

func (b *box) store(blobs ...[]byte) {
	b.t.Helper()
	for _, blob := range blobs {
		b.Put("/cas/"+digest(blob).GetHash(), blob).Is(200)
	}
}

// pieces returns the messages that upload data from an offset on, without finishing.
func pieces(name string, offset int, data []byte, pieceBytes int) []*bytestream.WriteRequest {
	messages := []*bytestream.WriteRequest{{ResourceName: name, WriteOffset: int64(offset)}}
	for piece := range slices.Chunk(data, pieceBytes) {
		messages = append(messages, &bytestream.WriteRequest{WriteOffset: int64(offset), Data: piece})
		offset += len(piece)
	}
	return messages
}

func finished(messages []*bytestream.WriteRequest) []*bytestream.WriteRequest {
	messages[len(messages)-1].FinishWrite = true
	return messages
}

func (b *box) begin(messages []*bytestream.WriteRequest) bytestream.ByteStream_WriteClient {
	stream, err := b.bytes.Write(b.t.Context())
	testbed.Must(b.t, err)
	for _, message := range messages {
		if stream.Send(message) != nil {
			break // The server has answered.
		}
	}
	return stream
}

func (b *box) send(messages ...*bytestream.WriteRequest) (committed int, err error) {
	reply, err := b.begin(messages).CloseAndRecv()
	return int(reply.GetCommittedSize()), err
}

func (b *box) write(name string, offset int, data []byte, wantCommitted int) {
	b.t.Helper()
	if committed, err := b.send(finished(pieces(name, offset, data, 100_000))...); err != nil || committed != wantCommitted {
		b.t.Fatalf("%s: committed %d and got %v, want %d", name, committed, err, wantCommitted)
	}
}

func (b *box) read(name string, offset, limit int) (data []byte, err error) {
	stream, err := b.bytes.Read(b.t.Context(), &bytestream.ReadRequest{ResourceName: name, ReadOffset: int64(offset), ReadLimit: int64(limit)})
	for err == nil {
		var reply *bytestream.ReadResponse
		reply, err = stream.Recv()
		data = append(data, reply.GetData()...)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return data, err
}

func (b *box) reads(name string, offset, limit int, want []byte) {
	b.t.Helper()
	got, err := b.read(name, offset, limit)
	testbed.Must(b.t, err)
	if strings.Contains(name, "zstd") {
		got = b.decompress(got)
	}
	if !slices.Equal(got, want) {
		b.t.Fatalf("%s from %d: got %d bytes, want the %d that were stored", name, offset, len(got), len(want))
	}
}

func (b *box) query(name string) (committed int, complete bool) {
	reply, err := b.bytes.QueryWriteStatus(b.t.Context(), &bytestream.QueryWriteStatusRequest{ResourceName: name})
	testbed.Must(b.t, err)
	return int(reply.GetCommittedSize()), reply.GetComplete()
}

func (b *box) compress(plain []byte) []byte {
	encoder, err := zstd.NewWriter(nil)
	testbed.Must(b.t, err)
	return encoder.EncodeAll(plain, nil)
}

func (b *box) decompress(frames []byte) []byte {
	b.t.Helper()
	decoder, err := zstd.NewReader(nil)
	testbed.Must(b.t, err)
	plain, err := decoder.DecodeAll(frames, nil)
	if err != nil || len(frames) == 0 {
		b.t.Fatalf("%d bytes are not zstd: %v", len(frames), err)
	}
	return plain
}
