package main

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pires/go-proxyproto"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

var forwardedHeaders = []string{"X-Forwarded-For: 198.51.100.1, 192.0.2.1", "X-Forwarded-Proto: https", "X-Forwarded-Host: cache.example", "X-Forwarded-Prefix: /builds/"}

func TestOnlyATrustedProxyIsBelieved(t *testing.T) {
	create := func(b box, headers ...string) string {
		return string(b.Do("POST", twirp+"CreateCacheEntry", fmt.Appendf(nil, `{"key":"%d","version":"v"}`, len(headers)), headers...).Is(200).Body)
	}
	b := serve(t, "--access-log", "--trusted-proxy", "127.0.0.0/8")
	says(t, create(b, forwardedHeaders...), "https://cache.example/builds/upload/")
	b.awaitLog("client=192.0.2.1 ")
	b.Get("/status", forwardedHeaders...).Is(200, "https://cache.example/builds/kv/", "grpcs://cache.example:443")
	says(t, create(b, "X-Forwarded-Proto: javascript", "X-Forwarded-Prefix: /$(id)"), b.URL+"/upload/")

	b = serve(t, "--access-log", "--trusted-proxy", "10.0.0.0/8")
	says(t, create(b, forwardedHeaders...), b.URL+"/upload/")
	b.awaitLog("client=127.0.0.1:")
	if reply := b.Raw("PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\nGET /healthz HTTP/1.1\r\nHost: h\r\n\r\n"); strings.Contains(reply, "200 OK") || strings.Contains(b.log.String(), "192.0.2.1") {
		t.Fatal(reply, b.log)
	}
}

func TestThePROXYProtocol(t *testing.T) {
	for _, secure := range []bool{false, true} {
		b := serve(t, "--access-log", "--trusted-proxy", "127.0.0.1", fmt.Sprint("--tls-self=", secure))
		for version := range byte(2) {
			client := &net.TCPAddr{IP: net.IPv4(192, 0, 2, version), Port: 7}
			header, err := proxyproto.HeaderProxyFromAddrs(version+1, client, client).Format()
			testbed.Must(t, err)
			var conn net.Conn = b.Dial()
			for _, piece := range [][]byte{header[:3], header[3:20], header[20:]} {
				_, err := conn.Write(piece)
				testbed.Must(t, err)
				time.Sleep(10 * time.Millisecond)
			}
			if secure {
				conn = tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
			}
			// These headers are the client's own, which a proxy of TCP passes on.
			fmt.Fprintf(conn, "GET /healthz HTTP/1.1\r\nHost: h\r\nConnection: close\r\n%s\r\n\r\n", forwardedHeaders[0])
			reply, _ := io.ReadAll(conn)
			says(t, string(reply), "200 OK")
			b.awaitLog("client=" + client.String())
		}
	}
}

func TestHTTP10GetsNoChunks(t *testing.T) {
	s3, blob := origintest.New(t, "videos"), []byte(strings.Repeat("compressible ", 10_000))
	s3.Put("videos", "v", make([]byte, 16*testbed.MiB+1))
	b := awaitReady(launch(t, command(origintest.Variables(s3.URL), "--listen", "127.0.0.1:0", "--memory", "128MiB", "--compress", "always")))
	b.Put(cas(blob), blob).Is(200)
	chunked := regexp.MustCompile(`(?i)transfer-encoding: chunked`)
	for request, length := range map[string]int{
		"GET " + cas(blob) + " HTTP/1.%d\r\nAccept-Encoding: zstd":                        len(blob),
		"GET /fetch/videos/v HTTP/1.%d\r\nTE: trailers\r\nRange: bytes=16777215-16777216": 2,
	} {
		request += "\r\nHost: h\r\n\r\n"
		head, body, _ := strings.Cut(b.Raw(fmt.Sprintf(request, 0)), "\r\n\r\n")
		if says(t, head, fmt.Sprint("Content-Length: ", length)); chunked.MatchString(head) || len(body) != length || !chunked.MatchString(b.Raw(fmt.Sprintf(request, 1))) {
			t.Fatalf("%s and %d bytes", head, len(body))
		}
	}
}
