package main

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"github.com/zeebo/blake3"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
)

// A storedSample is something that clients store. It is written to each store of a release, and
// looked for there and in the bucket.
type storedSample struct {
	name string
	// since is the first folder of testdata/released that has it. Those folders are never written
	// again, so what check expects of them must never change.
	since int
	// withLogins says that the box has the release's auth file.
	withLogins bool
	// onlyOnDevice says that it is not sent to buckets.
	onlyOnDevice bool
	// write is nil for what the release's files hold already.
	write, check func(t *testing.T, b box, r release)
}

// storedSamples is where a new keyspace, or a new form of an old one, joins the released data.
var storedSamples = []storedSample{
	{
		name: "each protocol", since: 1,
		write: func(t *testing.T, b box, _ release) { putEach(t, b.link(), protocols) },
		check: func(t *testing.T, b box, _ release) { hasEach(t, b.link(), protocols) },
	},
	{
		name: "metadata, instances and manifests", since: 1,
		write: func(_ *testing.T, b box, _ release) {
			b.Put("/a/b"+someAction, []byte("opaque")).Is(200)
			b.Put("/v8/artifacts/signed?slug=team", nil, "x-artifact-tag: tag").Is(200)
			b.manifest(`{"type":111,"manifestSetRequest":{"manifest":{"key":"m","values":["dg=="]}}}`)
		},
		check: func(_ *testing.T, b box, _ release) {
			b.Get("/a/b"+someAction).Holds(200, []byte("opaque"))
			b.Get("/v8/artifacts/signed?slug=team").Is(200).Has("x-artifact-tag", "tag")
			b.manifest(`{"type":109,"manifestFetchRequest":{"manifestKey":"m"}}`).Is(200, `["dg=="]`)
		},
	},
	{
		name: "a delete", since: 1,
		write: func(_ *testing.T, b box, _ release) {
			b.Put("/kv/deleted", nil).Is(201)
			b.Do("DELETE", "/kv/deleted", nil).Is(204)
		},
		check: func(_ *testing.T, b box, _ release) { b.Get("/kv/deleted").Is(404) },
	},
	{
		name: "a page of /fetch", since: 1, onlyOnDevice: true,
		write: func(_ *testing.T, b box, _ release) { b.Get("/fetch/videos/v", "Range: bytes=0-9").Is(206) },
		check: func(_ *testing.T, b box, _ release) {
			b.Get("/fetch/videos/v", "Range: bytes=0-9").Holds(206, []byte("video"))
		},
	},
	{
		name: "a namespace", since: 1, withLogins: true,
		write: func(_ *testing.T, b box, r release) { b.Put("/kv/own", []byte("theirs"), bearer(r.guest())).Is(201) },
		check: func(_ *testing.T, b box, r release) {
			b.Get("/kv/own", bearer(r.guest())).Holds(200, []byte("theirs"))
		},
	},
	{
		name: "zstd uploads, batches, Thrift, Twirp and results", since: 2,
		write: func(t *testing.T, b box, _ release) { putEach(t, b.link(), protocolsOfRelease2) },
		check: func(t *testing.T, b box, _ release) { hasEach(t, b.link(), protocolsOfRelease2) },
	},
	{
		name: "a spliced blob", since: 2,
		write: func(t *testing.T, b box, _ release) {
			request := &repb.SpliceBlobRequest{BlobDigest: digestOf(slices.Concat(splicedChunks...))}
			for _, chunk := range splicedChunks {
				testbed.Must(t, b.link().writeZstd(chunk))
				request.ChunkDigests = append(request.ChunkDigests, digestOf(chunk))
			}
			_, err := repb.NewContentAddressableStorageClient(b.link().rpc).SpliceBlob(t.Context(), request)
			testbed.Must(t, err)
		},
		check: func(_ *testing.T, b box, _ release) {
			whole := slices.Concat(splicedChunks...)
			b.Get(cas(whole)).Holds(200, whole)
		},
	},
	{
		name: "a BLAKE3 blob", since: 2,
		write: func(t *testing.T, b box, _ release) { testbed.Must(t, b.link().write(blake3Sample, []byte("BLAKE3"))) },
		check: func(t *testing.T, b box, _ release) {
			if got, err := b.link().read(blake3Sample); string(got) != "BLAKE3" {
				t.Errorf("got %q: %v", got, err)
			}
		},
	},
	{
		name: "an alias from a checksum to a blob", since: 2,
		write: func(t *testing.T, b box, _ release) {
			b.link().fetches(t, assetAt(integrity("sha384", []byte("archive")), newFileServer(t).add("/a", []byte("archive"))), []byte("archive"))
		},
		check: func(t *testing.T, b box, _ release) {
			b.link().fetches(t, assetAt(integrity("sha384", []byte("archive"))), []byte("archive"))
		},
	},
	{
		name: "a key that is escaped and cut short in a bucket", since: 2,
		write: func(_ *testing.T, b box, _ release) { b.Put(longKey, []byte("long")).Is(201) },
		check: func(_ *testing.T, b box, _ release) { b.Get(longKey).Holds(200, []byte("long")) },
	},
	{
		name: "an owner", since: 2, withLogins: true,
		write: func(t *testing.T, b box, r release) {
			build := invocation{link: b.link().as(r.tokens().Writer), t: t, id: "sample-build"}
			if build.upload("//sample"); !build.hits("//sample") || build.hits("//missed") {
				t.Fatal("the build needs one hit and one miss")
			}
		},
		check: func(t *testing.T, b box, r release) {
			b.Get(resultPath("//sample"), bearer(r.tokens().Admin)).Is(200)
			b.Get(cas(outputOf("//sample")), bearer(r.tokens().Admin)).Holds(200, outputOf("//sample"))
			says(t, b.run(r.tokens().Admin, "entry", resultPath("//sample")), "ci, bazel")
		},
	},
	{
		name: "a verified job's entry", since: 2, withLogins: true,
		write: func(t *testing.T, b box, _ release) {
			testbed.Must(t, b.forgejoJob("owner/a").saveEntry([]byte("a job's")))
		},
		check: func(t *testing.T, b box, _ release) {
			if got, err := b.forgejoJob("owner/a").restoreEntry([]byte("a job's")); string(got) != "a job's" {
				t.Errorf("got %q: %v", got, err)
			}
			if _, err := b.forgejoJob("owner/b").restoreEntry([]byte("a job's")); err == nil {
				t.Error("another repository has it too")
			}
		},
	},
	{
		name: "the forms of the auth file", since: 2, withLogins: true, onlyOnDevice: true,
		check: func(_ *testing.T, b box, r release) {
			alice := "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("alice:"+alicesPassword))
			b.Get("/kv/own", alice).Holds(200, []byte("theirs")) // Her role's line puts her among the guests.
			b.Put("/kv/own", nil, alice).Is(403)
			b.Get("/status", bearer(r.tokens().Replaced)).Is(200)
			b.Get("/status", bearer(r.tokens().Expired)).Is(401, "expired")
		},
	},
}

var protocolsOfRelease2 = []protocol{
	{"Bazel over gRPC with zstd", link.writeZstd, link.readZstd},
	{"Bazel over gRPC with zstd, read as plain bytes", link.writeZstd, link.readStream},
	{"Bazel over gRPC in batches", link.putBatch, link.getBatch},
	{"Buck over Thrift", link.putThrift, link.getThrift},
	{"Actions over Twirp", link.saveByTwirp, link.restoreByTwirp},
	{"Bazel results", link.putResult, link.getResult},
}

var (
	splicedChunks = [][]byte{bytes.Repeat([]byte("first "), 100_000), bytes.Repeat([]byte("second "), 100)}
	blake3Sample  = fmt.Sprintf("blobs/blake3/%x/6", blake3.Sum256([]byte("BLAKE3")))
	longKey       = "/kv/a%20b/" + strings.Repeat("long+", 60)
)

// These guard nothing but the samples.
const runnersSecret, alicesPassword = "sample secret", "sample password"

// eachContent has a small and a large value for each protocol, which compress well.
func eachContent(among []protocol, visit func(protocol, []byte)) {
	for _, p := range among {
		for _, repeats := range []int{1, 20_000} {
			visit(p, bytes.Repeat([]byte(p.name), repeats))
		}
	}
}

func putEach(t *testing.T, l link, among []protocol) {
	eachContent(among, func(p protocol, content []byte) { testbed.Must(t, p.put(l, content)) })
}

func hasEach(t *testing.T, l link, among []protocol) {
	eachContent(among, func(p protocol, content []byte) {
		if got, err := p.get(l, content); !bytes.Equal(got, content) {
			t.Errorf("%s: got %d of %d bytes: %v", p.name, len(got), len(content), err)
		}
	})
}

func (b box) manifest(request string) servertest.Reply {
	return b.Do("POST", "/hybrid_thrift", []byte(thrift(request)), "X-Thrift-Protocol: simple_json").Is(200, `"wasSuccessful":true`)
}

// A forgejoProxy vouches for a job of a repository, as its runner would.
type forgejoProxy struct {
	http.RoundTripper
	repository string
}

func (p forgejoProxy) RoundTrip(r *http.Request) (*http.Response, error) {
	mac := hmac.New(sha256.New, []byte(runnersSecret))
	fmt.Fprintf(mac, "%s>1>2>", p.repository)
	r = r.Clone(r.Context())
	for name, value := range map[string]string{"Repo": p.repository, "RunNumber": "1", "Timestamp": "2", "MAC": fmt.Sprintf("%x", mac.Sum(nil))} {
		r.Header.Set("Forgejo-Cache-"+name, value)
	}
	return p.RoundTripper.RoundTrip(r)
}

func (b box) forgejoJob(repository string) link {
	return link{url: b.URL, http: &http.Client{Transport: forgejoProxy{b.HTTP.Transport, repository}}}
}
