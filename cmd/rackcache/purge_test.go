package main

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

type purged struct {
	Objects       int
	BucketObjects int `json:"bucket_objects"`
}

func onBucket(t *testing.T, s3 *origintest.S3, flags ...string) box {
	return serve(t, append([]string{"--origin", s3.Address("cache").String()}, flags...)...)
}

func TestAPurgeOfAWriterReachesEveryProtocolBucketAndBox(t *testing.T) {
	t.Parallel()
	l, s3 := newLogins(t), origintest.Start(t, "cache")
	flags := append(newDisk(t, "64MiB"), "--auth-file", l.path)
	b, other := onBucket(t, s3, flags...), onBucket(t, s3, "--auth-file", l.path)
	b.Put("/kv/earlier", []byte("sound"), bearer(l.writer)).Is(201)
	since := time.Now().Format(time.RFC3339Nano)
	b.Put("/kv/anothers", []byte("sound"), bearer(l.admin)).Is(201)
	// One of each is on both boxes, and one only on the box that is not asked to purge.
	invocation{link: b.link().as(l.writer), t: t}.upload("//poisoned")
	for i, p := range everyProtocol {
		testbed.Must(t, p.put(b.link().as(l.writer), testbed.Content(i, 100_000)))
		testbed.Must(t, p.put(other.link().as(l.writer), testbed.Content(-1-i, 100)))
	}
	b.awaitBuckets(bearer(l.admin))
	other.awaitBuckets(bearer(l.admin))
	for i, p := range everyProtocol {
		testbed.Must(t, failure(p.get(other.link().as(l.reader), testbed.Content(i, 100_000))))
	}
	if e := ask[entry](other, l.reader, "entry", resultPath("//poisoned")); e.Writer != "ci" {
		t.Fatalf("%+v", e)
	}

	counted := ask[purged](b, l.admin, "purge", "--writer", "ci", "--since", since)
	says(t, b.run(l.admin, "purge", "--writer", "ci", "--since", "1h"), "add --yes", "can still write")
	b.Get(resultPath("//poisoned"), bearer(l.reader)).Is(200)
	if removed := ask[purged](b, l.admin, "purge", "--writer", "ci", "--since", since, "--yes"); removed != counted || removed.BucketObjects == 0 {
		t.Fatalf("%+v were counted, and %+v removed", counted, removed)
	}
	b.Put("/kv/later", []byte("sound"), bearer(l.writer)).Is(201)
	b.awaitBuckets(bearer(l.admin))
	b.kill()
	isClean := func(b box) bool {
		for i, p := range everyProtocol {
			for _, content := range [][]byte{testbed.Content(i, 100_000), testbed.Content(-1-i, 100)} {
				if _, err := p.get(b.link().as(l.reader), content); errors.Is(err, errMiss) == strings.HasPrefix(p.name, "Bazel") {
					return false
				}
			}
		}
		return b.Get(resultPath("//poisoned"), bearer(l.reader)).Status == 404
	}
	if b = onBucket(t, s3, flags...); !isClean(b) {
		t.Fatal("a value is back after a crash, or a blob is gone")
	}
	testbed.Eventually(t, "the other box is clean", func() bool { return isClean(other) })
	for _, name := range []string{"earlier", "anothers", "later"} {
		other.Get("/kv/"+name, bearer(l.reader)).Holds(200, []byte("sound"))
	}
	values := slices.DeleteFunc(s3.Keys("cache"), func(key string) bool { return strings.HasPrefix(key, "cas/") || strings.HasPrefix(key, "buck/data/") })
	if !slices.Equal(values, []string{"kv/anothers", "kv/earlier", "kv/later"}) {
		t.Fatal(values)
	}
}

func TestAPurgeHoldsWhileItsBucketTakesNoChange(t *testing.T) {
	t.Parallel()
	l, s3 := newLogins(t), origintest.Start(t, "cache")
	flags := append(newDisk(t, "64MiB"), "--auth-file", l.path)
	b := onBucket(t, s3, flags...)
	b.Put("/kv/sent", []byte("poison"), bearer(l.writer)).Is(201)
	b.Put("/kv/replaced", []byte("old"), bearer(l.admin)).Is(201)
	b.awaitBuckets(bearer(l.admin))
	s3.SetFault("cache", origintest.When(func(r *http.Request) bool { return r.Method == "PUT" || r.Method == "DELETE" }, origintest.Fail))
	b.Put("/kv/replaced", []byte("poison"), bearer(l.writer)).Is(201)
	says(t, b.run(l.admin, "purge", "--writer", "ci", "--yes"), "2 objects on this box", "No bucket has taken the purge")
	b.kill()

	b = onBucket(t, s3, flags...)
	b.Get("/kv/sent", bearer(l.reader)).Is(404)
	b.Get("/kv/replaced", bearer(l.reader)).Is(404)
	s3.SetFault("cache", nil)
	testbed.Eventually(t, "the bucket is rid of both", func() bool { return len(s3.Keys("cache")) == 0 })
}

func TestAnActionsEntryIsFoundAndPurgedByItsKeyAlone(t *testing.T) {
	t.Parallel()
	l, s3 := newLogins(t), origintest.Start(t, "cache")
	b, other := onBucket(t, s3, "--auth-file", l.path), onBucket(t, s3, "--auth-file", l.path)
	save := func(on box, key, version string) {
		for _, method := range []string{"CreateCacheEntry", "FinalizeCacheEntryUpload"} {
			on.Do("POST", twirp+method, []byte(`{"key":"`+key+`","version":"`+version+`"}`), bearer(l.writer)).Is(200, `"ok":true`)
		}
		on.awaitBuckets(bearer(l.admin))
	}
	save(b, "npm a+b", "1")
	save(other, "npm a+b", "2")
	save(b, "npm a+b-longer", "1")
	found := ask[entry](b, l.admin, "entry", "actions:npm a+b")
	if len(found.Matches) != 2 || found.Writer != "ci" {
		t.Fatalf("%+v", found)
	}
	fails(t, "only an admin", "entry", "actions:npm a+b", "--url", b.URL, "--token", l.writer)
	b.run(l.admin, "purge", found.Matches[0].Path)
	b.Get("/_apis/artifactcache/cache?version=2&keys=npm+a%2Bb", bearer(l.reader)).Is(204)
	b.Get("/_apis/artifactcache/cache?version=1&keys=npm+a%2Bb", bearer(l.reader)).Is(200, `"npm a+b"`)
	b.run(l.admin, "purge", "actions:npm a+b")
	b.Get("/_apis/artifactcache/cache?version=1&keys=npm+a%2Bb", bearer(l.reader)).Is(200, "-longer")
	fails(t, "nothing was purged", "purge", "actions:npm a+b", "--url", b.URL, "--token", l.admin)
}

func TestAPurgeThatCannotBeDoneSaysWhy(t *testing.T) {
	t.Parallel()
	l := newLogins(t)
	open, b := serve(t), serve(t, "--auth-file", l.path)
	b.Put("/kv/k", []byte("v"), bearer(l.writer)).Is(201)
	fails(t, "rackcache token add NAME --role admin", "purge", "/kv/k", "--url", open.URL)
	for words, arguments := range map[string][]string{
		"404 Not Found":      {"/kv/absent"},
		"nothing was purged": {"--writer", "ci", "--yes", "--namespace", "guests"},
		"either the path":    {"/kv/k", "--writer", "ci"},
		"neither a time":     {"--writer", "ci", "--since", "yesterday"},
		"names no entry":     {"/ac/nohash"},
		"name that box":      {open.URL + "/kv/k"},
	} {
		fails(t, words, append([]string{"purge", "--url", b.URL, "--token", l.admin}, arguments...)...)
	}
	fails(t, "nothing was purged", "purge", "--url", b.URL, "--token", l.confined, "--writer", "ci", "--yes")
	if b.Get("/kv/k", bearer(l.reader)).Is(200); strings.Contains(b.log.String(), "was purged") {
		t.Fatal(b.log)
	}
}

func TestANewBoxReadsNoValueBeforeItKnowsOfPurges(t *testing.T) {
	t.Parallel()
	l, s3 := newLogins(t), origintest.Start(t, "cache")
	b := onBucket(t, s3, "--auth-file", l.path)
	b.Put("/kv/poisoned", []byte("poison"), bearer(l.writer)).Is(201)
	b.Put("/kv/sound", []byte("sound"), bearer(l.admin)).Is(201)
	b.awaitBuckets(bearer(l.admin))
	deletes := func(r *http.Request) bool { return r.Method == "DELETE" && !origintest.IsHousekeeping(r) }
	s3.SetFault("cache", origintest.When(deletes, origintest.Fail))
	says(t, b.run(l.admin, "purge", "--writer", "ci", "--yes"), "in the background")

	s3.SetFault("cache", origintest.When(func(r *http.Request) bool { return deletes(r) || r.URL.Query().Has("prefix") }, origintest.Fail))
	fresh := onBucket(t, s3)
	fresh.Get("/kv/poisoned").Is(404)
	s3.SetFault("cache", origintest.When(deletes, origintest.Fail))
	testbed.Eventually(t, "it reads values", func() bool { return fresh.Get("/kv/sound").Status == 200 })
	fresh.Get("/kv/poisoned").Is(404)

	s3.SetFault("cache", origintest.Fail)
	says(t, b.run(l.admin, "purge", "/kv/mistyped"), "was not found, but")
}
