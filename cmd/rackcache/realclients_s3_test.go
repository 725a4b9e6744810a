//go:build clients

package main

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

// A realS3 is versitygw, which checks signatures, with one bucket named "cache".
type realS3 struct {
	*process
	endpoint string
}

func newRealS3(t *testing.T) realS3 {
	testbed.NeedTools(t, "versitygw")
	root := t.TempDir()
	testbed.Must(t, os.Mkdir(filepath.Join(root, "cache"), 0o700))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testbed.Must(t, err)
	address := listener.Addr().String()
	testbed.Must(t, listener.Close())
	p := launch(t, exec.Command("versitygw", "--port", address, "--access", "testkey", "--secret", "testsecret", "--keep-alive", "--quiet", "posix", root))
	testbed.Eventually(t, "versitygw listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return realS3{p, "http://" + address}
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
