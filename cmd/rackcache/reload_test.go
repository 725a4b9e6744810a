package main

import (
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

func TestAReloadTakesUpAccessAndNamesTheRest(t *testing.T) {
	l, file := newLogins(t), settingsIn(t, "")
	b := serve(t, file)
	change := func(text string) {
		testbed.Must(t, os.WriteFile(strings.TrimPrefix(file, "--config="), []byte("auth-file = '"+l.path+"'\n"+text), 0o600))
		b.reload()
	}
	b.Put("/kv/k", []byte("v")).Is(201)
	change(`anonymous = "read"`)
	b.Put("/kv/k", nil).Is(401)
	b.Get("/kv/k").Is(200)
	b.Get("/_apis/artifactcache/cache?keys=k&version=v").Is(401)
	b.Get("/status").Is(200, "RACKCACHE_TOKEN")

	change("anonymous = 'none'\nsync = 'always'\ntls-self = true\nmemory = '1GiB'") // A variable overrides the last.
	b.Get("/kv/k").Is(401)
	says(t, b.log.String(), `only at a restart" settings="tls-self sync"`)
	b.Get("/metrics", bearer(l.reader)).Is(200, "rackcache_settings_needing_restart 2\n", "rackcache_reload_failed 0\n")
	says(t, succeeds(t, "status", "--url", b.URL, "--token", l.reader), "only at a restart: tls-self, sync")

	succeeds(t, "token", "revoke", "ci", "--auth-file", l.path)
	change("anonymous = write")
	b.Put("/kv/k", nil, bearer(l.writer)).Is(401)
	b.Put("/kv/k", nil).Is(401)
	b.Get("/status", bearer(l.reader)).Is(200, `"reload_problem":`, "rackcache.toml:2")
	change("")
	b.Get("/metrics", bearer(l.reader)).Is(200, "rackcache_settings_needing_restart 0\n", "rackcache_reload_failed 0\n")
}

func TestAReloadDoesNotTurnOffLoginsOrClientCertificates(t *testing.T) {
	l, pem := newLogins(t), filepath.Join(t.TempDir(), "both.pem")
	certificate := writeCertificate(t, pem)
	start := fmt.Sprintf("tls-cert = %q\ntls-key = %[1]q\n", pem)
	file := settingsIn(t, start+fmt.Sprintf("tls-client-ca = %q\nauth-file = %q\nanonymous = 'read'\n", pem, l.path))
	b := serve(t, file).overTLS(&tls.Config{InsecureSkipVerify: true, Certificates: []tls.Certificate{certificate}})
	succeeds(t, "token", "revoke", "ci", "--auth-file", l.path)
	for _, left := range []string{start, ""} {
		testbed.Must(t, os.WriteFile(strings.TrimPrefix(file, "--config="), []byte(left), 0o600))
		b.reload()
		b.Put("/kv/k", nil).Is(401)
		b.Put("/kv/k", nil, bearer(l.writer)).Is(401)
		b.Get("/kv/k").Is(404)
		fails(t, "wants a client certificate", "status", "--url", b.URL, "--insecure")
	}
	says(t, b.log.String(), `only at a restart" settings="tls-client-ca auth-file anonymous"`)
}

func TestANewRoleKeepsTheNamespace(t *testing.T) {
	path := filepath.Join(t.TempDir(), "auth")
	role := func(want string, arguments ...string) {
		t.Helper()
		output, err := command(nil, append([]string{"token", "role", "alice", "--auth-file", path}, arguments...)...).CombinedOutput()
		testbed.Must(t, err)
		says(t, string(output), `"alice" has no password yet`)
		text, err := os.ReadFile(path)
		testbed.Must(t, err)
		says(t, string(text), "\n"+want+"\n")
	}
	role("@alice:read:team-a", "--role=read", "--namespace=team-a")
	role("@alice:write:team-a", "--role=write")
	role("@alice:write", "--role=write", "--namespace=")
	fails(t, "has a role for a password", "token", "add", "alice", "--role=read", "--auth-file", path)
}

func TestAFailedReloadShowsUntilOneSucceeds(t *testing.T) {
	l := newLogins(t)
	b := serve(t, "--auth-file", l.path)
	sound, err := os.ReadFile(l.path)
	testbed.Must(t, err)
	testbed.Must(t, os.WriteFile(l.path, append(sound, "typo\n"...), 0o600))
	b.reload()
	b.Get("/metrics", bearer(l.reader)).Is(200, "rackcache_reload_failed 1\n")
	says(t, succeeds(t, "status", "--url", b.URL, "--token", l.reader), "reload has failed", "auth:6")
	testbed.Must(t, os.WriteFile(l.path, sound, 0o600))
	b.reload()
	b.Get("/metrics", bearer(l.reader)).Is(200, "rackcache_reload_failed 0\n")
}

func TestTokensExpireAndRotate(t *testing.T) {
	path := filepath.Join(t.TempDir(), "auth")
	token := func(arguments ...string) string {
		return strings.TrimSpace(succeeds(t, slices.Concat([]string{"token"}, arguments, []string{"--auth-file", path})...))
	}
	old := token("add", "ci", "--role=write", "--expires=90d")
	fails(t, "--expires 0", "token", "rotate", "ci", "--auth-file", path)
	fresh, brief := token("rotate", "ci", "--expires=2d"), token("add", "job", "--role=read", "--expires=1s")
	b := serve(t, "--auth-file", path)
	b.Put("/kv/old", nil, bearer(old)).Is(201)
	b.Get("/status", bearer(fresh)).Is(200, `the token \"ci\" expires at`)
	testbed.Eventually(t, "the token expires", func() bool { return b.Get("/kv/old", bearer(brief)).Status == 401 })
	says(t, string(b.Get("/kv/old", bearer(brief)).Body), "this token expired at")
	fails(t, "token rotate makes a new one", "status", "--url", b.URL, "--token", brief)
	says(t, token("list"), "(replaced)", "(expired)")
	token("revoke", "ci")
	b.reload()
	b.Get("/kv/old", bearer(old)).Is(401)
	b.Get("/kv/old", bearer(fresh)).Is(401)
}

func TestFetchKeepsToTheBucketsThatARequestNames(t *testing.T) {
	l, s3 := newLogins(t), origintest.New(t, "tools", "scratch")
	start := func(arguments ...string) box {
		return awaitReady(launch(t, command(origintest.Variables(s3.URL), append(arguments, "--listen", "127.0.0.1:0", "--memory", "128MiB")...)))
	}
	const whole = "Range: bytes=0-99"
	for _, key := range []string{"x", "y"} {
		s3.Put("tools", key, []byte("tools"))
		s3.Put("scratch", key, []byte("scratch"))
	}
	b := start("--auth-file", l.path, "--anonymous", "read")
	b.Get("/fetch/tools/x", whole, "C0-Bucket: scratch").Holds(206, []byte("scratch"))
	b.Get("/fetch/tools/x", whole, bearer(l.writer)).Holds(206, []byte("tools"))
	s3.Put("tools", "x", []byte("uncached"))
	b.Get("/fetch/tools/x", whole, "C0-Bucket: scratch", "C0-Bucket: tools").Holds(206, []byte("tools"))

	var readers sync.WaitGroup
	for i := range 40 {
		readers.Go(func() {
			bucket := []string{"tools", "scratch"}[i%2]
			if reply := b.Get("/fetch/tools/y", whole, "C0-Bucket: "+bucket); reply.Status != 503 && string(reply.Body) != bucket {
				t.Errorf("%s: got %d %q", bucket, reply.Status, reply.Body)
			}
		})
	}
	readers.Wait()

	start(settingsIn(t, "fetch-allow = []")).Get("/fetch/tools/x", whole).Is(403)
	start(settingsIn(t, `fetch-allow = "a, tools"`)).Get("/fetch/tools/x", whole).Is(206)
}
