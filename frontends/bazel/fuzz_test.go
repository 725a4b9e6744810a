package bazel

import (
	"strings"
	"testing"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/protobuf/proto"

	"rackcache/frontends/bazel/internal/wire"
)

func FuzzParseDigest(f *testing.F) {
	f.Add(int32(0), strings.Repeat("0f", 32), int64(1))
	f.Add(int32(repb.DigestFunction_SHA1), strings.Repeat("F", 40), int64(0))
	f.Fuzz(func(t *testing.T, function int32, hash string, size int64) {
		d, err := ParseDigest(Function(function), hash, size)
		if err != nil {
			return
		}
		reply := &repb.SpliceBlobResponse{}
		if err := proto.Unmarshal(d.AppendField(nil, 1), reply); err != nil || !proto.Equal(reply.GetBlobDigest(), &repb.Digest{Hash: hash, SizeBytes: size}) {
			t.Fatalf("it is written as %v (%v)", reply, err)
		}
	})
}

// The walker must find each blob that a client would go on to ask for.
func FuzzWalker(f *testing.F) {
	d := func(digit string) *repb.Digest { return &repb.Digest{Hash: strings.Repeat(digit, 64), SizeBytes: 1} }
	seed, err := proto.Marshal(&repb.ActionResult{
		OutputFiles:       []*repb.OutputFile{{Digest: d("1")}, {Digest: d("2"), Contents: []byte("x")}},
		OutputDirectories: []*repb.OutputDirectory{{TreeDigest: d("3"), RootDirectoryDigest: d("4")}},
		StderrDigest:      d("5"),
	})
	if err != nil {
		f.Fatal(err)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, message []byte) {
		var scanner wire.Scanner
		found := map[string]bool{}
		w := walker{visit: func(d Digest, _ role) { found[d.Proto().GetHash()] = true }}
		w.tree(scanner.Scan(message))
		w.directory(scanner.Scan(message))
		clear(found)
		w.invalid = nil
		w.actionResult(scanner.Scan(message))

		result := &repb.ActionResult{}
		if scanner.Err() != nil || w.invalid != nil || proto.Unmarshal(message, result) != nil {
			return
		}
		needs := func(d *repb.Digest, inline []byte) {
			if d != nil && len(inline) == 0 && !found[d.GetHash()] {
				t.Fatalf("%v is not checked", d)
			}
		}
		needs(result.GetStdoutDigest(), result.GetStdoutRaw())
		needs(result.GetStderrDigest(), result.GetStderrRaw())
		for _, file := range result.GetOutputFiles() {
			needs(file.GetDigest(), file.GetContents())
		}
		for _, directory := range result.GetOutputDirectories() {
			needs(directory.GetTreeDigest(), nil)
			needs(directory.GetRootDirectoryDigest(), nil)
		}
	})
}
