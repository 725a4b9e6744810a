//go:build clients

package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

// A realS3 is versitygw, which checks signatures, with one bucket named "cache".
type realS3 struct {
	*process
	endpoint, root string
}

func newRealS3(t *testing.T) realS3 {
	testbed.NeedTools(t, "versitygw")
	root := t.TempDir()
	testbed.Must(t, os.Mkdir(filepath.Join(root, "cache"), 0o700))
	address := freeAddress(t)
	p := launch(t, exec.Command("versitygw", "--port", address, "--access", "testkey", "--secret", "testsecret", "--keep-alive", "--quiet", "posix", root))
	awaitListener(t, p, address)
	return realS3{p, "http://" + address, root}
}

func (s realS3) origin() string { return "--origin=s3://cache/boxes?endpoint=" + s.endpoint }

func TestClientBazelHitsOnASecondBox(t *testing.T) {
	p, one, two := newBazelProject(t), newRealS3(t), newRealS3(t)
	first, large := serve(t, one.origin(), two.origin()), testbed.Content(1, 40*testbed.MiB)
	says(t, p.build("grpc://"+first.Address), "4 local")
	built := p.built()
	first.Put(cas(large), large).Is(200)
	first.awaitBuckets()
	first.stop()

	one.kill()
	for _, scheme := range []string{"grpc://", "http://"} {
		second := serve(t, one.origin(), two.origin())
		p.onlyHits(scheme + second.Address)
		p.built().equal(t, built)
		second.Get(cas(large)).Holds(200, large)
	}

	reader := awaitReady(launch(t, command(origintest.Variables(two.endpoint), "--fetch-listen", "127.0.0.1:0", "--memory", "256MiB")))
	reader.Get("/fetch/cache/boxes"+cas(large), "Range: bytes=5-99999999").Holds(206, large[5:])
	reader.Get("/fetch/cache/boxes"+cas(large), "Range: bytes=99999999-99999999").Is(416)
	reader.Get("/fetch/cache/absent", "Range: bytes=0-0").Is(404)
}

// TestClientVersitygw runs the requests that no build causes against a server that checks them.
func TestClientVersitygw(t *testing.T) {
	s3 := newRealS3(t)
	says(t, succeeds(t, "config", "check", "--probe", s3.origin()), "can be listed")
	fails(t, "no bucket named absent", "config", "check", "--probe", "--origin=s3://absent?endpoint="+s3.endpoint)
	fails(t, "add region=us-east-1", "config", "check", "--probe", s3.origin()+"&region=eu-west-1")

	first, second := serve(t, s3.origin(), "--origin-refresh", "1ms"), serve(t, s3.origin())
	stored := filepath.Join(s3.root, "cache/boxes/kv/a=20b")
	for _, size := range []int{100, 17 * testbed.MiB} {
		first.Put("/kv/a%20b", testbed.Content(1, size)).Is(201)
		first.awaitBuckets()
	}
	long := time.Now().Add(-time.Hour)
	testbed.Must(t, os.Chtimes(stored, long, long))
	testbed.Eventually(t, "the copy is renewed", func() bool {
		first.Do("HEAD", "/kv/a%20b", nil).Is(200)
		info, err := os.Stat(stored)
		return err == nil && info.ModTime().After(long.Add(time.Minute))
	})
	first.awaitBuckets()
	second.Get("/kv/a%20b").Holds(200, testbed.Content(1, 17*testbed.MiB))
	first.Do("DELETE", "/kv/a%20b", nil).Is(204)
	second.comesTo("/kv/a%20b", nil)
	if log := first.stopped() + second.stopped(); strings.Contains(log, "level=ERROR") {
		t.Fatal(log)
	}
}
