package keyvalue_test

import (
	"encoding/json"
	"encoding/xml"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/keyvalue"
	"rackcache/frontends/server"
	"rackcache/frontends/server/servertest"
	"rackcache/origin"
	"rackcache/origin/origintest"
)

func newBox(t *testing.T, buckets ...origin.Address) *servertest.Box {
	b := servertest.New(t, 64*testbed.MiB, buckets...)
	b.Mount(keyvalue.Routes(b.Metrics)...)
	return b
}

func TestPlainValues(t *testing.T) {
	b, large := newBox(t), testbed.Content(1, testbed.MiB)
	const maven = "/kv/maven/v1.2/org.example/app/0123abcd/buildinfo.xml"
	b.Do("HEAD", maven, nil).Is(404)
	b.Put(maven, large, "Expect: 100-continue").Is(201)
	b.Get(strings.Replace(maven, "app", "%61pp", 1)).Holds(200, large)
	b.Put(maven, []byte("<script>"), "Content-Type: text/html").Is(201)
	b.Get(maven).Holds(200, []byte("<script>")).Has("Content-Type", server.Octets).Has("X-Content-Type-Options", "nosniff")
	for range 2 {
		b.Do("DELETE", maven, nil).Is(204)
	}
	b.Get(maven).Is(404)
	b.Put("/kv/", nil).Is(400)
	b.Put("/kv/"+strings.Repeat("k", 1025), nil).Is(400, "1024")
	b.Do("POST", maven, nil).Is(405)
}

func TestNixFindsACacheThatNobodyHasSetUp(t *testing.T) {
	b, own := newBox(t), []byte("StoreDir: /other\n")
	b.Get("/kv/nix/nix-cache-info").Is(200, "WantMassQuery: 1\n")
	b.Get("/kv/other/nix-cache-info").Is(404)
	b.Put("/kv/nix/nix-cache-info", own).Is(201)
	b.Get("/kv/nix/nix-cache-info").Holds(200, own)
}

func TestValidatorsAndConditions(t *testing.T) {
	const path, past, future = "/kv/k", "Mon, 01 Jan 2001 00:00:00 GMT", "Fri, 01 Jan 2100 00:00:00 GMT"
	b := newBox(t)
	b.Get(path, "If-Match: *").Is(404)
	b.Put(path, nil, "If-Match: *").Is(412)
	b.Do("DELETE", path, nil, "If-Match: *").Is(412)
	tag := b.Put(path, []byte("first"), "If-None-Match: *", "If-Unmodified-Since: "+past).Is(201).Header.Get("ETag")
	modified := b.Get(path).Has("ETag", tag).Header.Get("Last-Modified")

	for _, c := range []struct {
		read, write int
		headers     []string
	}{
		{304, 412, []string{"If-None-Match: *"}},
		{304, 412, []string{`If-None-Match: "a,b", W/` + tag}},
		{304, 412, []string{`If-None-Match: "other"`, "If-None-Match: " + tag}},
		{412, 412, []string{`If-Match: "other"`}},
		{412, 412, []string{"If-Match: W/" + tag}},
		{412, 412, []string{"If-Match: malformed"}},
		{412, 412, []string{"If-Unmodified-Since: " + past}},
		{304, 0, []string{"If-Modified-Since: " + modified}},
		{200, 0, []string{"If-Modified-Since: " + past}},
		{200, 0, []string{"If-Modified-Since: soon", "If-Unmodified-Since: " + modified}},
		{200, 0, []string{`If-None-Match: "other"`, "If-Modified-Since: " + future}},
		{200, 0, []string{"If-Match: " + tag, "If-Unmodified-Since: " + past}},
		{206, 0, []string{"Range: bytes=1-2", "If-Range: " + tag}},
		{200, 0, []string{"Range: bytes=1-2", `If-Range: "other"`}},
	} {
		for _, method := range []string{"GET", "HEAD"} {
			if reply := b.Do(method, path, nil, c.headers...); reply.Status != c.read || c.read != 412 && reply.Header.Get("ETag") != tag {
				t.Errorf("%s with %q: got %d and %v, want %d", method, c.headers, reply.Status, reply.Header, c.read)
			}
		}
		if c.write != 0 {
			b.Put(path, []byte("other"), c.headers...).Is(c.write)
			b.Do("DELETE", path, nil, c.headers...).Is(c.write)
		}
	}

	b.Close()
	b = servertest.Open(t, b.Device)
	b.Mount(keyvalue.Routes(b.Metrics)...)
	b.Get(path).Holds(200, []byte("first")).Has("ETag", tag).Has("Last-Modified", modified)
	next := b.Put(path, []byte("again"), "If-Match: "+tag).Is(201).Header.Get("ETag")
	b.Get(path, "If-None-Match: "+tag).Holds(200, []byte("again"))
	b.Do("DELETE", path, nil, "If-Match: "+next).Is(204)
	b.Get(path).Is(404).Has("ETag", "")
}

func TestOneOfManyConditionalWritersWins(t *testing.T) {
	b, condition := newBox(t), "If-None-Match: *"
	for range 10 {
		var writers sync.WaitGroup
		var winners atomic.Int64
		for range 8 {
			writers.Go(func() {
				if b.Put("/kv/k", make([]byte, 100_000), condition).Status == 201 {
					winners.Add(1)
				}
			})
		}
		if writers.Wait(); winners.Load() != 1 {
			t.Fatalf("%d writers met %s", winners.Load(), condition)
		}
		condition = "If-Match: " + b.Get("/kv/k").Header.Get("ETag")
	}
}

func TestALinkedTurborepoSharesTheTeamOfTheRecipe(t *testing.T) {
	b := newBox(t)
	var account struct {
		User  struct{ ID string }
		Teams []struct{ ID string }
	}
	testbed.Must(t, json.Unmarshal(b.Get("/v2/user").Is(200).Body, &account))
	testbed.Must(t, json.Unmarshal(b.Get("/prefix/v2/teams?limit=100").Is(200).Body, &account))
	b.Put("/v8/artifacts/h?slug=team", nil).Is(200)
	b.Get("/v8/artifacts/h?teamId=" + account.User.ID).Is(200)
	b.Get("/v8/artifacts/h?teamId=" + account.Teams[0].ID).Is(200)
	b.Get("/v8/artifacts/h?slug=other&teamId=" + account.Teams[0].ID).Is(404)
}

func TestACutOffUploadStoresNothing(t *testing.T) {
	b := newBox(t)
	for _, path := range []string{"/kv/k", "/v8/artifacts/k", "/v1/cache/k"} {
		if reply := b.Raw("PUT " + path + " HTTP/1.1\r\nHost: h\r\nContent-Length: 90000\r\n\r\n" + strings.Repeat("x", 80_000)); !strings.HasPrefix(reply, "HTTP/1.1 400") {
			t.Errorf("%s: got %.60q", path, reply)
		}
		b.Get(path).Is(404)
	}
}

// This is what sccache's WebDAV backend sends, and what it reads of the replies.
func TestTheExchangeOfSccache(t *testing.T) {
	b := newBox(t)
	b.Get("/kv/sccache/.sccache_check").Is(404)
	for directory, file := range map[string]string{"/kv/sccache/": ".sccache_check", "/kv/sccache/a/b/c/": "abc&123", "/kv/": "top"} {
		var found struct {
			Href       string    `xml:"response>href"`
			Status     string    `xml:"response>propstat>status"`
			Modified   string    `xml:"response>propstat>prop>getlastmodified"`
			Collection *struct{} `xml:"response>propstat>prop>resourcetype>collection"`
		}
		reply := b.Do("PROPFIND", directory, []byte(`<D:propfind xmlns:D="DAV:"><D:allprop/></D:propfind>`), "Depth: 0").Is(207)
		testbed.Must(t, xml.Unmarshal(reply.Body, &found))
		if _, err := http.ParseTime(found.Modified); err != nil || found.Href != directory || found.Status != "HTTP/1.1 200 OK" || found.Collection == nil {
			t.Fatalf("%s", reply.Body)
		}
		b.Do("MKCOL", directory, nil).Is(201)
		b.Put(directory+file, []byte("value")).Is(201)
		b.Get(directory+file).Holds(200, []byte("value"))
		testbed.Must(t, xml.Unmarshal(b.Do("PROPFIND", directory+file, nil).Is(207, "getcontentlength>5<").Body, &found))
	}
}

func TestTurborepoAndNxThroughTheBuckets(t *testing.T) {
	bucket := origintest.New(t, "cache").Address("cache")
	first := newBox(t, bucket)
	first.Put("/v8/artifacts/abc?slug=team", []byte("tar"), "x-artifact-duration: 42", "x-artifact-tag: sig=", "x-artifact-dirty-hash: d").Is(200)
	first.Put("/v8/artifacts/big?slug=team", nil, "x-artifact-tag: "+strings.Repeat("t", 2000)).Is(413, `{"error":{"code":`)
	first.Put("//v1/cache/abc", []byte("first")).Is(200)
	first.AwaitBuckets()

	for _, b := range []*servertest.Box{first, newBox(t, bucket)} {
		b.Get("/v8/artifacts/status").Is(200, `{"status":"enabled"}`)
		b.Do("POST", "/v8/artifacts/events", []byte("[{}]")).Is(200)
		b.Do("POST", "/v8/artifacts?slug=team", []byte(`{"hashes":["abc","def"]}`)).Is(200, `"taskDurationMs":42,"tag":"sig=","dirtyHash":"d"},"def":null}`)
		b.Do("POST", "/v8/artifacts", []byte(`{`)).Is(400, `"code":"bad_request"`)
		b.Get("/v8/artifacts/abc?slug=team").Holds(200, []byte("tar")).Has("x-artifact-duration", "42").Has("x-artifact-tag", "sig=").Has("x-artifact-sha", "")
		b.Do("HEAD", "/v8/artifacts/abc?slug=other", nil).Is(404)

		b.Put("/v1/cache/abc", []byte("second")).Is(409)
		b.Put("/v1/cache/big", make([]byte, 33*testbed.MiB)).Is(403, "too large")
		b.Get("/v1/cache/abc").Holds(200, []byte("first"))
	}
}
