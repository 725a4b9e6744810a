package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"syscall"
	"testing"

	"rackcache/blockdev/testbed"
)

func TestAdminRoutes(t *testing.T) {
	b := serve(t)
	says(t, b.log.String(), "the cache is in memory")
	b.Put(cas([]byte("a")), []byte("a")).Is(200)
	b.Get(cas([]byte("b"))).Is(404)
	b.Get("/healthz").Is(200)
	b.Get("/readyz").Is(200)
	b.Put("/status", nil).Is(405)
	b.Get("/status").Is(200, `"ready":true`, `"objects":1,`).Has("Content-Type", "application/json")
	b.Get("/metrics").Is(200, "rackcache_store_objects 1\n", `rackcache_lookups_total{frontend="bazel",kind="cas",result="miss"} 1`)
}

func TestTheAgeOfEvictedObjectsIsExported(t *testing.T) {
	const age = "rackcache_store_youngest_evicted_age_seconds"
	b := serve(t, newDisk(t, "16MiB")...)
	if bytes.Contains(b.Get("/metrics").Body, []byte(age)) {
		t.Fatal("there is an age before any eviction")
	}
	for seed := range 200 {
		blob := testbed.Content(seed, 100_000)
		b.Put(cas(blob), blob).Is(200)
	}
	b.Get("/metrics").Is(200, age)
}

func TestAStopFinishesUploadsAndLosesNothing(t *testing.T) {
	disk := append(newDisk(t, "64MiB"), "--sync", "1h")
	b := serve(t, disk...)
	blob := testbed.Content(1, testbed.MiB)
	conn := b.Dial()
	fmt.Fprintf(conn, "PUT %s HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n%s", cas(blob), len(blob), blob[:900_000])
	testbed.Eventually(t, "the upload has begun", func() bool { return !bytes.Contains(b.Get("/status").Body, []byte(`"record_bytes":0`)) })
	b.signal(syscall.SIGTERM)
	b.awaitLog("msg=stopping")
	_, err := conn.Write(blob[900_000:])
	testbed.Must(t, err)
	reply, _ := io.ReadAll(conn)
	says(t, string(reply), "200 OK")
	b.awaitSuccess()
	serve(t, disk...).Get(cas(blob)).Holds(200, blob)
}

func TestSyncAlwaysSurvivesAKill(t *testing.T) {
	for _, sectorBytes := range []int{512, 4096} {
		loop, _ := testbed.Loop(t, 600*testbed.MiB, sectorBytes)
		b := serve(t, "--disk-path", loop, "--disk-kind", "block", "--sync", "always")
		fails(t, "in use", "serve", "--listen", "127.0.0.1:0", "--disk-path", loop)
		fails(t, "in use", "format", "--force", loop)
		blobs := [][]byte{testbed.Content(1, 20*testbed.MiB), testbed.Content(2, 100)}
		for _, blob := range blobs {
			b.Put(cas(blob), blob).Is(200)
		}
		b.kill()
		b = serve(t, "--disk-path", loop)
		for _, blob := range blobs {
			b.Get(cas(blob)).Holds(200, blob)
		}
		says(t, succeeds(t, "inspect", loop), "pages of 16 MiB")
		b.stop()
	}
}

func TestFormatInspectAndCheck(t *testing.T) {
	path := t.TempDir() + "/store"
	testbed.Must(t, os.WriteFile(path, []byte("my notes"), 0o600))
	fails(t, "no rackcache store", "inspect", path)
	fails(t, "data of an unknown kind", "format", path)
	says(t, succeeds(t, "format", path, "--force", "--disk-capacity", "32MiB"), "empty store of 32 MiB")

	b, blob := serve(t, "--disk-path", path), testbed.Content(1, 5000)
	b.Put(cas(blob), blob).Is(200)
	b.stop()
	fails(t, "nothing was changed", "--listen", "127.0.0.1:0", "--disk-path", path, "--disk-capacity", "16MiB")
	var report struct{ Version, Objects int }
	testbed.Must(t, json.Unmarshal([]byte(succeeds(t, "inspect", "--json", path)), &report))
	if report.Version != 2 || report.Objects != 1 {
		t.Fatalf("%+v", report)
	}
	says(t, succeeds(t, "check", path), "0 found")

	image, err := os.ReadFile(path)
	testbed.Must(t, err)
	image[bytes.Index(image, blob)+100] ^= 1
	testbed.Must(t, os.WriteFile(path, image, 0o600))
	fails(t, "wrong checksum", "check", path)
	serve(t, "--disk-path", path).Get(cas(blob)).Is(404)
}

func TestBadFlags(t *testing.T) {
	for words, arguments := range map[string][]string{
		"not a size":       {"--memory", "1,5GiB"},
		`neither "always"`: {"--sync", "never"},
		"block or fs":      {"--disk-path", t.TempDir(), "--disk-kind", "tape"},
		"need --disk-path": {"--disk-capacity", "1GiB"},
		"with a port":      {"--listen", "127.0.0.1"},
	} {
		fails(t, words, append([]string{"--listen", "127.0.0.1:0"}, arguments...)...)
	}
}

func TestBenchAgainstABox(t *testing.T) {
	l := newLogins(t)
	b := serve(t, append(newDisk(t, "1GiB"), "--auth-file", l.path, "--tls-self")...)
	arguments := []string{"bench", "--url", "https://" + b.Address, "--insecure", "--machines", "10", "--actions", "50", "--token"}
	says(t, succeeds(t, append(arguments, l.writer)...), "500 actions in", "% hits")
	fails(t, "403", append(arguments, l.reader)...)
}
