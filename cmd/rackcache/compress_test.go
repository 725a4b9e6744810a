package main

import (
	"bytes"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

func TestCompressGovernsPlainUploadsOfEveryProtocol(t *testing.T) {
	for _, when := range []string{"always", "never"} {
		disk := append(newDisk(t, "512MiB"), "--compress", when)
		b, contents := serve(t, disk...), map[string][]byte{}
		for i, p := range everyProtocol {
			contents[p.name] = testbed.Compressible(i, 900_000)
			before := b.metric("rackcache_store_stored_bytes")
			testbed.Must(t, p.put(b.link(), contents[p.name]))
			stored := b.metric("rackcache_store_stored_bytes") - before
			if compressed := stored < 450_000; compressed != (when == "always" || strings.Contains(p.name, "zstd")) {
				t.Errorf("under %s, %s stores %d bytes", when, p.name, stored)
			}
		}
		b.stop()
		succeeds(t, "check", disk[1])

		b = serve(t, disk[:4]...)
		for _, p := range everyProtocol {
			if got, err := p.get(b.link(), contents[p.name]); !bytes.Equal(got, contents[p.name]) {
				t.Errorf("under %s, %s gives %d bytes: %v", when, p.name, len(got), err)
			}
		}
		says(t, succeeds(t, "status", "--url", b.URL), "of plain bytes, stored in")
	}
	fails(t, "auto, always or never", "--compress", "sometimes")
}

func TestAnIdleBoxCompressesByDefault(t *testing.T) {
	b := serve(t)
	testbed.Eventually(t, "an upload is compressed", func() bool {
		b.Put("/kv/value", testbed.Compressible(1, 50_000)).Is(201)
		return b.metric("rackcache_store_stored_bytes") < 25_000
	})
}

func TestBucketsAndFetchedPagesStayPlain(t *testing.T) {
	s3, blob := origintest.New(t, "cache", "videos"), testbed.Compressible(1, 2*testbed.MiB)
	b := serveWithBucket(t, s3, append(newDisk(t, "512MiB"), "--compress", "always")...)
	s3.Put("videos", "v", blob)
	b.Get("/fetch/videos/v", "Range: bytes=0-2097151").Holds(206, blob)
	if compressed := b.metric("rackcache_store_compressed_bytes_total"); compressed > 0 {
		t.Errorf("%d bytes of a page were compressed", compressed)
	}
	testbed.Must(t, b.link().writeZstd(blob))
	b.awaitBuckets()
	b.stop()
	serveWithBucket(t, s3).Get(cas(blob)).Holds(200, blob)
}
