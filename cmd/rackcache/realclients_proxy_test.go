//go:build clients

package main

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"

	"rackcache/blockdev/testbed"
)

// TestClientNginx runs the lines in the manual, with only their addresses and paths changed.
func TestClientNginx(t *testing.T) {
	const nginx = "/usr/sbin/nginx"
	testbed.NeedTools(t, nginx)
	manual, err := os.ReadFile("../../docs/proxies.md")
	testbed.Must(t, err)
	l, directory := newLogins(t), t.TempDir()
	b := serve(t, append(newDisk(t, "256MiB"), "--trusted-proxy", "127.0.0.1", "--access-log", "--auth-file", l.path)...)
	pem, front := filepath.Join(directory, "cache.pem"), freeAddress(t)
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AddCert(writeCertificate(t, pem).Leaf)
	lines := strings.NewReplacer("127.0.0.1:8080", b.Address, "listen 443", "listen "+front, "/etc/nginx/cache.crt", pem, "/etc/nginx/cache.key", pem).
		Replace(regexp.MustCompile("(?s)```nginx\n(.*?)```").FindStringSubmatch(string(manual))[1])
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		lines += kind + "_temp_path " + kind + ";\n"
	}
	testbed.Must(t, os.WriteFile(filepath.Join(directory, "nginx.conf"),
		[]byte("daemon off; master_process off; pid pid; events {}\nhttp { access_log off;\n"+lines+"}"), 0o600))
	proxy := launch(t, exec.Command(nginx, "-p", directory, "-c", "nginx.conf", "-e", "stderr"))
	testbed.Eventually(t, "nginx listens", func() bool {
		conn, err := net.Dial("tcp", front)
		return proxy.exited() || err == nil && conn.Close() == nil
	})
	if proxy.exited() {
		t.Fatal(proxy.log)
	}

	b.Address = front
	b = b.overTLS(config.Clone())
	blob, login := testbed.Content(1, 20*testbed.MiB), bearer(l.writer)
	b.Put(cas(blob), blob).Is(401)
	b.Stream("PUT", cas(blob), io.MultiReader(bytes.NewReader(blob)), login).Is(200)
	b.Get(cas(blob), login).Holds(200, blob)
	b.Get(cas(blob), login, "Accept-Encoding: zstd").Is(200).Has("Content-Encoding", "zstd")

	var created struct {
		URL string `json:"signed_upload_url"`
	}
	testbed.Must(t, json.Unmarshal(b.Do("POST", twirp+"CreateCacheEntry", []byte(`{"key":"k","version":"v"}`), append(forwardedHeaders, login)...).Is(200).Body, &created))
	says(t, created.URL, b.URL+"/upload/")
	b.Put(created.URL, blob, "x-ms-blob-type: BlockBlob").Is(201)

	ctx := metadata.AppendToOutgoingContext(t.Context(), "authorization", "Bearer "+l.reader)
	stream, err := bytestream.NewByteStreamClient(dialGRPC(t, front, credentials.NewTLS(config))).
		Read(ctx, &bytestream.ReadRequest{ResourceName: fmt.Sprintf("blobs/%s/%d", cas(blob)[len("/cas/"):], len(blob))})
	var read []byte
	for err == nil {
		var piece *bytestream.ReadResponse
		piece, err = stream.Recv()
		read = append(read, piece.GetData()...)
	}
	if !bytes.Equal(read, blob) {
		t.Fatalf("got %d bytes and %v", len(read), err)
	}
	b.awaitLog("client=127.0.0.1 login=laptop method=Read")
}
