package actions

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
	"rackcache/origin"
)

const capacity = 64 * testbed.MiB

// A job is a client of one box, with a token if it has been given one.
type job struct {
	*servertest.Box
	frontend *service
	token    string
	version  string
	// headers are what a runner's proxy adds.
	headers []string
}

func newJob(t *testing.T, options Settings, buckets ...origin.Address) job {
	return serve(servertest.New(t, capacity, buckets...), options)
}

func serve(b *servertest.Box, options Settings) job {
	f := newService(b.Metrics, options)
	b.Mount(f.routes()...)
	return job{Box: b, frontend: f, version: "v1"}
}

func (j job) restarted() job {
	j.Close()
	return serve(servertest.Open(j.T, j.Device), j.frontend.options)
}

// moved returns a URL of the box before a restart as one of this box.
func (j job) moved(signed string) string {
	parsed, err := url.Parse(signed)
	testbed.Must(j.T, err)
	return parsed.RequestURI()
}

func (j job) rest(method, route, body string, headers ...string) servertest.Reply {
	j.T.Helper()
	return j.Stream(method, "/prefix"+restPrefix+route, io.MultiReader(strings.NewReader(body)), slices.Concat(headers, j.headers, []string{"Authorization: Bearer " + j.token})...)
}

func (j job) twirp(method, key, more string) servertest.Reply {
	j.T.Helper()
	return j.Do("POST", twirpPrefix+cacheService+method, fmt.Appendf(nil, `{"key":%q,"version":%q%s}`, key, j.version, more),
		append([]string{"Content-Type: application/json", "Authorization: Bearer " + j.token}, j.headers...)...)
}

// fields has a member for each field of any reply.
type fields struct {
	CacheID                          uint64
	CacheKey, Scope, ArchiveLocation string
	OK                               bool
	UploadURL                        string `json:"signed_upload_url"`
	DownloadURL                      string `json:"signed_download_url"`
	MatchedKey                       string `json:"matched_key"`
	EntryID                          string `json:"entry_id"`
}

func (j job) parse(reply servertest.Reply) (f fields) {
	j.T.Helper()
	testbed.Must(j.T, json.Unmarshal(reply.Body, &f))
	return f
}

func (j job) tryReserve(key string) servertest.Reply {
	j.T.Helper()
	return j.rest("POST", "caches", fmt.Sprintf(`{"key":%q,"version":%q}`, key, j.version))
}

func (j job) reserve(key string) (route string) {
	j.T.Helper()
	return fmt.Sprint("caches/", j.parse(j.tryReserve(key).Is(201)).CacheID)
}

func (j job) patch(route string, offset int, part []byte) servertest.Reply {
	j.T.Helper()
	return j.rest("PATCH", route, string(part), fmt.Sprintf("Content-Range: bytes %d-%d/*", offset, offset+len(part)-1))
}

func (j job) commit(route string, size int) servertest.Reply {
	j.T.Helper()
	return j.rest("POST", route, fmt.Sprintf(`{"size":%d}`, size))
}

// save stores an entry whose archive is its key, unless one is given.
func (j job) save(key string, archive ...byte) {
	j.T.Helper()
	if archive == nil {
		archive = []byte(key)
	}
	route := j.reserve(key)
	j.patch(route, 0, archive).Is(204)
	j.commit(route, len(archive)).Is(201)
}

func (j job) lookup(keys ...string) servertest.Reply {
	j.T.Helper()
	return j.rest("GET", "cache?"+url.Values{"keys": {strings.Join(keys, ",")}, "version": {j.version}}.Encode(), "")
}

// finds checks both versions of the lookup. An empty want is a miss.
func (j job) finds(want string, keys ...string) {
	j.T.Helper()
	restoreKeys, _ := json.Marshal(keys[1:])
	second := j.parse(j.twirp("GetCacheEntryDownloadURL", keys[0], `,"restore_keys":`+string(restoreKeys)).Is(200))
	if second.MatchedKey != want || second.OK != (want != "") {
		j.T.Fatalf("%.80q: got %+v, want %q", keys, second, want)
	}
	if want == "" {
		j.lookup(keys...).Holds(204, nil)
	} else if first := j.parse(j.lookup(keys...).Is(200)); first.CacheKey != want {
		j.T.Fatalf("%.80q: got %+v, want %q", keys, first, want)
	} else {
		j.Get(first.ArchiveLocation).Holds(200, []byte(want))
	}
}

// restores checks the entry of the key "k".
func (j job) restores(want []byte) (signed string) {
	j.T.Helper()
	signed = j.parse(j.lookup("k").Is(200)).ArchiveLocation
	j.Get(signed).Holds(200, want)
	return signed
}

func blockList(ids ...string) []byte {
	var list bytes.Buffer
	for _, id := range ids {
		fmt.Fprintf(&list, "\n  <Latest>%s</Latest>", id)
	}
	return fmt.Appendf(nil, `<?xml version="1.0" encoding="UTF-8"?><BlockList>%s</BlockList>`, &list)
}
