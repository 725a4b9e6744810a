package grpc

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"testing"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/protobuf/proto"

	"rackcache/frontends/bazel"
)

var someHash = strings.Repeat("ab", 32)

func seed(f *testing.F, message proto.Message) {
	encoded, err := proto.Marshal(message)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(encoded)
}

func FuzzParseResource(f *testing.F) {
	f.Add("i/uploads/u/compressed-blobs/zstd/blake3/"+someHash+"/12/more", true)
	f.Add("blobs/"+someHash+"/0", false)
	f.Fuzz(func(t *testing.T, name string, write bool) {
		r, err := parseResource(name, direction(write))
		if err == nil && (r.digest.Size < 0 || !strings.Contains(name, "/"+r.digest.Proto().GetHash()+"/")) {
			t.Fatalf("it names %v", r.digest)
		}
	})
}

// The scanners must agree with generated code on all that both accept.
func FuzzRequests(f *testing.F) {
	digests := []*repb.Digest{{Hash: someHash, SizeBytes: 3}}
	seed(f, &repb.BatchUpdateBlobsRequest{Requests: []*repb.BatchUpdateBlobsRequest_Request{{Digest: digests[0], Data: []byte("abc")}}})
	seed(f, &repb.BatchReadBlobsRequest{Digests: digests, AcceptableCompressors: []repb.Compressor_Value{1}})
	seed(f, &repb.SpliceBlobRequest{BlobDigest: digests[0], ChunkDigests: digests})
	f.Fuzz(func(t *testing.T, message []byte) {
		update, read, splice := &repb.BatchUpdateBlobsRequest{}, &repb.BatchReadBlobsRequest{}, &repb.SpliceBlobRequest{}
		same := func(got bazel.Digest, want *repb.Digest) {
			if got.String() != fmt.Sprintf("%s/%d", want.GetHash(), want.GetSizeBytes()) {
				t.Fatalf("got %v, want %v", got, want)
			}
		}
		if uploads, err := scanUploads(message); err == nil && proto.Unmarshal(message, update) == nil {
			for i, want := range update.GetRequests() {
				if !bytes.Equal(uploads.items[i].data, want.GetData()) {
					t.Fatalf("item %d has other data", i)
				}
			}
		}
		if downloads, _, err := scanDownloads(message); err == nil && proto.Unmarshal(message, read) == nil {
			for i, want := range read.GetDigests() {
				if downloads.items[i].err == nil {
					same(downloads.items[i].digest, want)
				}
			}
		}
		if _, chunks, err := scanSplice(message); err == nil && proto.Unmarshal(message, splice) == nil {
			for i, want := range splice.GetChunkDigests() {
				same(chunks[i], want)
			}
		}
	})
}

type oneMessage struct {
	*bytes.Reader
	begun bool
}

func (m *oneMessage) Next() (int64, error) {
	if m.begun {
		return 0, io.EOF
	}
	m.begun = true
	return m.Size(), nil
}

func FuzzWriteStream(f *testing.F) {
	seed(f, &bytestream.WriteRequest{ResourceName: "n", WriteOffset: 5, FinishWrite: true, Data: make([]byte, 3000)})
	f.Fuzz(func(t *testing.T, message []byte) {
		var stream writeStream
		if stream.open(&oneMessage{Reader: bytes.NewReader(message)}) != nil {
			return
		}
		data, err := io.ReadAll(&stream)
		want := &bytestream.WriteRequest{}
		if err == nil && proto.Unmarshal(message, want) == nil && (!bytes.Equal(data, want.GetData()) || stream.finished != want.GetFinishWrite()) {
			t.Fatalf("got %q, want %v", data, want)
		}
	})
}
