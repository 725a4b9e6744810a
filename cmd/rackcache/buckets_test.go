package main

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"rackcache/origin/origintest"
)

func TestTheBucketLayoutIsThatOfAPlainProxy(t *testing.T) {
	s3 := origintest.New(t, "cache")
	b := serve(t, "--origin", s3.Address("cache/team").String())
	theirs, ours, action := []byte("put there by nginx"), []byte("ours"), "/ac/"+strings.Repeat("0", 64)
	s3.Put("cache", "team"+cas(theirs), theirs)
	b.Get(cas(theirs)).Holds(200, theirs)
	for _, path := range []string{cas(ours), action, "/linux/x64" + action} {
		b.Put(path, ours).Is(200)
	}
	b.Get("/status").Is(200, `"buckets":[{"name":"s3://cache/team?endpoint=`)
	b.Get("/metrics").Is(200, "rackcache_bucket_lost_uploads_total{")
	b.stop()
	want := []string{"team" + action, "team" + cas(ours), "team" + cas(theirs), "team/instances/linux=2fx64" + action}
	if slices.Sort(want); !slices.Equal(s3.Keys("cache"), want) {
		t.Fatalf("the bucket has %q, want %q", s3.Keys("cache"), want)
	}
}

func TestCacheysCommandLine(t *testing.T) {
	s3 := origintest.New(t, "videos")
	s3.Put("videos", "v", []byte("0123456789"))
	p := launch(t, command(origintest.Variables(s3.URL), "--fetch-listen", "127.0.0.1:0", "--memory", "0.1GB", "--disk-path", t.TempDir(),
		"--disk-kind", "fs", "--disk-capacity", "64MiB", "--iouring", "--hedge-quantile", "0", "--tls-self"))
	b := awaitReady(p)
	if strings.Count(p.log.String(), "msg=listening") != 1 {
		t.Fatal(p.log)
	}
	for _, version := range []string{"http/1.1", "h2"} {
		b.URL, b.HTTP.Transport = "https://"+b.Address, &http.Transport{ForceAttemptHTTP2: version == "h2", TLSClientConfig: &tls.Config{
			InsecureSkipVerify: true,
			VerifyConnection: func(state tls.ConnectionState) error {
				if (state.NegotiatedProtocol == "h2") != (version == "h2") {
					return fmt.Errorf("it chose %q", state.NegotiatedProtocol)
				}
				return state.PeerCertificates[0].VerifyHostname("127.0.0.1")
			},
		}}
		b.Get("/fetch/videos/v", "Range: bytes=2-4").Holds(206, []byte("234"))
		b.Get("/stats").Is(200, "egress_throughput_10s_bps")
		b.Get("/metrics").Is(200, `cachey_page_request_total{kind="videos",type="download"} 1`)
		b.Get(cas(nil)).Is(404)
		b.HTTP.CloseIdleConnections()
	}
	b.stop()
	says(t, succeeds(t, "-V"), "rackcache ")
	fails(t, "from 0 to 1", "--listen", "127.0.0.1:0", "--hedge-quantile", "1.5")
	fails(t, "go together", "--listen", "127.0.0.1:0", "--tls-cert", "cert.pem")
}
