package main

import (
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

func TestAProbeNamesTheCause(t *testing.T) {
	s, denied := newSite(t), origintest.Refuse(403, "AccessDenied")
	ofObjects := func(method string) func(*http.Request) bool {
		return func(r *http.Request) bool { return r.Method == method && !r.URL.Query().Has("list-type") }
	}
	check := []string{"config", "check", "--probe", "--origin", s.Address("cache").String()}
	says(t, succeeds(t, check...), "# s3://cache?", "can be listed", `origin-refresh = "7d"`, `bazel-completeness = "on"`)
	if keys := s.AllKeys("cache"); len(keys) > 0 {
		t.Fatalf("the probe has left %v", keys)
	}
	for cause, fault := range map[string]origintest.Fault{
		"s3:GetObject":        origintest.When(ofObjects("GET"), denied),
		"s3:PutObject":        origintest.When(ofObjects("PUT"), denied),
		"s3:DeleteObject":     origintest.When(ofObjects("DELETE"), denied),
		"s3:ListBucket":       origintest.When(func(r *http.Request) bool { return r.URL.Query().Has("list-type") }, denied),
		"secret key is wrong": origintest.Refuse(403, "SignatureDoesNotMatch"),
		"add region=eu-west-3": func(w http.ResponseWriter, r *http.Request, _ func(http.ResponseWriter)) {
			w.Header().Set("X-Amz-Bucket-Region", "eu-west-3")
			origintest.Refuse(301, "PermanentRedirect")(w, r, nil)
		},
		"add region=garage": func(w http.ResponseWriter, _ *http.Request, _ func(http.ResponseWriter)) {
			http.Error(w, "<Error><Code>AuthorizationHeaderMalformed</Code><Message>the region 'us-east-1' is wrong; expecting 'garage'</Message></Error>", 400)
		},
	} {
		s.SetFault("cache", fault)
		fails(t, cause, check...)
		succeeds(t, "config", "check", "--origin", s.Address("cache").String())
		b := s.box()
		if b.awaitLog(cause); b.bucketMetric("up") != 0 {
			t.Fatalf("%s: the bucket is up", cause)
		}
		b.Get("/status").Is(200, cause)
		b.kill()
	}
	overTLS := "s3://cache?path-style=true&endpoint=" + strings.Replace(s.URL, "http:", "https:", 1)
	fails(t, "does not speak TLS", "config", "check", "--probe", "--origin", overTLS)
	fails(t, "no bucket named absent", "config", "check", "--probe", "--origin", s.Address("absent").String())
	serve(t, "--origin", s.Address("absent").String()).awaitLog("no bucket named absent")
}

func TestReadsThatAreRefusedLaterAreReported(t *testing.T) {
	s := newSite(t)
	b, content, other := s.box(), s.plant([]byte("blob")), s.plant([]byte("other"))
	s.fail(about("GET", ""), origintest.Refuse(403, "AccessDenied"))
	b.Get(cas(content)).Is(404)
	b.awaitLog("s3:GetObject")
	if present, _ := b.link().isPresent(other); present || b.bucketMetric("up") != 0 {
		t.Fatal("a bucket that refuses reads is up, or its blobs are promised")
	}
	s.heal()
	testbed.Eventually(t, "the bucket is up", func() bool { return b.bucketMetric("up") == 1 })
	b.promises(other)
}

func TestRotatedKeysAreTakenUp(t *testing.T) {
	s, file := newSite(t), filepath.Join(t.TempDir(), "credentials")
	var valid atomic.Value
	rotate := func(key string) {
		testbed.Must(t, os.WriteFile(file+".new", fmt.Appendf(nil, "[default]\naws_access_key_id = %s\naws_secret_access_key = secret\n", key), 0o600))
		testbed.Must(t, os.Rename(file+".new", file)) // The box may look at any moment.
		valid.Store(key)
	}
	rotate("first")
	s.fail(func(r *http.Request) bool {
		return !strings.Contains(r.Header.Get("Authorization"), fmt.Sprint("=", valid.Load(), "/"))
	}, origintest.Refuse(403, "InvalidAccessKeyId"))
	b := awaitReady(launch(t, command([]string{"AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY=", "AWS_SHARED_CREDENTIALS_FILE=" + file},
		"--listen", "127.0.0.1:0", "--memory", "64MiB", "--origin", s.Address("cache").String())))
	for _, key := range []string{"first", "second", "the-third"} {
		rotate(key)
		content := s.plant([]byte(key))
		b.Get(cas(content)).Holds(200, content)
	}
}

func TestUploadsSuitObjectLockAndGoogle(t *testing.T) {
	s := newSite(t)
	s.fail(anyRequest, func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
		if strings.Contains(r.Header.Get("Authorization"), "accept-encoding") || r.Header.Get("Accept-Encoding") != "identity" || r.URL.Query().Has("x-id") {
			t.Errorf("%s %s has %v", r.Method, r.URL, r.Header)
		}
		sum := md5.New()
		r.Body = struct {
			io.Reader
			io.Closer
		}{io.TeeReader(r.Body, sum), r.Body}
		if pass(w); r.Method == "PUT" && r.Header.Get("Content-MD5") != base64.StdEncoding.EncodeToString(sum.Sum(nil)) {
			t.Errorf("PUT %s has %v", r.URL, r.Header)
		}
	})
	b := s.box()
	for _, size := range []int{0, 100, 17 * testbed.MiB} {
		b.Put(fmt.Sprint("/kv/", size), testbed.Content(1, size)).Is(201)
	}
	b.Do("DELETE", "/kv/gone", nil).Is(204)
	if b.awaitBuckets(); len(s.Keys("cache")) != 3 {
		t.Fatal(s.Keys("cache"))
	}
}

func TestAPeriodTakesDays(t *testing.T) {
	for text, want := range map[string]string{
		"7d": "7d", "168h": "7d", "1d12h": "36h0m0s", "0.5d": "12h0m0s", "90m": "1h30m0s", "0": "0s", "0d": "0s",
		"": "", "7": "", "d": "", "-1d": "", "-1h": "", "1d-1h": "", "7 days": "", "1w": "", "1d1": "", "999999999d": "",
	} {
		var p period
		if err := p.UnmarshalText([]byte(text)); (err == nil) != (want != "") || err == nil && p.String() != want {
			t.Errorf("%q: got %v and %v, want %q", text, p, err, want)
		}
	}
	fails(t, `neither "on" nor "off"`, "--bazel-completeness", "maybe")
}

func FuzzPeriod(f *testing.F) {
	f.Add([]byte("1.5d3h"))
	f.Fuzz(func(t *testing.T, text []byte) {
		var first, second period
		if first.UnmarshalText(text) == nil && (first < 0 || second.UnmarshalText([]byte(first.String())) != nil || (first-second > 1024 || second-first > 1024)) {
			t.Fatalf("%d comes back as %d", first, second)
		}
	})
}
