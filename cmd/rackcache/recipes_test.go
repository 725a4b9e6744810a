package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"rackcache/blockdev/testbed"
)

// A recipe is an item of "clients" in a box's status.
type recipe struct{ Client, Where, Lines, For, Note string }

// recipes returns what "rackcache status" tells one audience about a client.
func (b box) recipes(client, audience, token string) (found []recipe) {
	b.t.Helper()
	var status struct{ Clients []recipe }
	testbed.Must(b.t, json.Unmarshal([]byte(succeeds(b.t, "status", "--json", "--insecure", "--url", b.URL, "--token", token)), &status))
	for _, r := range status.Clients {
		if r.Client == client && (r.For == "" || r.For == audience) {
			found = append(found, r)
		}
	}
	if len(found) == 0 {
		b.t.Fatalf("%s has no lines for %s", client, audience)
	}
	return found
}

func TestRecipesFollowTheBox(t *testing.T) {
	l := newLogins(t)
	b := serve(t, "--auth-file", l.path, "--anonymous", "read", "--public-url", "https://login:hidden@cache.example.invalid/")
	text := succeeds(t, "status", "--url", b.URL)
	says(t, text, "build --remote_cache=grpcs://cache.example.invalid:443\n", "# Turborepo. In the environment, for readers:\nexport TURBO_API=https://cache.example.invalid\n",
		"# The box refuses these jobs until it has --actions-jwks.")
	if strings.Contains(text, b.Address) || strings.Contains(text, "hidden") {
		t.Fatal(text)
	}
	says(t, b.recipes("Turborepo", "readers", "")[0].Lines, "TURBO_TOKEN=anonymous")
	says(t, b.recipes("Turborepo", "readers", l.confined)[0].Lines, "RACKCACHE_TOKEN")

	b = serve(t, "--tls-self")
	b.URL = "https://" + b.Address
	says(t, b.recipes("Go", "readers", "")[0].Lines, "--url "+b.URL+" --insecure")
}

func TestTheRunnersSecretIsReloaded(t *testing.T) {
	path, job := filepath.Join(t.TempDir(), "secret"), []byte(`{"token":"job","repo":"owner/a"}`)
	fails(t, "the runners' secret cannot be read", "--actions-secret-file", path)
	testbed.Must(t, os.WriteFile(path, []byte("first\n"), 0o600))
	b := serve(t, "--auth-file", newLogins(t).path, "--actions-secret-file", path)
	const lookup = "/_apis/artifactcache/cache?keys=k&version=v"
	b.Get(lookup, bearer("job")).Is(401)
	b.Do("POST", "/_internal/register", job, bearer("first")).Is(200)
	b.Get(lookup, bearer("job")).Is(204)
	b.Get("/kv/k", bearer("job")).Is(401)

	testbed.Must(t, os.WriteFile(path, []byte("second\n"), 0o600))
	b.signal(syscall.SIGHUP)
	b.awaitLog("msg=reloaded")
	b.Get(lookup, bearer("job")).Is(401)
	b.Do("POST", "/_internal/register", job, bearer("first")).Is(401)
	b.Do("POST", "/_internal/register", job, bearer("second")).Is(200)
}
