package actions

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/internal/credential"
	"rackcache/origin/origintest"
)

var long = strings.Repeat("é", 300)

func (j job) saveSamples() {
	for _, key := range []string{"deps", "deps-z", "deps-a", "a/%_#1", long + "1", long + "2", long[2:] + "x"} {
		j.save(key)
	}
	j.version = "other"
	j.save("deps-other")
}

func (j job) findsSamples() {
	j.T.Helper()
	j.finds("deps", "deps")
	j.finds("deps-a", "deps-", "deps")
	j.finds("deps-z", "absent", "", "deps-z", "deps")
	j.finds("a/%_#1", "a/%_")
	j.finds(long+"2", long)
	j.finds(long+"1", long+"1")
	j.finds("", "DEPS", "a/_", "deps-other", long+"3")
}

func TestMatchingSurvivesARestart(t *testing.T) {
	j := newJob(t, Settings{})
	j.saveSamples()
	j.findsSamples()
	j = j.restarted()
	j.findsSamples()
	j.rest("GET", "caches?key=deps-", "").Is(200, `{"totalCount":3,"artifactCaches":[{"cacheKey":"deps-other","cacheVersion":"other","scope":"_","creationTime":"20`)
	j.rest("GET", "caches?key=absent", "").Is(200, `{"totalCount":0,"artifactCaches":[]}`)
}

func TestAHitIsWholeAndStays(t *testing.T) {
	j, damaged := newJob(t, Settings{}), testbed.Content(1, 200_000)
	j.save("unused")
	j.save("k-old")
	j.save("k-new", damaged...)
	j.Damage(damaged[:32])
	j.Get(j.parse(j.lookup("k-")).ArchiveLocation).Is(404, "BlobNotFound")
	for range 8 {
		signed := j.parse(j.lookup("k-").Is(200)).ArchiveLocation
		j.Churn(capacity / 3)
		j.Get(signed).Holds(200, []byte("k-old"))
	}
	j.finds("", "unused")
	j.save("unused")
}

func TestAnEmptyBoxFindsEntriesInTheBuckets(t *testing.T) {
	s3 := origintest.New(t, "cache")
	first := newJob(t, Settings{}, s3.Address("cache/p"))
	first.saveSamples()
	first.AwaitBuckets()

	second := newJob(t, Settings{}, s3.Address("cache/p"))
	second.findsSamples()
	second.tryReserve("deps-z").Is(409)
	second.save("deps-newest")
	second.AwaitBuckets()
	first.finds("deps-newest", "deps-")
}

func TestDirectDownloadsWaitForTheBucket(t *testing.T) {
	s3 := origintest.New(t, "cache")
	j := newJob(t, Settings{DirectDownloads: true}, s3.Address("cache"))
	s3.SetFault("cache", func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
		if r.Method == http.MethodPut {
			pass = func(w http.ResponseWriter) { origintest.Fail(w, r, nil) }
		}
		pass(w)
	})
	j.save("k")
	early := j.restores([]byte("k"))
	s3.SetFault("cache", nil)
	j.AwaitBuckets()
	if late := j.restores([]byte("k")); !strings.HasPrefix(early, j.URL) || !strings.HasPrefix(late, s3.URL) {
		t.Fatal(early, late)
	}
	j.Do("POST", twirpPrefix+cacheService+"GetCacheEntryDownloadURL", []byte(`{"key":"k","version":"v1"}`), "User-Agent: buildkit/v0.20").Is(200, j.URL)
}

const artifactRoute = twirpPrefix + "github.actions.results.api.v1.ArtifactService/CreateArtifact"

func TestOtherServicesAreForwarded(t *testing.T) {
	const route = artifactRoute
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		w.Header().Set("Retry-After", "3")
		w.WriteHeader(http.StatusTooManyRequests)
		fmt.Fprint(w, r.URL.Path, " ", r.Header.Get("Authorization"), " ", string(body))
	}))
	defer upstream.Close()
	address, err := url.Parse(upstream.URL)
	testbed.Must(t, err)
	j := newJob(t, Settings{Upstream: address})
	j.Do("POST", route, []byte("{}"), "Authorization: Bearer job").Holds(429, []byte(route+" Bearer job {}")).Has("Retry-After", "3")
	j.Do("POST", twirpPrefix+"../other", nil).Is(404)
	j.finds("", "k")
	newJob(t, Settings{}).Do("POST", route, nil).Is(404, "--actions-upstream")
}

var signingKey = ed25519.NewKeyFromSeed(testbed.Content(1, ed25519.SeedSize))

func keySetJSON() string {
	return fmt.Sprintf(`{"keys":[{"kty":"OKP","crv":"Ed25519","kid":"k1","x":%q}]}`, base64.RawURLEncoding.EncodeToString(signingKey.Public().(ed25519.PublicKey)))
}

func claimsOf(repositoryID, access string) jobClaims {
	return jobClaims{
		RegisteredClaims: jwt.RegisteredClaims{Issuer: "issuer", ExpiresAt: jwt.NewNumericDate(time.Now().Add(time.Hour))},
		RepositoryID:     json.Number("1" + repositoryID), Repository: "Owner/" + repositoryID, Access: access,
	}
}

func (j job) as(claims jobClaims) job {
	token := jwt.NewWithClaims(jwt.SigningMethodEdDSA, claims)
	token.Header["kid"] = "k1"
	var err error
	j.token, err = token.SignedString(signingKey)
	testbed.Must(j.T, err)
	return j
}

const (
	onMain        = `[{"Scope":"refs/heads/main","Permission":3}]`
	onPullRequest = `[{"Scope":"refs/heads/main","Permission":1},{"Scope":"refs/pull/7/merge","Permission":3}]`
)

func TestScopesAndRepositories(t *testing.T) {
	keys := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, keySetJSON()) }))
	defer keys.Close()
	jobs, err := NewVerifier(keys.URL, "issuer", []string{"11", "owner/2*"}, slog.New(slog.DiscardHandler))
	testbed.Must(t, err)
	j := newJob(t, Settings{Jobs: jobs})
	main, pull := j.as(claimsOf("1", onMain)), j.as(claimsOf("1", onPullRequest))

	main.save("k-main")
	pull.finds("k-main", "k-")
	pull.save("k-main", []byte("poison")...)
	pull.lookup("k-main").Is(200, `"scope":"refs/pull/7/merge"`)
	main.finds("k-main", "k-")
	j.as(claimsOf("2", onMain)).finds("", "k-")

	route := main.reserve("next")
	for _, other := range []job{pull, j.as(claimsOf("2", onMain))} {
		other.patch(route, 0, []byte("x")).Is(403)
		other.commit(route, 0).Is(403)
		other.twirp("FinalizeCacheEntryUpload", "next", "").Is(200, `"ok":false`)
	}
	reader := j.as(claimsOf("1", `[{"Scope":"refs/heads/main","Permission":1}]`))
	reader.tryReserve("other").Is(403, `"message":"cache write denied:`)
	reader.twirp("CreateCacheEntry", "other", "").Is(200, `"ok":false`, `"message":"cache write denied: this client may only read"`)

	stranger := j.as(claimsOf("3", onMain))
	stranger.twirp("GetCacheEntryDownloadURL", "k", "").Is(403, `"msg":"cache read denied: the repository`)
	stranger.twirp("CreateCacheEntry", "k", "").Is(200, `"ok":false`, `"message":"cache write denied: the repository`)
	stranger.tryReserve("k").Is(403, `"message":"cache write denied: the repository`)
	stranger.rest("GET", "caches", "").Is(403, "cache read denied")
	stranger.patch(route, 0, []byte("x")).Is(403)
}

func TestAJobThatMayNotUseTheCacheKeepsItsArtifacts(t *testing.T) {
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/keys" {
			fmt.Fprint(w, keySetJSON())
		} else if r.Method == http.MethodPost {
			fmt.Fprint(w, r.Header.Get("Authorization"))
		}
	}))
	defer upstream.Close()
	address, err := url.Parse(upstream.URL)
	testbed.Must(t, err)
	verifier := func(path string) *Verifier {
		jobs, err := NewVerifier(upstream.URL+path, "issuer", []string{"11"}, slog.New(slog.DiscardHandler))
		testbed.Must(t, err)
		return jobs
	}
	for name, c := range map[string]struct {
		Settings
		lookup int
	}{
		"not listed":      {Settings{Jobs: verifier("/keys")}, 403},
		"the keys fail":   {Settings{Jobs: verifier("/empty")}, 503},
		"only for logins": {Settings{NeedsLogin: true}, 401},
	} {
		t.Run(name, func(t *testing.T) {
			c.Upstream = address
			j := newJob(t, c.Settings).as(claimsOf("3", onMain))
			j.lookup("k").Is(c.lookup)
			j.Do("POST", artifactRoute, nil, "Authorization: Bearer "+j.token).Holds(200, []byte("Bearer "+j.token))
			for _, token := range []string{"", "junk", credential.AsJWT([]byte("revoked"))} {
				j.Do("POST", artifactRoute, nil, "Authorization: Bearer "+token).Is(401)
			}
		})
	}
}

func TestBadTokens(t *testing.T) {
	path := filepath.Join(t.TempDir(), "jwks.json")
	testbed.Must(t, os.WriteFile(path, []byte(keySetJSON()), 0o600))
	jobs, err := NewVerifier(path, "issuer", []string{"*/*"}, slog.New(slog.DiscardHandler))
	testbed.Must(t, err)
	j, sound := newJob(t, Settings{Jobs: jobs}), claimsOf("1", onMain)
	j.as(sound).lookup("k").Is(204)

	expired, endless, foreign := sound, sound, sound
	expired.ExpiresAt, endless.ExpiresAt, foreign.Issuer = jwt.NewNumericDate(time.Now().Add(-time.Hour)), nil, "other"
	unsigned, _ := jwt.NewWithClaims(jwt.SigningMethodNone, sound).SignedString(jwt.UnsafeAllowNoneSignatureType)
	byPublicKey, _ := jwt.NewWithClaims(jwt.SigningMethodHS256, sound).SignedString([]byte(signingKey.Public().(ed25519.PublicKey)))
	byOtherKey, _ := jwt.NewWithClaims(jwt.SigningMethodEdDSA, sound).SignedString(ed25519.NewKeyFromSeed(testbed.Content(2, ed25519.SeedSize)))
	for _, j.token = range []string{"", "junk", unsigned, byPublicKey, byOtherKey, j.as(expired).token, j.as(endless).token, j.as(foreign).token} {
		j.lookup("k").Is(401, `"typeKey"`, `"message":"cache read denied: the job's token is not valid`)
		j.tryReserve("k").Is(401, `"message":"cache write denied: the job's token is not valid`)
		j.twirp("CreateCacheEntry", "k", "").Is(401, `"code":"unauthenticated"`)
	}

	j.headers = []string{"User-Agent: @actions/cache-6.3.0"}
	j.twirp("CreateCacheEntry", "k", "").Is(200, `"ok":false`, `"message":"cache write denied: the job's token is not valid`)
	j.twirp("GetCacheEntryDownloadURL", "k", "").Is(401)
	j = j.as(sound)
	j.twirp("CreateCacheEntry", strings.Repeat("k", 513), "").Is(200, `"ok":false`, "512")
	j.twirp("CreateCacheEntry", "k", "").Is(200, `"ok":true`)
	j.twirp("CreateCacheEntry", "k", "").Is(409)
}
