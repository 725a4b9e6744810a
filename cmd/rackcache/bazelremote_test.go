package main

import (
	"encoding/json"
	"maps"
	"net"
	"net/http"
	"os/exec"
	"slices"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
	"rackcache/cmd/rackcache/internal/importer"
	"rackcache/frontends/server/servertest"
)

type bazelRemoteFields struct {
	CurrSize, UncompressedSize, ReservedSize, MaxSize, NumFiles, ServerTime, NumGoroutines int64
	GitCommit, GitTags                                                                     string
}

func bazelRemoteStatusOf(b box) (fields bazelRemoteFields) {
	testbed.Must(b.t, json.Unmarshal(b.Get("/status").Is(200).Body, &fields))
	return fields
}

func TestStatusHasTheFieldsOfBazelRemote(t *testing.T) {
	b, blob := serve(t, append(newDisk(t, "64MiB"), "--compress=always")...), testbed.Compressible(1, 4*testbed.MiB)
	b.Put(cas(blob), blob).Is(200)
	before := time.Now().Unix()
	got := bazelRemoteStatusOf(b)
	if got.CurrSize <= 0 || got.CurrSize >= got.UncompressedSize || got.UncompressedSize != int64(len(blob)) || got.MaxSize != 64*testbed.MiB || got.NumFiles != 1 ||
		got.ServerTime < before || got.ServerTime > time.Now().Unix() || got.NumGoroutines <= 0 || got.GitTags != "development" {
		t.Fatalf("%+v", got)
	}
	b.Get("/status").Is(200, `"ReservedSize":0`, `"GitCommit":"`)
}

// needBazelRemote skips even under CI, which does not have that program.
func needBazelRemote(t *testing.T) {
	if _, err := exec.LookPath("bazel-remote"); err != nil {
		t.Skip("this test needs bazel-remote on PATH")
	}
}

func TestImportFromTheRealBazelRemote(t *testing.T) {
	needBazelRemote(t)
	for _, flags := range [][]string{{"--storage_mode=zstd"}, {"--storage_mode=uncompressed"}, {"--disable_http_ac_validation"}} {
		t.Run(flags[0], func(t *testing.T) {
			free, err := net.Listen("tcp", "127.0.0.1:0")
			testbed.Must(t, err)
			testbed.Must(t, free.Close())
			directory, peer := t.TempDir(), servertest.NewClient(t, free.Addr().String())
			launch(t, exec.Command("bazel-remote", append(flags, "--dir", directory, "--max_size=1", "--http_address", peer.Address, "--grpc_address=none")...))
			testbed.Eventually(t, "bazel-remote serves", func() bool {
				reply, err := peer.HTTP.Get(peer.URL + "/status")
				return err == nil && reply.Body.Close() == nil && reply.StatusCode == http.StatusOK
			})
			blobs := [][]byte{{'x'}, testbed.Compressible(1, 50_000), testbed.Content(2, testbed.MiB), testbed.Compressible(3, 3*testbed.MiB+1), testbed.Compressible(4, 65*testbed.MiB)}
			for _, blob := range blobs {
				peer.Put(cas(blob), blob).Is(200)
			}
			peer.Put(resultAt("action"), resultNaming(t, blobs...)).Is(200)

			b := serve(t, append(newDisk(t, "512MiB"), "--compress=never")...)
			hasCounts(t, imports(t, directory, b.URL), importer.Counts{Found: 5, Imported: 5}, importer.Counts{Found: 1, Imported: 1})
			b.Get("/metrics").Is(200, nothingCompressed)
			for _, blob := range blobs {
				b.Get(cas(blob)).Holds(200, blob)
			}
			b.Get(resultAt("action")).Holds(200, peer.Get(resultAt("action")).Is(200).Body)

			var theirs, ours map[string]json.RawMessage
			testbed.Must(t, json.Unmarshal(peer.Get("/status").Is(200).Body, &theirs))
			testbed.Must(t, json.Unmarshal(b.Get("/status").Is(200).Body, &ours))
			for field, value := range theirs {
				if ours[field] == nil || (ours[field][0] == '"') != (value[0] == '"') {
					t.Errorf("/status lacks a field like %s: %s; it has %q", field, value, slices.Sorted(maps.Keys(ours)))
				}
			}
		})
	}
}
