package http_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"strconv"
	"strings"
	"testing"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"github.com/klauspost/compress/zstd"
	"github.com/zeebo/blake3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/bazel"
	bazelhttp "rackcache/frontends/bazel/http"
	"rackcache/frontends/server/servertest"
)

const capacity = 64 * testbed.MiB

type box struct{ *servertest.Box }

func newBox(t *testing.T) box {
	b := servertest.New(t, capacity)
	b.Mount(bazelhttp.Routes(bazel.NewService(b.Metrics))...)
	return box{b}
}

func hash(content []byte) string { return fmt.Sprintf("%x", sha256.Sum256(content)) }
func cas(content []byte) string  { return "/cas/" + hash(content) }
func ac(name string) string      { return "/ac/" + hash([]byte(name)) }

func digest(content []byte) *repb.Digest {
	return &repb.Digest{Hash: hash(content), SizeBytes: int64(len(content))}
}

func encode(t *testing.T, message proto.Message) []byte {
	encoded, err := proto.Marshal(message)
	testbed.Must(t, err)
	return encoded
}

func compress(t *testing.T, plain []byte) []byte {
	encoder, err := zstd.NewWriter(nil)
	testbed.Must(t, err)
	return encoder.EncodeAll(plain, nil)
}

func TestBlobsOfEverySize(t *testing.T) {
	b := newBox(t)
	for _, size := range []int{1, 4096, 16384, 49152, 49153, 65537, 3*testbed.MiB + 1} {
		blob, chunked := testbed.Content(1, size), testbed.Content(2, size)
		b.Get(cas(blob)).Is(404)
		b.Do("HEAD", cas(blob), nil).Is(404)
		b.Put(cas(blob), blob, "Expect: 100-continue").Is(200)
		b.Stream("PUT", cas(chunked), io.MultiReader(bytes.NewReader(chunked))).Is(200)

		b.Get(cas(blob)).Holds(200, blob).Has("Content-Type", "application/octet-stream")
		b.Get("/any/instance"+cas(chunked)).Holds(200, chunked)
		b.Do("HEAD", cas(blob), nil).Is(200).Has("Content-Length", strconv.Itoa(size))
		b.Get(cas(blob), fmt.Sprintf("Range: bytes=%d-", size/3)).Holds(206, blob[size/3:]).
			Has("Content-Range", fmt.Sprintf("bytes %d-%d/%d", size/3, size-1, size))
		b.Get(cas(blob), fmt.Sprintf("Range: bytes=%d-", size)).Is(416).Has("Content-Range", fmt.Sprint("bytes */", size))
	}
}

func TestTheEmptyBlobAlwaysExists(t *testing.T) {
	b := newBox(t)
	b.Get(cas(nil)).Holds(200, nil)
	b.Do("HEAD", cas(nil), nil).Is(200).Has("Content-Length", "0")
	b.Put(cas(nil), nil).Is(200)
	b.Put(cas(nil), []byte("x")).Is(400)
}

func TestBadUploadsStoreNothing(t *testing.T) {
	b := newBox(t)
	for _, size := range []int{100, testbed.MiB} {
		blob := testbed.Content(1, size)
		b.Put(cas(blob), testbed.Content(2, size)).Is(400, "digest")
		for _, path := range []string{cas(blob), ac("a")} {
			cut := fmt.Sprintf("PUT %s HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n%s", path, size+1, blob)
			if reply := b.Raw(cut); !strings.HasPrefix(reply, "HTTP/1.1 400") {
				t.Errorf("a cut-off upload got %.60q", reply)
			}
			b.Put(path, blob, "Content-Encoding: zstd").Is(400, "zstd")
			b.Put(path, blob, "Content-Encoding: gzip").Is(415)
			b.Put(path, compress(t, blob), "Content-Encoding: zstd", "X-Digest-SizeBytes: 7").Is(400)
			b.Get(path).Is(404)
		}
	}
	huge := make([]byte, capacity/2+1)
	b.Put(cas(huge), huge).Is(413)
	b.Put(cas(huge), compress(t, huge), "Content-Encoding: zstd").Is(413)
	b.Get("/cas/abc").Is(400, "3 digits")
	b.Get("/cas/"+strings.Repeat("A", 64)).Is(400, "lowercase")
	b.Do("POST", cas(nil), nil).Is(405).Has("Allow", "GET, HEAD, PUT")
	if objects := b.Local.Stats().Objects; objects != 0 {
		t.Fatalf("%d objects were stored", objects)
	}
}

func TestADuplicateWritesNothingAndIsStillVerified(t *testing.T) {
	b := newBox(t)
	blob := testbed.Content(1, testbed.MiB)
	b.Put(cas(blob), blob).Is(200)
	before := b.Local.Stats().UploadedBytes
	b.Put(cas(blob), blob).Is(200)
	b.Put(cas(blob), testbed.Content(2, len(blob))).Is(400)
	if after := b.Local.Stats().UploadedBytes; after != before {
		t.Fatalf("%d bytes went to the log", after-before)
	}
	b.Get(cas(blob)).Holds(200, blob)
}

func TestInstancesSeparateActionCaches(t *testing.T) {
	b := newBox(t)
	ccache := []byte("\xcc\xac not a protobuf")
	b.Put("/a/b"+ac("x"), []byte("\xff old")).Is(200)
	b.Put("/a/b"+ac("x"), ccache).Is(200)
	b.Get("/a/b"+ac("x")).Holds(200, ccache)
	b.Get("/a" + ac("x")).Is(404)
	b.Get(ac("x")).Is(404)
	b.Put(ac("empty"), nil).Is(200)
	b.Get(ac("empty")).Holds(200, nil)
}

// newResult returns a result and every blob that it needs.
func newResult(t *testing.T) (result []byte, needs [][]byte) {
	file, stdout, stderr := testbed.Content(1, 200_000), []byte("out"), []byte("err")
	inRoot, inChild, inDirectory := []byte("root's"), []byte("child's"), []byte("directory's")
	holding := func(content []byte) *repb.Directory {
		return &repb.Directory{Files: []*repb.FileNode{{Name: "f", Digest: digest(content)}}}
	}
	tree := encode(t, &repb.Tree{Root: holding(inRoot), Children: []*repb.Directory{holding(inChild)}})
	below := encode(t, holding(inDirectory))
	root := encode(t, &repb.Directory{Directories: []*repb.DirectoryNode{{Name: "d", Digest: digest(below)}}})
	return encode(t, &repb.ActionResult{
		OutputFiles:       []*repb.OutputFile{{Path: "f", Digest: digest(file)}, {Path: "empty", Digest: digest(nil)}},
		OutputDirectories: []*repb.OutputDirectory{{Path: "t", TreeDigest: digest(tree)}, {Path: "r", RootDirectoryDigest: digest(root)}},
		StdoutDigest:      digest(stdout), StderrDigest: digest(stderr),
	}), [][]byte{file, stdout, stderr, tree, inRoot, inChild, root, below, inDirectory}
}

func TestAResultNeedsEveryBlob(t *testing.T) {
	result, needs := newResult(t)
	for missing := range needs {
		t.Run(strconv.Itoa(missing), func(t *testing.T) {
			b := newBox(t)
			b.Put(ac("a"), result).Is(200)
			for i, blob := range needs {
				if i != missing {
					b.Put(cas(blob), blob).Is(200)
				}
			}
			b.Get(ac("a")).Is(404)
			b.Do("HEAD", ac("a"), nil).Is(404)
			b.Put(cas(needs[missing]), needs[missing]).Is(200)
			b.Get(ac("a")).Holds(200, result)
		})
	}
}

func TestServingAResultKeepsItsBlobs(t *testing.T) {
	b := newBox(t)
	result, needs := newResult(t)
	unused := []byte("nobody asks")
	for _, blob := range append(needs, unused) {
		b.Put(cas(blob), blob).Is(200)
	}
	b.Put(ac("a"), result).Is(200)
	for range 12 {
		b.Churn(capacity / 4)
		b.Get(ac("a")).Is(200)
	}
	for _, blob := range needs {
		b.Get(cas(blob)).Holds(200, blob)
	}
	b.Get(cas(unused)).Is(404)
}

func TestDamageIsAMissOrAVisibleCut(t *testing.T) {
	b := newBox(t)
	small, large := testbed.Content(1, 1000), testbed.Content(2, 2*testbed.MiB)
	b.Put(cas(small), small).Is(200)
	b.Put(cas(large), large).Is(200)
	b.Damage(small[500:])
	b.Damage(large[testbed.MiB:][:32])

	b.Get(cas(small)).Is(404)
	if reply := b.Get(cas(large)); reply.Cut == nil || !bytes.HasPrefix(large, reply.Body) {
		t.Fatalf("got %d bytes and %v, want a true prefix and an error", len(reply.Body), reply.Cut)
	}
	b.Get(cas(large)).Is(404)
	b.Put(cas(large), large).Is(200)
	b.Get(cas(large)).Holds(200, large)
}

func TestZstdBothWays(t *testing.T) {
	b := newBox(t)
	decoder, err := zstd.NewReader(nil)
	testbed.Must(t, err)
	for _, blob := range [][]byte{{}, []byte("small"), bytes.Repeat([]byte("large"), 300_000)} {
		b.Put(cas(blob), compress(t, blob), "Content-Encoding: zstd", fmt.Sprint("X-Digest-SizeBytes: ", len(blob))).Is(200)
		b.Get(cas(blob), "Accept-Encoding: gzip, zstd;q=0").Holds(200, blob)
		frames := b.Get(cas(blob), "Accept-Encoding: gzip, zstd").Is(200).Has("Content-Encoding", "zstd").Body
		if plain, err := decoder.DecodeAll(frames, nil); err != nil || len(frames) == 0 || !bytes.Equal(plain, blob) {
			t.Fatalf("%d bytes came back as %d: %v", len(blob), len(plain), err)
		}
	}
}

func TestBLAKE3(t *testing.T) {
	b := newBox(t)
	for _, size := range []int{10, testbed.MiB} {
		blob := testbed.Content(1, size)
		sum := fmt.Sprintf("%x", blake3.Sum256(blob))
		result := encode(t, &repb.ActionResult{StdoutDigest: &repb.Digest{Hash: sum, SizeBytes: int64(size)}})
		b.Put(ac("a"), result).Is(200)
		b.Get(ac("a")).Is(404)
		b.Put("/cas/"+sum, blob).Is(200)
		b.Put("/cas/"+sum, blob).Is(200)
		b.Get("/cas/"+sum).Holds(200, blob)
		b.Get(ac("a")).Holds(200, result)
	}
}

func TestResultsAsJSON(t *testing.T) {
	b := newBox(t)
	const json = "application/json"
	b.Put(ac("a"), []byte(`{"exitCode": 3, "stdoutRaw": "aGk=", "future": 1}`), "Content-Type: "+json).Is(200)
	got := &repb.ActionResult{}
	testbed.Must(t, protojson.Unmarshal(b.Get(ac("a"), "Accept: "+json).Is(200).Has("Content-Type", json).Body, got))
	if got.GetExitCode() != 3 || string(got.GetStdoutRaw()) != "hi" {
		t.Fatalf("as JSON: %v", got)
	}
	testbed.Must(t, proto.Unmarshal(b.Get(ac("a")).Is(200).Body, got))
	b.Get("/cas/"+got.GetStdoutDigest().GetHash()).Holds(200, []byte("hi"))
	b.Put(ac("b"), []byte(`{"exitCode": `), "Content-Type: "+json).Is(400)
	b.Get(ac("b")).Is(404)
}
