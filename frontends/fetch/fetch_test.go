package fetch_test

import (
	"bytes"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/fetch"
	"rackcache/frontends/server"
	"rackcache/frontends/server/servertest"
	"rackcache/origin"
	"rackcache/origin/origintest"
)

const page = origin.PageBytes

type box struct {
	*servertest.Box
	s3     *origintest.S3
	routes []server.Route
}

func newBox(t *testing.T, allowed ...string) box {
	s3 := origintest.New(t, "one", "two", "three")
	return serve(servertest.New(t, 192*testbed.MiB, s3.Address("three/private")), s3, allowed...)
}

func serve(b *servertest.Box, s3 *origintest.S3, allowed ...string) box {
	pages, err := origin.NewPages(b.Store, allowed)
	testbed.Must(b.T, err)
	routes := fetch.New(pages, b.Metrics, b.Server.Connections).Routes()
	b.Server.Mount(routes...)
	return box{b, s3, routes}
}

func (b box) overHTTP2() servertest.Client {
	s := server.New(server.Options{Logger: b.Logger, Metrics: b.Metrics, Gate: b.Gate, RoutesOverHTTP2: true})
	s.Mount(b.routes...)
	address, err := s.Listen("127.0.0.1:0")
	testbed.Must(b.T, err)
	client, protocols := servertest.NewClient(b.T, address.String()), new(http.Protocols)
	protocols.SetUnencryptedHTTP2(true)
	client.HTTP.Transport = &http.Transport{Protocols: protocols}
	b.T.Cleanup(func() {
		client.HTTP.CloseIdleConnections()
		_ = s.Shutdown(b.T.Context())
	})
	return client
}

func span(first, last int) string { return fmt.Sprintf("Range: bytes=%d-%d", first, last) }

func (b box) gets() int { return len(b.s3.Requests("GET")) }

func (b box) awaitMetric(line string) {
	b.T.Helper()
	testbed.Eventually(b.T, "the metrics say "+line, func() bool { return strings.Contains(b.Exported(), line+"\n") })
}

func (b box) awaitDownloads(count int) {
	b.T.Helper()
	b.awaitMetric(fmt.Sprintf(`type="download"} %d`, count))
}

func TestRangesAcrossPages(t *testing.T) {
	b, object := newBox(t), testbed.Content(1, 2*page+100)
	b.s3.Put("one", "o", object)
	for _, r := range [][2]int{{page - 1, page}, {0, 0}, {page, 2*page - 1}, {5, 9 * page}, {2*page + 99, 2*page + 99}} {
		last := min(r[1], len(object)-1)
		contentRange := fmt.Sprintf("bytes %d-%d/%d", r[0], last, len(object))
		b.Get("/fetch/one/o?ignored", span(r[0], r[1])).Holds(206, object[r[0]:last+1]).Has("Content-Range", contentRange).
			Has("Content-Length", fmt.Sprint(last-r[0]+1)).Has("Last-Modified", "Mon, 21 Dec 2026 10:00:00 GMT")
		b.Do("HEAD", "/fetch/one/o", nil, span(r[0], r[1])).Is(206).Has("Content-Range", contentRange).Has("Content-Length", fmt.Sprint(last-r[0]+1))
	}
	if b.gets() != 3 {
		t.Fatal(b.s3.Requests("GET"))
	}
	b.awaitMetric(`cachey_fetch_request_total{kind="one",method="GET",status="success"} 5`)
	b.awaitMetric(`cachey_fetch_request_pages_bucket{kind="one",le="16"} 10`)
	b.awaitMetric(`cachey_bucket_consecutive_failures{bucket="one"} 0`)
	testbed.Eventually(t, "/stats shows traffic", func() bool {
		return regexp.MustCompile(`"egress_throughput_10s_bps":[1-9].*"ingress_throughput_10s_bps":[1-9]`).Match(b.Get("/stats").Body)
	})
}

func TestStatusHeadersAndTrailers(t *testing.T) {
	b, object := newBox(t), testbed.Content(1, 2*page+100)
	for i, c := range []struct {
		client          servertest.Client
		asks            string
		length, trailed bool
	}{{b.Client, "TE: gzip", true, false}, {b.Client, "TE: trailers", false, true}, {b.overHTTP2(), "X: y", true, true}} {
		b.s3.Put("two", fmt.Sprint(i), object)
		for _, cachedAt := range []string{"0", `\d{10}`} {
			reply := c.client.Get(fmt.Sprint("/fetch/kind/", i), span(10, 3*page), "C0-Bucket: two", c.asks).Holds(206, object[10:])
			want := fmt.Sprintf("^10-%d; two; %s", page-1, cachedAt)
			if c.trailed {
				want += fmt.Sprintf("\n%d-%d; two; %s\n%d-%d; two; %[3]s", page, 2*page-1, cachedAt, 2*page, len(object)-1)
			}
			got := strings.Join(slices.Concat(reply.Header["C0-Status"], reply.Trailer["C0-Status"]), "\n")
			if !regexp.MustCompile(want+"$").MatchString(got) || (reply.Header.Get("Content-Length") != "") != c.length {
				t.Errorf("client %d: got %q with %v", i, got, reply.Header)
			}
			b.awaitDownloads(3 * (i + 1))
		}
		c.client.Do("HEAD", fmt.Sprint("/fetch/kind/", i), nil, span(0, page)).Is(206).Has("Content-Length", fmt.Sprint(page+1))
		c.client.Get("/fetch/two/absent", span(0, 1)).Is(404, "No such key")
		c.client.Put("/fetch/two/0", []byte("x")).Is(405).Has("Allow", "GET,HEAD")
	}
}

func TestRefusals(t *testing.T) {
	b, sound := newBox(t), span(0, 1)
	for _, c := range []struct {
		path    string
		headers []string
		status  int
		words   string
	}{
		{"one/", nil, 404, ""},
		{strings.Repeat("k", 65) + "/o", nil, 400, "Invalid URL: "},
		{"k%0A/o", nil, 400, "Invalid URL: "},
		{"one/%ff", nil, 400, "Invalid URL: "},
		{"one/" + strings.Repeat("%41", 1025), nil, 400, "Invalid URL: "},
		{"one/o", nil, 400, "Range header is required"},
		{"one/o", []string{"Range: bytes=é"}, 400, "encoding"},
		{"one/o", []string{"Range: bytes=00-9"}, 416, "Invalid range format"},
		{"one/o", []string{"Range: bytes=+1-2"}, 416, "Invalid range format"},
		{"one/o", []string{"Range: bytes=-0"}, 416, "Invalid range format"},
		{"one/o", []string{"Range: bytes=0-18446744073709551616"}, 416, "Invalid range format"},
		{"one/o", []string{"Range: bytes=0-1, 5-6"}, 416, "Multiple ranges"},
		{"one/o", []string{"Range: bytes=5-"}, 416, "Unsupported range"},
		{"one/o", []string{"Range: bytes=-5"}, 416, "Unsupported range"},
		{"one/o", []string{"Range: bytes=5-4"}, 416, "Unsupported range"},
		{"one/o", []string{"Range: bytes=0-1099494850560"}, 416, "Unsupported range"},
		{"one/o", []string{sound, "C0-Bucket: "}, 400, "C0-Bucket"},
		{"one/o", []string{sound, "C0-Bucket: one,two"}, 400, "C0-Bucket"},
		{"one/o", []string{sound, "C0-Config: ct"}, 400, "key=value"},
		{"one/o", []string{sound, "C0-Config: ma=4294967296"}, 400, "for ma"},
		{"one/o", []string{sound, "C0-Config: fps=1"}, 400, "for fps"},
	} {
		b.Get("/fetch/"+c.path, c.headers...).Is(c.status, c.words).Has("Content-Range", "")
	}
	if b.gets() > 0 || strings.Contains(b.Exported(), "\ncachey_fetch") {
		t.Fatal("a refused request had effects")
	}
}

func TestErrorsOfTheOrigin(t *testing.T) {
	b := newBox(t)
	b.s3.Put("one", "ten", make([]byte, 10))
	b.s3.Put("one", "empty", nil)
	b.Get("/fetch/one/ten", span(10, 20)).Is(416).Has("Content-Range", "bytes */10")
	b.Get("/fetch/one/ten", span(page, page)).Is(416)
	b.Get("/fetch/one/empty", span(0, 0)).Is(416)
	for range 10 {
		b.Get("/fetch/one/later", span(0, 0)).Is(404)
	}
	b.awaitMetric(`cachey_bucket_error_rate{bucket="one"} 0`)
	b.Get("/fetch/none/o", span(0, 0)).Is(500, "NoSuchBucket")

	b.s3.Put("one", "later", make([]byte, 10))
	b.s3.SetFault("one", origintest.Hold(2, nil)) // Three attempts do not get through it.
	b.Get("/fetch/one/later", span(0, 9)).Is(500)
	b.s3.SetFault("one", func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
		r.Header.Del("Range")
		pass(w)
	})
	b.Get("/fetch/one/later", span(0, 9)).Is(416)
	b.s3.SetFault("one", nil)
	b.Get("/fetch/one/later", span(0, 9)).Is(206)
}

func TestAtMostTwoBucketsAreTried(t *testing.T) {
	b := newBox(t)
	b.s3.Put("two", "in-two", []byte("2"))
	b.s3.Put("three", "in-three", []byte("3"))
	buckets := []string{span(0, 0), "C0-Bucket: one", "C0-Bucket: one", "C0-Bucket: two", "C0-Bucket: three"}
	b.Get("/fetch/k/in-two", buckets...).Holds(206, []byte("2")).Has("C0-Status", "0-0; two; 0")
	b.awaitMetric(`cachey_page_request_total{kind="k",type="fallback"} 1`)
	b.Get("/fetch/k/in-three", buckets...).Is(404)

	b.s3.SetFault("one", origintest.Fail)
	for range 10 {
		b.Get("/fetch/k/absent", buckets...)
	}
	b.Get("/fetch/k/in-three", buckets...).Holds(206, []byte("3"))
}

func TestConfigBoundsEachRead(t *testing.T) {
	b := newBox(t)
	for _, c := range []struct {
		fault  origintest.Fault
		config string
		gets   int
	}{
		{origintest.Fail, "other=x", 3},
		{origintest.Fail, "ma=1 ma=+05 ib=0", 5},
		{origintest.Fail, "ma=2 ib=99999999 mb=1 fps=true ct=1000", 2},
		{origintest.Hang, "rt=200 ma=2 ib=1", 2},
		{origintest.Hang, "oat=200 ma=1", 1},
		{origintest.Hang, "ot=200 ma=9", 1},
	} {
		before := b.gets()
		b.s3.SetFault("one", c.fault)
		if b.Get("/fetch/one/o", span(0, 0), "C0-Config: "+c.config).Is(500); b.gets()-before != c.gets {
			t.Errorf("%s: %d requests, want %d", c.config, b.gets()-before, c.gets)
		}
	}
}

func TestAColdRangeDoesNotWaitForItsPage(t *testing.T) {
	b, object, release := newBox(t), testbed.Content(1, page), make(chan struct{})
	b.s3.Put("one", "o", object)
	b.s3.SetFault("one", origintest.Hold(10_000, release))
	b.Get("/fetch/one/o", span(100, 199)).Holds(206, object[100:200])
	b.Get("/fetch/one/o", span(0, 9_999)).Holds(206, object[:10_000]).Has("C0-Status", "0-9999; one; 0")

	var clients sync.WaitGroup
	for i := range 200 {
		clients.Go(func() { b.Get("/fetch/one/o", span(i*80_000, i*80_000+20_000)).Holds(206, object[i*80_000:][:20_001]) })
	}
	b.awaitMetric(`type="access"} 202`)
	close(release)
	clients.Wait()
	b.awaitDownloads(1)

	b.Close()
	b = serve(servertest.Open(t, b.Device), b.s3)
	before := b.Local.Stats().DeviceReadBytes
	b.Get("/fetch/one/o", span(page/2, page/2+4095)).Holds(206, object[page/2:][:4096])
	if read := b.Local.Stats().DeviceReadBytes - before; read > 128*testbed.KiB || b.gets() != 1 {
		t.Fatalf("%d bytes were read, and the origin %d times", read, b.gets())
	}
	b.awaitMetric(`type="cache_hit_disk"} 1`)
}

func TestVersionsAreNeverMixed(t *testing.T) {
	old := testbed.Content(1, 2*page+10)
	for name, current := range map[string][]byte{"same size": testbed.Content(2, len(old)), "shrunk": testbed.Content(3, 1000)} {
		for _, cached := range [][]int{{0}, {1}, {2}, {0, 1}, {0, 2}} {
			t.Run(fmt.Sprint(name, cached), func(t *testing.T) {
				b := newBox(t)
				b.s3.Put("one", "o", old)
				for _, number := range cached {
					b.Get("/fetch/one/o", span(number*page, number*page)).Is(206)
				}
				b.awaitDownloads(len(cached))
				b.s3.Put("one", "o", current)
				reply := b.Get("/fetch/one/o", span(0, 3*page))
				if whole := bytes.Equal(reply.Body, current); !whole && (reply.Cut == nil || !bytes.HasPrefix(old, reply.Body)) {
					t.Fatalf("got %d with %d bytes of neither version (%v)", reply.Status, len(reply.Body), reply.Cut)
				}
				b.Get("/fetch/one/o", span(0, 3*page)).Holds(206, current)
			})
		}
	}
}

func TestAnObjectThatKeepsChangingIsAConflict(t *testing.T) {
	b := newBox(t)
	b.s3.Put("one", "o", make([]byte, page+1))
	b.s3.SetFault("one", func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
		pass(retagged{w, r.Header.Get("Range")})
	})
	b.Get("/fetch/one/o", span(page, page)).Is(206)
	b.Get("/fetch/one/o", span(0, page)).Is(409)
}

func TestBucketsMayTagOneContentDifferently(t *testing.T) {
	b, object := newBox(t), testbed.Content(1, page+10)
	b.s3.Put("one", "o", object)
	b.s3.Put("two", "o", object)
	b.s3.SetFault("two", func(w http.ResponseWriter, _ *http.Request, pass func(http.ResponseWriter)) {
		pass(retagged{w, "other"})
	})
	b.Get("/fetch/k/o", span(0, page-1), "C0-Bucket: two").Is(206)
	b.Get("/fetch/k/o", span(0, 2*page), "C0-Bucket: one").Holds(206, object)
}

type retagged struct {
	http.ResponseWriter
	tag string
}

func (w retagged) WriteHeader(status int) {
	w.Header().Set("ETag", w.tag)
	w.ResponseWriter.WriteHeader(status)
}

func TestALaterFailureCutsTheBody(t *testing.T) {
	b := newBox(t)
	b.s3.Put("one", "o", make([]byte, page+1))
	b.Get("/fetch/one/o", span(0, page-1)).Is(206)
	b.s3.SetFault("one", origintest.Fail)
	for _, client := range []servertest.Client{b.Client, b.overHTTP2()} {
		if reply := client.Get("/fetch/one/o", span(0, page), "TE: trailers"); reply.Status != 206 || reply.Cut == nil {
			t.Fatalf("got %d and %v", reply.Status, reply.Cut)
		}
	}
	b.awaitMetric(`status="failed:later:internal"} 2`)
}

func TestOddKeysReachS3Exactly(t *testing.T) {
	b := newBox(t)
	for raw, key := range map[string]string{
		"a//b": "a//b", "/a/": "/a/", "../a/./b": "../a/./b", "a%2Fb%2541": "a/b%41", "a+b%20c": "a+b c", "%zz%4": "%zz%4",
		url.PathEscape("é?#\n"): "é?#\n", strings.Repeat("%2A", 1024): strings.Repeat("*", 1024), "b/cas/00": "b/cas/00",
	} {
		b.Raw("GET /fetch/one/" + raw + " HTTP/1.1\r\nHost: h\r\nRange: bytes=0-0\r\n\r\n")
		if gets := b.s3.Requests("GET"); gets[len(gets)-1].Key != key || gets[len(gets)-1].Bucket != "one" {
			t.Errorf("%.40s: S3 was asked for %+v", raw, gets[len(gets)-1])
		}
	}
}

func TestOnlyAllowedBucketsAndNeverTheBackingOnes(t *testing.T) {
	b := newBox(t, "one", "th*")
	b.s3.Put("three", "public", []byte("x"))
	b.Get("/fetch/two/o", span(0, 0)).Is(403)
	b.Get("/fetch/one/o", span(0, 0), "C0-Bucket: one", "C0-Bucket: two").Is(403)
	for _, path := range []string{"three/private/ac/0", "three/private%2Fac", "three//private/ac", "three/x/../private/ac", "one/../three/private/ac"} {
		b.Get("/fetch/"+path, span(0, 0)).Is(403)
	}
	b.Get("/fetch/one/public", span(0, 0), "C0-Bucket: three").Is(206)

	b.Close()
	serve(servertest.Open(t, b.Device), b.s3, "one").Get("/fetch/one/public", span(0, 0)).Is(404)
}

func TestClientsCannotAddSeriesWithoutBound(t *testing.T) {
	b := newBox(t)
	for i := range 200 {
		b.Get(fmt.Sprintf("/fetch/%%22%%7D,%d/o", i), span(0, 0), fmt.Sprint("C0-Bucket: b", i)).Is(500)
	}
	page := b.Exported()
	if kinds, buckets := strings.Count(page, `status="start"`), strings.Count(page, "cachey_bucket_error_rate{"); kinds != 65 || buckets != 128 {
		t.Fatalf("%d kinds and %d buckets", kinds, buckets)
	}
}
