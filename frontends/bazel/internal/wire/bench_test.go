package wire_test

import (
	"fmt"
	"testing"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/protobuf/proto"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/bazel/internal/wire"
)

// BenchmarkDigests sets the Scanner beside generated code, on a FindMissingBlobs of 1,000 digests.
func BenchmarkDigests(b *testing.B) {
	const digests, hashDigits, blobBytes = 1000, 64, 200
	const digestsField, hashField, sizeField = 2, 1, 2
	var request repb.FindMissingBlobsRequest
	for i := range digests {
		request.BlobDigests = append(request.BlobDigests, &repb.Digest{Hash: fmt.Sprintf("%0*x", hashDigits, i), SizeBytes: blobBytes})
	}
	encoded, err := proto.Marshal(&request)
	testbed.Must(b, err)

	// Each way adds up the hashes' lengths and the sizes.
	ours := func() (total int64, err error) {
		var scanner wire.Scanner
		for f := scanner.Scan(encoded); f.Next(); {
			for digest := f.Enter(); f.IsBytes(digestsField) && digest.Next(); {
				if digest.IsBytes(hashField) {
					total += int64(len(digest.Bytes()))
				} else if digest.IsVarint(sizeField) {
					total += digest.Int()
				}
			}
		}
		return total, scanner.Err()
	}
	library := func() (total int64, err error) {
		var decoded repb.FindMissingBlobsRequest
		err = proto.Unmarshal(encoded, &decoded)
		for _, digest := range decoded.GetBlobDigests() {
			total += int64(len(digest.GetHash())) + digest.GetSizeBytes()
		}
		return total, err
	}
	measure := func(read func() (int64, error)) func(*testing.B) {
		return func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if total, err := read(); err != nil || total != digests*(hashDigits+blobBytes) {
					b.Fatal(total, err)
				}
			}
		}
	}
	b.Run("ours", measure(ours))
	b.Run("library", measure(library))
}
