package main

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

func TestAnHTTPCacheIsReadThrough(t *testing.T) {
	t.Parallel()
	c := startPlainCache(t)
	b := c.box(newDisk(t, "64MiB")...)
	small, large, huge := c.plant([]byte("small")), c.plant(testbed.Content(1, 10*testbed.MiB)), c.plant(testbed.Content(2, 33*testbed.MiB))
	result := c.put(actionPath(1), resultOf(t, small, large))
	c.put(actionPath(2), resultOf(t, small, []byte("gone")))
	b.promises(small)
	b.Get(actionPath(1)).Holds(200, result)
	b.Get(actionPath(2)).Is(404)
	if present, _ := b.link().isPresent([]byte("gone")); present || c.wasAsked("GET "+cas(small)) {
		t.Fatalf("an absent blob is present (%v), or a presence check has downloaded one", present)
	}
	c.fail(firstOf(1, about("GET", cas(small))), slowDown)
	b.Get(cas(small)).Holds(200, small)
	c.fail(firstOf(2, about("GET", cas(large))), origintest.Hold(3*testbed.MiB, nil))
	for _, content := range [][]byte{huge, large} {
		if got, err := b.link().readStream(content); !bytes.Equal(got, content) {
			t.Fatalf("%d bytes: %v", len(content), err)
		}
	}

	for _, p := range everyProtocol {
		testbed.Must(t, p.put(b.link(), []byte(p.name)))
	}
	c.put("/kv/k", small)
	b.Get("/kv/k").Is(404)
	b.awaitBuckets()
	b.Get("/status").Is(200, `"name":"`+c.URL+`"`)
	c.fail(anyRequest, origintest.Fail)
	b.Get(actionPath(1)).Holds(200, result)
	b.Get(cas(large)).Holds(200, large)
	for _, folder := range []string{"/kv/", "/turbo/", "/nx/", "/buck/", "/actions/", "/changes/", "/tombstones/", "/probes/"} {
		if c.wasAsked(folder) {
			t.Errorf("it was asked about %s", folder)
		}
	}
}

func TestWhatAnHTTPCacheGetsWrongIsAMiss(t *testing.T) {
	t.Parallel()
	c, elsewhere := startPlainCache(t), startPlainCache(t)
	b, content := c.box(), []byte("content")
	c.put(cas(content), []byte("CONTENT"))
	b.Get(cas(content)).Is(404)
	if present, _ := b.link().isPresent(content); present {
		t.Fatal("a damaged blob is reported present")
	}
	c.put(actionPath(1), []byte("opaque bytes"))
	for name, fault := range map[string]origintest.Fault{
		"a cut, with no version to go on from": origintest.Hold(3, nil),
		"a page": func(w http.ResponseWriter, _ *http.Request, _ func(http.ResponseWriter)) {
			_, _ = io.WriteString(w, "<html>Log in</html>")
		},
		"a page of another type": func(w http.ResponseWriter, _ *http.Request, _ func(http.ResponseWriter)) {
			w.Header().Set("Content-Type", "application/octet-stream")
			_, _ = io.WriteString(w, "\n<!DOCTYPE html><p>Log in")
		},
		"an encoding": func(w http.ResponseWriter, _ *http.Request, pass func(http.ResponseWriter)) {
			w.Header().Set("Content-Encoding", "gzip")
			pass(w)
		},
		"a redirect": func(w http.ResponseWriter, r *http.Request, _ func(http.ResponseWriter)) {
			http.Redirect(w, r, elsewhere.URL+r.URL.Path, http.StatusFound)
		},
	} {
		c.fail(about("GET", "/ac/"), fault)
		if reply := b.Get(actionPath(1)); reply.Status != 404 || elsewhere.wasAsked("/") {
			t.Errorf("after %s: got %d %q", name, reply.Status, reply.Body)
		}
	}
	c.heal()
	b.comesTo(actionPath(1), []byte("opaque bytes"))

	promised := c.plant([]byte("promised"))
	b.promises(promised)
	c.fail(anyRequest, slowDown)
	b.Get(cas(promised)).Is(503)
}

func TestAnUpstreamWithoutLengthsIsLogged(t *testing.T) {
	t.Parallel()
	c := startPlainCache(t)
	b, content := c.box(), []byte("content")
	c.fail(func(r *http.Request) bool { return r.URL.Path == cas(content) }, func(w http.ResponseWriter, _ *http.Request, _ func(http.ResponseWriter)) {
		w.(http.Flusher).Flush()
		_, _ = w.Write(content)
	})
	b.Get(cas(content)).Is(404)
	b.awaitLog("without a Content-Length")
}

func TestAProbeNamesTheLikelyMistakesWithARunningBazelRemote(t *testing.T) {
	t.Parallel()
	c := startPlainCache(t)
	c.fail(about("GET", "/cas.v2/"), origintest.Refuse(400, ""))
	fails(t, "leave it out to read a running bazel-remote", "config", "check", "--probe", "--origin", c.URL+"?layout=bazel-remote")
	c.fail(anyRequest, func(w http.ResponseWriter, _ *http.Request, _ func(http.ResponseWriter)) {
		if connection, _, err := http.NewResponseController(w).Hijack(); err == nil {
			_, _ = io.WriteString(connection, "\x00\x00\x00\x04\x00\x00\x00\x00\x00") // HTTP/2's SETTINGS
			_ = connection.Close()
		}
	})
	fails(t, "not that for gRPC", "config", "check", "--probe", "--origin", c.URL)
}

func TestAnUpstreamThatHangsLosesTheRace(t *testing.T) {
	t.Parallel()
	near, far := startPlainCache(t), startPlainCache(t)
	b, content := near.box("--origin", far.URL), far.plant([]byte("content"))
	b.promises(content)
	near.fail(about("GET", cas(content)), origintest.Hang)
	b.Get(cas(content)).Holds(200, content)
	b.Get("/metrics").Is(200, "rackcache_origin_hedges_total 1")
}

func TestAnUpstreamsLoginIsSentAndNeverShown(t *testing.T) {
	t.Parallel()
	c, authority := newPlainCache(t), filepath.Join(t.TempDir(), "ca.pem")
	c.StartTLS()
	testbed.Must(t, os.WriteFile(authority, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Certificate().Raw}), 0o600))
	c.fail(func(r *http.Request) bool {
		user, password, _ := r.BasicAuth()
		return user != "office" || password != "hunter2/,@"
	}, origintest.Refuse(401, ""))
	content := []byte("content")
	c.put("/a/b"+cas(content), content)
	as := func(login string) string {
		return strings.Replace(c.URL, "://", "://"+login, 1) + "/a/b?ca=" + authority
	}

	good, bad := serve(t, "--origin", as("office:hunter2%2F%2C%40@")), serve(t, "--origin", as("office:hunter22@"))
	good.Get(cas(content)).Holds(200, content)
	bad.Get(cas(content)).Is(404)
	if bad.awaitLog("an upstream cannot be used"); bad.bucketMetric("up") != 0 {
		t.Fatal("an upstream that refuses the login is up")
	}
	bad.Get("/status").Is(200, "does not accept the login")
	shown := succeeds(t, "config", "check", "--probe", "--origin", as("office:hunter2%2F%2C%40@"))
	for _, b := range []box{good, bad} {
		shown += string(b.Get("/status").Body) + string(b.Get("/metrics").Body) + b.stopped()
	}
	for _, mistake := range []string{as("office:hunter2/@"), as("office:1,hunter2@"), as("office:hunter2@") + "&x=y", as("office:hunter2@") + ".absent"} {
		p := launch(t, command(nil, "config", "check", "--origin", mistake))
		if <-p.done; p.outcome == nil {
			t.Errorf("%s is accepted", mistake)
		}
		shown += p.log.String()
	}
	if strings.Contains(shown, "hunter2") {
		t.Fatal(shown)
	}
	fails(t, "wants a login", "config", "check", "--probe", "--origin", as(""))
	fails(t, "not trusted", "config", "check", "--probe", "--origin", c.URL)
}

func TestOnlyOneTenantReadsAnUpstream(t *testing.T) {
	t.Parallel()
	shared, theirs, logins := startPlainCache(t), startPlainCache(t), filepath.Join(t.TempDir(), "auth")
	loginOf := func(tenant string) string {
		return bearer(strings.TrimSpace(succeeds(t, "token", "add", tenant, "--role", "read", "--namespace", tenant, "--auth-file", logins)))
	}
	team, other := loginOf("team"), loginOf("other")
	b := shared.box("--origin", theirs.URL+"?namespace=team", "--auth-file", logins, "--anonymous", "read")
	for c, want := range map[*plainCache][3]int{shared: {200, 404, 404}, theirs: {404, 200, 404}} {
		content, action := c.plant([]byte(c.URL)), actionPath(want[0])
		c.put(action, content)
		for _, path := range []string{cas(content), action} {
			if got := [3]int{b.Get(path).Status, b.Get(path, team).Status, b.Get(path, other).Status}; got != want {
				t.Errorf("%s: got %v, want %v", path, got, want)
			}
		}
	}
}

func TestAnInstancesNameCannotLeaveTheUpstreamsPrefix(t *testing.T) {
	t.Parallel()
	c := startPlainCache(t)
	b := serve(t, "--origin", c.URL+"/ours")
	c.put("/ours/linux/x64.2"+actionPath(1), nil)
	if !b.hitsIn("linux/x64.2", 1) || b.hitsIn("", 1) {
		t.Fatal("the instance is not passed on")
	}
	for _, instance := range []string{"../theirs", "a/../../theirs", "%2e%2e/theirs", "theirs?", `..\theirs`, "/theirs"} {
		if b.hitsIn(instance, 1); c.wasAsked("theirs") {
			t.Fatalf("%s was passed on", instance)
		}
	}
}

func TestThePastDoesNotComeBackFromAnUpstream(t *testing.T) {
	for _, outage := range []bool{false, true} {
		t.Run(fmt.Sprint("outage=", outage), func(t *testing.T) {
			t.Parallel()
			const replaced, unseen, purged, same, fresh, untouched = 1, 2, 3, 4, 5, 6
			c, logins := startPlainCache(t), newLogins(t)
			arguments := append(newDisk(t, "16MiB"), "--auth-file", logins.path, "--anonymous", "write", "--bazel-instance-fallback", "bare")
			b, old, poison := c.box(arguments...), []byte("old"), c.plant([]byte("poison"))
			for _, number := range []int{replaced, unseen, purged, same, untouched} {
				c.put(actionPath(number), old)
			}
			c.put("/named"+actionPath(untouched), old)
			b.Get(actionPath(replaced)).Holds(200, old)
			b.promises(poison)
			if outage {
				c.fail(anyRequest, origintest.Fail)
			}
			gone := []string{actionPath(purged), cas(poison), actionPath(replaced), actionPath(unseen), "/named" + actionPath(untouched)}
			for _, path := range gone[:2] {
				b.Do("DELETE", "/purge"+path, nil, bearer(logins.admin)).Is(204)
				b.Get(path).Is(404)
			}
			for _, path := range append(gone[2:], actionPath(fresh)) {
				b.Put(path, []byte("new")).Is(200)
			}
			b.Put(actionPath(same), old).Is(200)
			if !outage {
				b.awaitBuckets()
			}
			b.evictAll()
			b.stop()

			c.heal()
			c.put(actionPath(fresh), []byte("later"))
			moved := httptest.NewServer(c)
			defer moved.Close()
			for _, url := range []string{c.URL, moved.URL} {
				b = serve(t, append(arguments, "--origin", url)...)
				for _, path := range gone {
					b.Get(path).Is(404)
				}
				if present, _ := b.link().isPresent(poison); present {
					t.Fatal("a purged blob is reported present")
				}
				b.Get(actionPath(untouched)).Holds(200, old)
				if b.awaitBuckets(); !outage { // Neither of these took the place of another value.
					b.Get(actionPath(same)).Holds(200, old)
					b.Get(actionPath(fresh)).Holds(200, []byte("later"))
				}
				b.stop()
			}
		})
	}
}

func TestAnUpstreamBesideABucket(t *testing.T) {
	s, c, logins := newSite(t), startPlainCache(t), newLogins(t)
	arguments := []string{"--origin", c.URL, "--auth-file", logins.path, "--anonymous", "write"}
	first, second := s.box(arguments...), s.box(arguments...)
	output, ours := c.plant([]byte("only upstream")), []byte("ours")
	result := c.put(actionPath(1), resultOf(t, output))
	c.put(actionPath(2), []byte("poison"))
	first.Get(actionPath(1)).Holds(200, result)
	first.Put(cas(ours), ours).Is(200)
	first.awaitBuckets()
	if want := []string{actionPath(1)[1:], cas(output)[1:], cas(ours)[1:]}; !slices.Equal(s.Keys("cache"), slices.Sorted(slices.Values(want))) {
		t.Fatalf("the bucket has %v, want %v", s.Keys("cache"), want)
	}

	second.Get(actionPath(2)).Is(200)
	second.awaitBuckets()
	first.Do("DELETE", "/purge"+actionPath(2), nil, bearer(logins.admin)).Is(204)
	second.comesTo(actionPath(2), nil)
	second.awaitBuckets()
	second.Get(actionPath(2)).Is(404)

	c.fail(anyRequest, origintest.Fail)
	s.box(arguments...).Get(cas(output)).Holds(200, output)
}

func TestAnOfficeBoxInFrontOfACentralOne(t *testing.T) {
	t.Parallel()
	logins := newLogins(t)
	central := serve(t, "--auth-file", logins.path, "--anonymous", "none")
	large := testbed.Content(1, 20*testbed.MiB)
	central.Put(cas(large), large, bearer(logins.writer)).Is(200)
	central.Put("/linux/x64"+actionPath(1), resultOf(t, large), bearer(logins.writer)).Is(200)
	central.Put("/kv"+actionPath(2), nil, bearer(logins.writer)).Is(201)
	office := serve(t, append(newDisk(t, "128MiB"), "--origin", "http://office:"+logins.writer+"@"+central.Address)...)
	if !office.hitsIn("linux/x64", 1) || office.hitsIn("", 1) || office.hitsIn("kv", 2) {
		t.Fatal("the instances are not those of the central box")
	}
	office.Get(cas(large)).Holds(200, large)
	office.Put(actionPath(3), nil).Is(200)
	office.awaitBuckets()
	central.Get(actionPath(3), bearer(logins.writer)).Is(404)
}

func TestBoxesThatNameEachOtherDoNotAskForEver(t *testing.T) {
	t.Parallel()
	relay := startPlainCache(t)
	first := relay.box()
	second := serve(t, "--origin", first.URL)
	content := []byte("content")
	relay.fail(anyRequest, func(w http.ResponseWriter, r *http.Request, _ func(http.ResponseWriter)) {
		if strings.Count(r.Header.Get("Rackcache-Via"), ",") > 1 {
			t.Errorf("a request has come through %s", r.Header.Get("Rackcache-Via"))
		}
		(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", second.Address }, ErrorLog: relay.Config.ErrorLog}).ServeHTTP(w, r)
	})
	second.Put(cas(content), content).Is(200)
	first.Get(cas(content)).Holds(200, content)
	for i, b := range []box{first, second} {
		absent := cas(fmt.Append(nil, i))
		b.Do("HEAD", absent, nil).Is(404)
		b.Get(absent).Is(404)
	}
	if first.bucketMetric("up") != 1 || second.bucketMetric("up") != 1 {
		t.Fatal("a loop counts as a failure")
	}
}

func TestANamedInstanceCanFallBackToTheDefaultOne(t *testing.T) {
	t.Parallel()
	logins := newLogins(t)
	for mode, want := range map[string][2]bool{"off": {false, false}, "bare": {true, false}, "mangled": {false, true}} {
		b := serve(t, "--bazel-instance-fallback", mode, "--auth-file", logins.path, "--anonymous", "write")
		output := []byte("output")
		b.Put(cas(output), output).Is(200)
		for _, path := range []string{actionPath(1), mangledPath("a/b", 2), actionPath(3), mangledPath("a/b", 3)} {
			b.Put(path, resultOf(t, output)).Is(200)
		}
		if got := [2]bool{b.hitsIn("a/b", 1), b.hitsIn("a/b", 2)}; got != want || b.hitsIn("other", 2) {
			t.Fatalf("%s: got %v, want %v", mode, got, want)
		}
		b.Put("/a/b"+actionPath(3), resultOf(t, []byte("gone"))).Is(200)
		b.Get("/a/b" + actionPath(3)).Is(404)
		b.Get(actionPath(3)).Is(200)
		if hit := slices.Index(want[:], true); hit >= 0 {
			path := "/a/b" + actionPath(1+hit)
			b.Get("/status/entry?path="+path, bearer(logins.admin)).Is(200, `"present":true`)
			b.Do("DELETE", "/purge"+path, nil, bearer(logins.admin)).Is(204)
			b.Get(path).Is(404)
		}
		b.kill()
	}
	fails(t, `"bare" or "mangled"`, "--bazel-instance-fallback", "on")
}

func TestAnUpstreamIsShownAClientCertificate(t *testing.T) {
	t.Parallel()
	c, file := newPlainCache(t), filepath.Join(t.TempDir(), "all.pem")
	c.TLS = &tls.Config{ClientAuth: tls.RequireAnyClientCert}
	c.StartTLS()
	key, err := x509.MarshalPKCS8PrivateKey(c.TLS.Certificates[0].PrivateKey)
	testbed.Must(t, err)
	testbed.Must(t, os.WriteFile(file, slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Certificate().Raw}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}),
	), 0o600))
	content := c.plant([]byte("content"))
	serve(t, "--origin", c.URL+"?ca="+file).Get(cas(content)).Is(404)
	serve(t, "--origin", c.URL+"?ca="+file+"&cert="+file+"&key="+file).Get(cas(content)).Holds(200, content)
}
