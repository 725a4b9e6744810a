package main

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	assetpb "github.com/bazelbuild/remote-apis/build/bazel/remote/asset/v1"
	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

func TestAnAssetIsFoundByAnyChecksumAfterARestartAndOnAnotherBox(t *testing.T) {
	s, mirror := newSite(t), newFileServer(t)
	disk := newDisk(t, "128MiB")
	each := func(l link, digests ...repb.DigestFunction_Value) {
		t.Helper()
		for i, function := range []string{"sha256", "sha384", "sha512", "blake3"} {
			for j, size := range []int{0, 100, testbed.MiB + 1} {
				content := testbed.Content(10*i+j, size)
				request := assetAt(integrity(function, content), mirror.add(fmt.Sprint("/", i, j), content))
				for _, request.DigestFunction = range digests {
					l.fetches(t, request, content)
				}
			}
		}
	}
	b := s.box(append(disk, mirror.allow())...)
	each(b.link(), 0, repb.DigestFunction_SHA256)
	b.Get("/metrics").Is(200, `rackcache_asset_requests_total{result="downloaded"} 8`+"\n", `rackcache_asset_requests_total{result="hit"} 16`+"\n",
		fmt.Sprintln("rackcache_asset_downloaded_bytes_total", 4*(testbed.MiB+101)), "rackcache_asset_active_downloads 0\n")
	b.awaitBuckets()
	b.stop()
	mirror.Close()
	each(serve(t, disk...).link(), 0, repb.DigestFunction_BLAKE3)
	each(s.box().link(), repb.DigestFunction_BLAKE3, 0)
	each(s.box().link(), 0)
}

// That is how bazel-remote's gRPC proxy learns a blob's size.
func TestFetchBlobWithoutAURL(t *testing.T) {
	s := newSite(t)
	b, uploaded, absent := s.box(), []byte("uploaded"), []byte("absent")
	b.Put(cas(uploaded), uploaded).Is(200)
	for _, content := range [][]byte{uploaded, s.plant([]byte("in the bucket"))} {
		b.link().fetches(t, assetAt(integrity("sha256", content)), content)
	}
	reply, err := assetpb.NewFetchClient(b.link().rpc).FetchBlob(t.Context(), assetAt(integrity("sha256", absent)))
	if err != nil || codes.Code(reply.GetStatus().GetCode()) != codes.NotFound {
		t.Fatalf("got %v, %v; want NOT_FOUND in the reply", reply, err)
	}
	b.link().cannotFetch(t, assetAt(""), codes.InvalidArgument, "neither a URL nor a checksum")
}

func TestNoAliasPoisonsAChecksum(t *testing.T) {
	s, mirror := newSite(t), newFileServer(t)
	sound, poison := []byte("sound"), s.plant([]byte("poison"))
	alias := fmt.Sprintf("assets/sha512-%x.sha256", hashFunctions["sha512"](sound))
	s.Put("cache", alias, []byte(nameOf(poison)))
	b, checksum := s.box(mirror.allow()), integrity("sha512", sound)
	l := b.link()
	l.cannotFetch(t, assetAt(checksum), codes.NotFound)
	// Either checksum is enough, and only the true one is remembered.
	l.fetches(t, assetAt(checksum+" "+integrity("sha384", poison), mirror.add("/poison", poison)), poison)
	l.cannotFetch(t, assetAt(checksum), codes.NotFound)

	l.fetches(t, assetAt(checksum, mirror.add("/sound", sound)), sound)
	b.awaitBuckets()
	if got, _ := s.Get("cache", alias); string(got) != nameOf(sound) {
		t.Fatalf("the bucket's alias is %q", got)
	}
	l.fetches(t, assetAt(integrity("sha1", sound), mirror.URL+"/sound"), sound)
	l.cannotFetch(t, assetAt(integrity("sha1", sound)), codes.NotFound)
}

func TestMirrorsAreTriedInOrderAndFailuresNameThem(t *testing.T) {
	t.Parallel()
	mirror, unlisted, content, wrong := newFileServer(t), newFileServer(t), []byte("right"), []byte("wrong")
	b := serve(t, mirror.allow(), "--access-log", "--disk-path", filepath.Join(t.TempDir(), "store"), "--disk-capacity", "16MiB")
	l, checksum := b.link(), integrity("sha256", content)
	var urls []string
	for _, c := range []struct {
		url               string
		inReply, forBazel codes.Code
		words             string
	}{
		{"file:///archive", codes.PermissionDenied, codes.PermissionDenied, "only over http"},
		{unlisted.add("/file", content), codes.PermissionDenied, codes.PermissionDenied, "--asset-allow"},
		{mirror.handle("/away", http.RedirectHandler(unlisted.URL+"/file?hidden", http.StatusFound).ServeHTTP), codes.PermissionDenied, codes.PermissionDenied, "after a redirect"},
		{mirror.URL + "/absent", codes.NotFound, codes.NotFound, "404 Not Found"},
		{mirror.handle("/down", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(503) }), codes.Unavailable, codes.Unavailable, "503"},
		{mirror.add("/wrong", wrong), codes.Aborted, codes.FailedPrecondition, checksum + " but " + integrity("sha256", wrong)},
		{mirror.add("/huge", testbed.Content(1, 9*testbed.MiB)), codes.ResourceExhausted, codes.FailedPrecondition, "the limit for an object"},
	} {
		request := assetAt(checksum, strings.Replace(c.url, "http://", "http://user:hidden@", 1)+"?hidden")
		request.Qualifiers = append(request.Qualifiers, &assetpb.Qualifier{Name: "http_header:X-Key", Value: "hidden"})
		client := assetpb.NewFetchClient(l.rpc)
		reply, err := client.FetchBlob(t.Context(), request)
		_, bazelsError := client.FetchBlob(invocation{link: l, t: t}.call(""), request)
		if err != nil || codes.Code(reply.GetStatus().GetCode()) != c.inReply || status.Code(bazelsError) != c.forBazel || reply.GetBlobDigest().GetSizeBytes() == 0 {
			t.Fatalf("%s: got %v, %v, and for Bazel %v", c.url, reply, err, bazelsError)
		}
		b.Get("/cas/" + reply.GetBlobDigest().GetHash()).Is(404)
		for _, message := range []string{reply.GetStatus().GetMessage(), bazelsError.Error()} {
			if says(t, message, c.url+": ", c.words); strings.Contains(message, "hidden") {
				t.Fatal(message)
			}
		}
		urls = append(urls, c.url)
	}
	l.cannotFetch(t, assetAt(checksum, urls...), codes.Unavailable, urls...)
	b.Get(cas(wrong)).Is(404)

	right := mirror.add("/right", content)
	if reply := l.fetches(t, assetAt(checksum, append(urls, right, mirror.add("/spare", content))...), content); reply.GetUri() != right {
		t.Fatalf("it came from %s", reply.GetUri())
	}
	mirror.wasAsked("/spare", 0)
	unlisted.wasAsked("/file", 0)
	b.Get("/metrics").Is(200, `rackcache_asset_downloads_total{outcome="mismatch"} 4`, "rackcache_asset_active_downloads 0\n")
	if b.awaitLog("msg=downloaded url=" + right); strings.Contains(b.log.String(), "hidden") {
		t.Fatal(b.log)
	}
}

func TestContentWithoutAChecksumIsNeverReused(t *testing.T) {
	t.Parallel()
	mirror := newFileServer(t)
	l := serve(t, mirror.allow()).link()
	for _, content := range []string{"first", "second", ""} {
		l.fetches(t, assetAt("", mirror.add("/latest", []byte(content))), []byte(content))
	}
}

// joins has a caller ask, and give up waiting.
func (l link) joins(t *testing.T, url, checksum string) {
	t.Helper()
	request := assetAt(checksum, url)
	request.Timeout = durationpb.New(time.Millisecond)
	l.cannotFetch(t, request, codes.DeadlineExceeded, url, "ask again")
}

func TestADownloadIsSharedAndOutlastsItsCallers(t *testing.T) {
	t.Parallel()
	mirror, content := newFileServer(t), testbed.Content(1, 3*testbed.MiB)
	b, checksum := serve(t, mirror.allow()), integrity("sha512", content)
	url, release := mirror.hold("/slow", content)
	first := b.link()
	first.joins(t, url, checksum)
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := assetpb.NewFetchClient(first.rpc).FetchBlob(ctx, assetAt(checksum, url)); status.Code(err) != codes.DeadlineExceeded {
		t.Fatalf("got %v, want an error that clients retry", err)
	}
	testbed.Must(t, first.rpc.Close())

	const callers = 20
	l, errs := b.link(), make(chan error, callers)
	for range callers {
		go func() {
			_, err := l.fetchBlob(t.Context(), assetAt(checksum, url))
			errs <- err
		}()
		l.joins(t, url, checksum)
	}
	release()
	for range callers {
		testbed.Must(t, <-errs)
	}
	l.fetches(t, assetAt(checksum), content)
	mirror.wasAsked("/slow", 1)

	// Nobody waits for these. The one ends by itself, and the other does not hold up a stop.
	url, release = mirror.hold("/alone", content[1:])
	l.joins(t, url, "")
	release()
	testbed.Eventually(t, "it is stored", func() bool { return b.Do("HEAD", cas(content[1:]), nil).Status == 200 })
	url, _ = mirror.hold("/endless", content)
	l.joins(t, url, "")
	b.stop()
}

func TestManyDownloadsTakeTurnsAndGiveBackTheirMemory(t *testing.T) {
	t.Parallel()
	const downloads, atOnce = 80, 64
	mirror, content := newFileServer(t), testbed.Content(1, 100_000)
	b := serve(t, mirror.allow())
	l, used := b.link(), func() int { return b.metric("rackcache_budget_used_bytes") }
	url, release := mirror.hold("/file", content)
	for i := range downloads {
		request := assetAt("", fmt.Sprint(url, "?", i))
		request.Timeout = durationpb.New(time.Nanosecond)
		l.cannotFetch(t, request, codes.DeadlineExceeded)
	}
	testbed.Eventually(t, "all have begun", func() bool {
		return b.metric("rackcache_asset_active_downloads") == downloads && mirror.count("/file") >= atOnce
	})
	if mirror.wasAsked("/file", atOnce); used() < atOnce*256*testbed.KiB {
		t.Fatalf("the budget counts only %d bytes", used())
	}
	release()
	testbed.Eventually(t, "all have ended", func() bool {
		return b.metric(`rackcache_asset_downloads_total{outcome="stored"}`) == downloads && used() < testbed.MiB
	})
}

func TestDownloadsKeepToRolesAndNamespaces(t *testing.T) {
	t.Parallel()
	mirror, logins, content := newFileServer(t), newLogins(t), []byte("content")
	b := serve(t, mirror.allow(), "--auth-file", logins.path, "--anonymous", "read")
	url, reader := mirror.add("/file", content), b.link().as(logins.reader)
	reader.cannotFetch(t, assetAt("", url), codes.PermissionDenied, url, "no checksum")
	b.link().cannotFetch(t, assetAt("", url), codes.Unauthenticated, url, "no checksum")
	mirror.wasAsked("/file", 0)
	if message := reader.cannotFetch(t, assetAt(integrity("sha256", []byte("a guess")), url), codes.Aborted); strings.Contains(message, integrity("sha256", content)) {
		t.Fatalf("a reader is told the checksum: %s", message)
	}

	checksum := integrity("sha384", content)
	reader.fetches(t, assetAt(checksum, url), content)
	if e := ask[entry](b, logins.reader, "entry", cas(content)); e.Writer != "laptop" {
		t.Fatalf("%+v", e)
	}
	confined := b.link().as(logins.confined)
	confined.cannotFetch(t, assetAt(checksum), codes.NotFound)
	confined.fetches(t, assetAt("", mirror.add("/own", []byte("own"))), []byte("own"))
	reader.cannotFetch(t, assetAt(integrity("sha256", []byte("own"))), codes.NotFound)
}

func TestADownloadEndsWithTheLastOfItsLogins(t *testing.T) {
	t.Parallel()
	mirror, logins := newFileServer(t), newLogins(t)
	b := serve(t, mirror.allow(), "--auth-file", logins.path, "--anonymous", "read")
	alone, shared := []byte("only ci wants this"), []byte("the operator wants this too")
	aloneURL, releaseAlone := mirror.hold("/alone", alone)
	sharedURL, releaseShared := mirror.hold("/shared", shared)
	b.link().as(logins.writer).joins(t, aloneURL, "")
	b.link().as(logins.writer).joins(t, sharedURL, "")
	b.link().as(logins.admin).joins(t, sharedURL, "")
	testbed.Eventually(t, "both have begun", func() bool { return mirror.count("/alone")+mirror.count("/shared") == 2 })
	succeeds(t, "token", "revoke", "ci", "--auth-file", logins.path)
	b.reload()
	releaseAlone()
	releaseShared()
	testbed.Eventually(t, "both have ended", func() bool { return b.metric("rackcache_asset_active_downloads") == 0 })
	b.Get(cas(alone)).Is(404)
	if e := ask[entry](b, logins.admin, "entry", cas(shared)); e.Writer != "operator" {
		t.Fatalf("%+v", e)
	}
}

func TestAReloadTakesUpHostsAndTheirCredentials(t *testing.T) {
	t.Parallel()
	mirror, file, netrc := newFileServer(t), settingsIn(t, ""), filepath.Join(t.TempDir(), "netrc")
	request := assetAt("", mirror.handle("/echo", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header.Get("Authorization")) }))
	fails(t, "--asset-netrc: open "+netrc, "--asset-netrc", netrc)
	fails(t, "write only a host", "--asset-allow", "https://example.invalid/")
	b := serve(t, file)
	l := b.link()
	change := func(hosts, credentials string) {
		testbed.Must(t, os.WriteFile(netrc, []byte("machine "+mirror.URL+" "+credentials), 0o600))
		testbed.Must(t, os.WriteFile(strings.TrimPrefix(file, "--config="), fmt.Appendf(nil, "asset-allow = [%s]\nasset-netrc = %q", hosts, netrc), 0o600))
		b.reload()
	}
	l.cannotFetch(t, request, codes.PermissionDenied, "--asset-allow")
	change(`"*.Example.invalid", "127.0.0.1"`, "password first")
	l.fetches(t, request, []byte("Bearer first"))
	b.Get("/metrics").Is(200, "rackcache_settings_needing_restart 0\n", "rackcache_reload_failed 0\n")
	says(t, succeeds(t, "config", "check", file), `asset-allow = ["*.example.invalid", "127.0.0.1"]`)
	says(t, b.recipes("Bazel", "readers", "")[0].Lines, "--experimental_remote_downloader=grpc://"+b.Address)

	change(`"127.0.0.1"`, "pasword second")
	b.Get("/status").Is(200, "netrc:1: an entry is")
	l.fetches(t, request, []byte("Bearer first"))
	change("", "pasword second")
	l.cannotFetch(t, request, codes.PermissionDenied, "--asset-allow")
}

func TestDownloadsGoThroughHTTPSProxy(t *testing.T) {
	t.Parallel()
	const name = "mirror.invalid" // Only the proxy knows it.
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testbed.Must(t, err)
	template := &x509.Certificate{DNSNames: []string{name}, NotAfter: time.Now().Add(day)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	testbed.Must(t, err)
	roots, netrc := filepath.Join(t.TempDir(), "roots"), filepath.Join(t.TempDir(), "netrc")
	testbed.Must(t, os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), 0o600))
	testbed.Must(t, os.WriteFile(netrc, []byte("machine "+name+" login user password pass"), 0o600))

	mirror := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		user, password, _ := r.BasicAuth()
		fmt.Fprint(w, user, " ", password, r.Header.Get("Proxy-Authorization"))
	}))
	mirror.TLS = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}}}
	mirror.StartTLS()
	t.Cleanup(mirror.Close)
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != "CONNECT" || r.Host != name+":443" || r.Header.Get("Proxy-Authorization") == "" {
			t.Errorf("the proxy got %s %s with %v", r.Method, r.Host, r.Header)
		}
		server, err := net.Dial("tcp", mirror.Listener.Addr().String())
		if err != nil {
			t.Error(err)
			return
		}
		defer server.Close()
		client, _, _ := w.(http.Hijacker).Hijack()
		defer client.Close()
		go func() {
			_, _ = io.Copy(client, io.MultiReader(bytes.NewBufferString("HTTP/1.1 200 OK\r\n\r\n"), server))
		}()
		_, _ = io.Copy(server, client)
	}))
	t.Cleanup(proxy.Close)

	variables := []string{"HTTPS_PROXY=http://box:word@" + proxy.Listener.Addr().String(), "SSL_CERT_FILE=" + roots}
	b := awaitReady(launch(t, command(variables, "--listen=127.0.0.1:0", "--memory=128MiB", "--asset-allow", name, "--asset-netrc", netrc)))
	b.link().fetches(t, assetAt("", "https://"+name+"/file"), []byte("user pass"))
	b.link().cannotFetch(t, assetAt("", "https://other.invalid/file"), codes.PermissionDenied, "--asset-allow")
}

func TestAnAssetIsAHitOnlyOnceItIsOnTheDevice(t *testing.T) {
	t.Parallel()
	c, mirror := startPlainCache(t), newFileServer(t)
	b := c.box(append(newDisk(t, "16MiB"), mirror.allow())...)
	requestFor := func(content []byte) *assetpb.FetchBlobRequest {
		return assetAt(integrity("sha256", content), mirror.add(cas(content), content))
	}
	sound, tooLarge := c.plant([]byte("sound")), c.plant(testbed.Content(1, 9*testbed.MiB))
	_, err := b.link().fetchBlob(t.Context(), requestFor(sound))
	testbed.Must(t, err)
	b.Get("/status/entry?path="+cas(sound)).Is(200, `"where":"device"`)
	b.link().fetches(t, requestFor(tooLarge), tooLarge)
	mirror.wasAsked(cas(sound), 0)
	mirror.wasAsked(cas(tooLarge), 0)

	for name, fault := range map[string]origintest.Fault{
		"an outage":   slowDown,
		"an eviction": origintest.Refuse(404, ""),
		"some damage": func(w http.ResponseWriter, _ *http.Request, _ func(http.ResponseWriter)) {
			_, _ = io.WriteString(w, "SOME DAMAGE")
		},
	} {
		content := c.plant([]byte(name))
		testbed.Eventually(t, "the upstream is asked again", func() bool { return b.Do("HEAD", cas(content), nil).Status == 200 })
		c.fail(about("GET", cas(content)), fault)
		b.link().fetches(t, requestFor(content), content)
		mirror.wasAsked(cas(content), 1)
	}
}
