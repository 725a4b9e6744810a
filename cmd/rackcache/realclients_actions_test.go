//go:build clients

package main

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"rackcache/blockdev/testbed"
)

// gitHub stands in for its keys and its results service, and logs the calls of that.
type gitHub struct {
	url   string
	key   ed25519.PrivateKey
	calls *sharedBuffer
}

func newGitHub(t *testing.T) *gitHub {
	g := &gitHub{key: ed25519.NewKeyFromSeed(testbed.Content(1, ed25519.SeedSize)), calls: &sharedBuffer{}}
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		switch name := path.Base(r.URL.Path); {
		case name == "keys":
			fmt.Fprintf(w, `{"keys":[{"kty":"OKP","crv":"Ed25519","kid":"k","x":%q}]}`, base64.RawURLEncoding.EncodeToString(g.key.Public().(ed25519.PublicKey)))
		case r.Method == http.MethodPut:
			w.WriteHeader(http.StatusCreated)
		default:
			fmt.Fprintln(g.calls, name)
			fmt.Fprintf(w, `{"ok":true,"signed_upload_url":"http://%s/account/container/blob?sig=1","artifact_id":"7"}`, r.Host)
		}
	}))
	t.Cleanup(service.Close)
	g.url = service.URL
	return g
}

func (g *gitHub) serve(t *testing.T) box {
	return serve(t, append(newDisk(t, "1GiB"), "--auth-file", newLogins(t).path, "--anonymous", "read", "--actions-upstream", g.url,
		"--actions-jwks", g.url+"/keys", "--actions-issuer", "issuer", "--actions-repository", "1")...)
}

const (
	onMain        = `[{"Scope":"refs/heads/main","Permission":3}]`
	onPullRequest = `[{"Scope":"refs/pull/7/merge","Permission":3},{"Scope":"refs/heads/main","Permission":1}]`
	onlyReading   = `[{"Scope":"refs/heads/main","Permission":1}]`
)

// newAction has scripts that call GitHub's own packages.
func newAction(t *testing.T) *project {
	return newProject(t, map[string]string{
		"data/file":    "data",
		"save.mjs":     `import * as cache from '@actions/cache'; console.log('id', await cache.saveCache(['data'], process.argv[2]));`,
		"load.mjs":     `import * as cache from '@actions/cache'; console.log('hit', await cache.restoreCache(['data'], 'absent', [process.argv[2]]));`,
		"artifact.mjs": `import client from '@actions/artifact'; console.log('artifact', (await client.uploadArtifact('a', ['data/file'], '.')).id);`,
	}, "RUNNER_TEMP="+t.TempDir()).withPackages("node_modules")
}

func (p *project) saves(key string) {
	p.t.Helper()
	if log := p.run("node", "save.mjs", key); strings.Contains(log, "::warning") || strings.Contains(log, "id -1") {
		p.t.Fatal(log)
	}
}

// job returns a project whose Node runs as the runner starts it for an action: with the
// variables of the recipe for that place, and then with the runner's own over them.
func (g *gitHub) job(b box, place, repository, scopes string, v2 bool) *project {
	claims := jwt.MapClaims{"iss": "issuer", "exp": time.Now().Add(time.Hour).Unix(), "repository_id": repository, "ac": scopes, "scp": "Actions.Results:run:job"}
	unsigned := jwt.NewWithClaims(jwt.SigningMethodEdDSA, claims)
	unsigned.Header["kid"] = "k"
	token, err := unsigned.SignedString(g.key)
	testbed.Must(b.t, err)

	p := newAction(b.t)
	for _, r := range b.recipes("GitHub Actions", "writers", "") {
		if filepath.IsAbs(r.Where) {
			p.write(r.Where, r.Lines)
		} else if r.Where == place {
			for _, found := range regexp.MustCompile(`(?m)^ *([A-Z_]+)(?:=|: )(.*)`).FindAllStringSubmatch(r.Lines, -1) {
				p.variables = append(p.variables, found[1]+"="+strings.Replace(found[2], "/opt/", p.root+"/opt/", 1))
			}
		}
	}
	p.variables = append(p.variables, "ACTIONS_RESULTS_URL="+g.url+"/", "ACTIONS_CACHE_URL="+g.url+"/secret/", "ACTIONS_RUNTIME_TOKEN="+token,
		"GITHUB_WORKSPACE="+p.root, "GITHUB_SERVER_URL=https://github.com")
	if v2 {
		p.variables = append(p.variables, "ACTIONS_CACHE_SERVICE_V2=True")
	}
	return p
}

func TestClientActionsCacheUnderGitHubsRunner(t *testing.T) {
	const onHost, inContainer = "the runner's .env", "a job that has a container"
	for version, c := range map[string]struct {
		mebibytes int
		evidence  string
	}{
		"v1": {70, `method="PATCH",code="204"} 4`},
		"v2": {140, `method="PUT",code="201"} 5`},
	} {
		t.Run(version, func(t *testing.T) {
			g, v2 := newGitHub(t), version == "v2"
			b := g.serve(t)
			main, pull := g.job(b, onHost, "1", onMain, v2), g.job(b, inContainer, "1", onPullRequest, v2)
			pull.saves("pull")
			says(t, main.run("node", "load.mjs", "pull"), "hit undefined")
			says(t, pull.run("node", "save.mjs", "pull"), "id -1", "another job may be creating this cache")

			main.write("data/file", string(testbed.Content(1, c.mebibytes*testbed.MiB)))
			main.saves("main-key")
			says(t, pull.run("node", "load.mjs", "main"), "hit main-key")
			pull.outputs("data").equal(t, main.outputs("data"))
			b.Get("/metrics").Is(200, c.evidence)

			reader, stranger := g.job(b, onHost, "1", onlyReading, v2), g.job(b, onHost, "2", onMain, v2)
			unverified := g.job(b, onHost, "1", onMain, v2)
			unverified.variables = append(unverified.variables, "ACTIONS_RUNTIME_TOKEN=wrong")
			says(t, unverified.run("node", "load.mjs", "main"), "hit undefined", "token is not valid")
			for p, reason := range map[*project]string{reader: "this client may only read", stranger: "may not use this cache", unverified: "token is not valid"} {
				if log := p.run("node", "save.mjs", "denied"); !strings.Contains(log, reason) || strings.Contains(log, "another job") {
					t.Fatal(log)
				}
			}
			says(t, reader.run("node", "load.mjs", "main"), "hit main-key")
			says(t, stranger.run("node", "load.mjs", "main"), "hit undefined")
			says(t, stranger.run("node", "artifact.mjs"), "artifact 7")
			if calls := g.calls.String(); calls != "CreateArtifact\nFinalizeArtifact\n" {
				t.Fatalf("GitHub was called for:\n%s", calls)
			}
		})
	}
}

// The test plays the part of each runner, and @actions/cache is the job.
func TestClientActionsCacheUnderGiteaAndForgejo(t *testing.T) {
	const secret = "shared"
	path := filepath.Join(t.TempDir(), "secret")
	testbed.Must(t, os.WriteFile(path, []byte(secret), 0o600))
	b := serve(t, "--auth-file", newLogins(t).path, "--anonymous", "read", "--actions-secret-file", path)
	serverOf := func(runner string) string {
		return regexp.MustCompile(`external_server: (.*)`).FindStringSubmatch(b.recipes(runner, "writers", "")[0].Lines)[1]
	}
	job := func(address, token string) *project {
		p := newAction(t)
		p.variables = append(p.variables, "ACTIONS_CACHE_URL="+address, "ACTIONS_RUNTIME_TOKEN="+token)
		return p
	}
	finds := func(p *project, key, want string) {
		t.Helper()
		says(t, p.run("node", "load.mjs", key), "hit "+want)
	}

	control := func(call, token, repository string) {
		b.Do("POST", serverOf("Gitea")+"_internal/"+call, fmt.Appendf(nil, `{"token":%q,"repo":%q}`, token, repository), bearer(secret)).Is(200)
	}
	gitea := func(token, repository string) *project {
		control("register", token, repository)
		return job(serverOf("Gitea"), token)
	}
	gitea("first", "owner/a").saves("gitea")
	second := gitea("second", "owner/a")
	finds(second, "gitea", "gitea")
	finds(gitea("other", "owner/b"), "gitea", "undefined")
	control("revoke", "second", "")
	finds(second, "gitea", "undefined")

	target, err := url.Parse(serverOf("Forgejo"))
	testbed.Must(t, err)
	forgejo := func(secret, repository, isolationKey string) *project {
		mac := hmac.New(sha256.New, []byte(secret))
		fmt.Fprintf(mac, "%s>1>2>%s", repository, isolationKey)
		proxy := httptest.NewServer(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(target)
			for name, value := range map[string]string{
				"Repo": repository, "RunNumber": "1", "Timestamp": "2", "WriteIsolationKey": isolationKey, "MAC": fmt.Sprintf("%x", mac.Sum(nil)),
			} {
				r.Out.Header.Set("Forgejo-Cache-"+name, value)
			}
		}})
		t.Cleanup(proxy.Close)
		return job(proxy.URL+"/", "the job's own")
	}
	main, pull := forgejo(secret, "owner/a", ""), forgejo(secret, "owner/a", "refs/pull/7/head")
	main.saves("main")
	pull.saves("pull")
	finds(pull, "main", "main")
	finds(main, "pull", "undefined")
	finds(forgejo(secret, "owner/b", ""), "main", "undefined")
	finds(forgejo("wrong", "owner/a", ""), "main", "undefined")
}

func TestClientAct(t *testing.T) {
	t.Parallel() // It mostly waits while the box is down.
	packages := absolute(t, "../../.tools/node_modules")
	p := newProject(t, map[string]string{
		".github/workflows/ci.yml": "on: push\njobs: {build: {runs-on: here, steps: [{uses: actions/checkout@v4}, {uses: ./build}]}}\n",
		"build/action.yml":         "name: build\nruns: {using: node20, main: main.mjs}\n",
	}, "ACT_DISABLE_VERSION_CHECK=1")
	// act does the checkout by itself. The action does what actions/cache does around a build.
	p.write("build/main.mjs", fmt.Sprintf(`import * as cache from '%s/@actions/cache/lib/cache.js';
		import fs from 'node:fs';
		if (await cache.restoreCache(['file'], 'key')) console.log('RESTORED');
		else fs.writeFileSync('file', fs.readFileSync('salt')), await cache.saveCache(['file'], 'key');
		fs.copyFileSync('file', %q);`, packages, filepath.Join(p.root, "out")))
	p.commit()
	realClient{
		project: p.from("conda-bazel7/bin"), name: "act", output: "out", hit: "RESTORED", readersLogIn: true,
		script: "rm -f out; act push -P here=-self-hosted --container-daemon-socket - --action-offline-mode FLAGS",
	}.worksInEveryRole()
}

// buildKit is built once, as that takes long.
func buildKit(t *testing.T) string {
	built := filepath.Join(filepath.Dir(program), "buildkit")
	if _, err := os.Stat(built); err != nil {
		testbed.Run(t, "go", "build", "-C", "testdata/buildkit", "-o", built, ".")
	}
	return built
}

func newBuildKit(t *testing.T) realClient {
	return realClient{
		project: newProject(t, nil), name: "BuildKit", script: buildKit(t) + " build FLAGS", output: "out", hit: "CACHED",
		readersLogIn: true, refusal: "the export failed", failsWhileDown: true, failsWithoutLogin: true,
	}
}

func TestClientBuildKit(t *testing.T) {
	for version, edits := range map[string][]string{"v1": {"type=gha,", "type=gha,version=1,"}, "v2": nil} {
		t.Run(version, func(t *testing.T) {
			c, l := newBuildKit(t), newLogins(t)
			c.edits = edits
			c.worksInEveryRole()

			b := serve(t, append(newDisk(t, "1GiB"), "--auth-file", l.path)...)
			says(t, testbed.Run(t, buildKit(t), "transfer", b.URL+"/", l.writer, version), "ok: the newest index is found")
		})
	}
}

// A token of the first release lists no scope. What it exports is there for a new one.
func TestClientBuildKitWithAnOlderToken(t *testing.T) {
	c, path := newBuildKit(t), filepath.Join(t.TempDir(), "auth")
	file, fileError := os.ReadFile("testdata/released/1/auth")
	older, tokenError := os.ReadFile("testdata/released/1/token")
	testbed.Must(t, errors.Join(fileError, tokenError, os.WriteFile(path, file, 0o600)))
	newer := succeeds(t, "token", "add", "newer", "--role=read", "--namespace=guests", "--auth-file", path)
	b := serve(t, "--auth-file", path)
	for range 2 {
		if log := c.succeeds(b, "writers", strings.TrimSpace(string(older))); log != "" {
			t.Fatal(log)
		}
	}
	says(t, c.succeeds(b, "readers", strings.TrimSpace(newer)), "CACHED")
}

func TestClientSccacheOverActions(t *testing.T) {
	l := newLogins(t)
	for version, variable := range map[string]string{"v1": "ACTIONS_CACHE_URL=", "v2": "ACTIONS_CACHE_SERVICE_V2=true ACTIONS_RESULTS_URL="} {
		t.Run(version, func(t *testing.T) {
			c, b := newSccache(t), serve(t, "--auth-file", l.path)
			// Under a runner, sccache's own action passes these on.
			inJob := []recipe{{Where: "the environment", Lines: "export SCCACHE_GHA_ENABLED=on ACTIONS_RUNTIME_TOKEN=$RACKCACHE_TOKEN " + variable + b.URL + "/"}}
			for i, token := range []string{l.reader, l.writer, l.reader} {
				if log, err := c.try(inJob, token); err != nil || strings.Contains(log, c.hit) != (i == 2) {
					t.Fatalf("build %d: %v\n%s", i, err, log)
				}
			}
		})
	}
}
