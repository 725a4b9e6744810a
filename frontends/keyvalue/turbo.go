package keyvalue

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/internal/credential"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

const (
	turboPrefix    = "/v8/artifacts"
	maxQueryBytes  = 1 << 20
	maxQueryHashes = 10_000
	// answerBytes is the memory for one hash of a query: its name, its artifact and its place in the reply.
	answerBytes = 256
)

// turboHeaders are stored as a value's metadata, in this order and a line each.
var turboHeaders = [...]string{"x-artifact-duration", "x-artifact-tag", "x-artifact-sha", "x-artifact-dirty-hash"}

// turbo keeps teams apart, as their hashes may be signed with different keys.
type turbo struct{ dialect }

var errMalformed = failure.Invalid.Errorf("malformed request")

func refuseTurbo(r *server.Request, status int, message string) {
	type detail struct {
		Code    string `json:"code"`
		Message string `json:"message"`
	}
	server.SendJSON(r, status, struct {
		Error detail `json:"error"`
	}{detail{strings.ReplaceAll(strings.ToLower(http.StatusText(status)), " ", "_"), message}})
}

func (t turbo) serve(r *server.Request) {
	var err error
	switch rest := string(r.After(turboPrefix)); {
	case r.HTTP.IsOptions():
		// After a preflight, Turborepo sends its token only if this lists it. No origin is
		// allowed, so pages in a browser gain nothing.
		r.HTTP.Response.Header.Set("Access-Control-Allow-Headers", "Authorization, Content-Type, User-Agent, "+strings.Join(turboHeaders[:], ", "))
		r.HTTP.Response.Header.Set("Access-Control-Allow-Methods", "GET, HEAD, PUT, POST")
	case rest == "/status" && r.IsRead():
		r.SendBytes("application/json", []byte(`{"status":"enabled"}`))
	case rest == "/events" && r.HTTP.IsPost():
	case rest == "" && r.HTTP.IsPost():
		err = t.query(r)
	case !strings.HasPrefix(rest, "/"):
		err = pagecache.ErrNotFound
	default:
		err = t.serveArtifact(r, rest[1:])
	}
	if err != nil {
		r.Refuse(err)
	}
}

func turboName(r *server.Request, hash string) ([]byte, error) {
	query := r.HTTP.QueryArgs()
	team := cmp.Or(string(query.Peek("teamId")), string(query.Peek("slug")))
	if team == credential.TurboTeamID {
		team = cmp.Or(string(query.Peek("slug")), credential.TurboTeam)
	}
	if hash == "" || strings.Contains(hash, "/") || len(team)+len(hash) >= maxNameBytes {
		return nil, fmt.Errorf("%w: a hash has no slash, and with its team less than %d bytes", errMalformed, maxNameBytes)
	}
	return []byte(team + "/" + hash), nil
}

func newTurbo(set *metrics.Set) turbo {
	d := newDialect(set, "turbo", turboPrefix+"/")
	d.nameOf = func(r *server.Request) ([]byte, error) { return turboName(r, string(r.After(turboPrefix+"/"))) }
	d.pathOf = func(name []byte) string {
		slash := bytes.LastIndexByte(name, '/')
		return strings.TrimSuffix(turboPrefix+"/"+string(name[slash+1:])+"?slug="+url.QueryEscape(string(name[:slash])), "?slug=")
	}
	d.workOf = func(value origin.Found) time.Duration {
		milliseconds, _ := strconv.ParseInt(storedHeaders(value)[0], 10, 32)
		return time.Duration(milliseconds) * time.Millisecond
	}
	return turbo{d}
}

func storedHeaders(value origin.Found) (values [len(turboHeaders)]string) {
	copy(values[:], strings.Split(string(value.Meta()), "\n"))
	return values
}

func (t turbo) serveArtifact(r *server.Request, hash string) error {
	name, err := turboName(r, hash)
	switch {
	case err != nil:
		return err
	case r.IsRead():
		value, err := t.open(r, name, r.Finder())
		if err != nil {
			return err
		}
		for i, text := range storedHeaders(value) {
			if text != "" {
				r.HTTP.Response.Header.Set(turboHeaders[i], text)
			}
		}
		return r.SendFound(value, r.Header("Range"))
	case !r.HTTP.IsPut():
		r.FailMethod("GET, HEAD, PUT")
	default:
		var lines [len(turboHeaders)][]byte
		for i, header := range turboHeaders {
			lines[i] = r.Header(header)
		}
		r.SendBytes("application/json", []byte(`{"urls":[]}`))
		return t.put(r, name, bytes.Join(lines[:], []byte("\n")), (*origin.Writer).Commit)
	}
	return nil
}

type turboArtifact struct {
	Size      int64  `json:"size"`
	Duration  uint64 `json:"taskDurationMs"`
	Tag       string `json:"tag,omitempty"`
	SHA       string `json:"sha,omitempty"`
	DirtyHash string `json:"dirtyHash,omitempty"`
}

func (t turbo) query(r *server.Request) error {
	var asked struct{ Hashes []string }
	err := r.Body().Receive(maxQueryBytes, func(body []byte) error {
		if err := r.Memory.AcquireJSON(r.Context(), body); err != nil {
			return err
		}
		if json.Unmarshal(body, &asked) != nil || len(asked.Hashes) > maxQueryHashes {
			return fmt.Errorf(`%w: the body is {"hashes": [...]}, with up to %d`, errMalformed, maxQueryHashes)
		}
		return r.Memory.Acquire(r.Context(), int64(2*len(body)+len(asked.Hashes)*answerBytes))
	})
	names := make([][]byte, len(asked.Hashes))
	for i := 0; i < len(names) && err == nil; i++ {
		names[i], err = turboName(r, asked.Hashes[i])
	}
	if err != nil {
		return err
	}
	found := make([]*turboArtifact, len(names))
	server.Parallel(len(names), func(i int) {
		if value, err := t.open(r, names[i], (*origin.BoundStore).Describe); err == nil {
			defer value.Close()
			headers := storedHeaders(value)
			duration, _ := strconv.ParseUint(headers[0], 10, 32)
			found[i] = &turboArtifact{value.Size(), duration, headers[1], headers[2], headers[3]}
		}
	})
	byHash := make(map[string]*turboArtifact, len(found))
	for i, hash := range asked.Hashes {
		byHash[hash] = found[i]
	}
	server.SendJSON(r, http.StatusOK, byHash)
	return nil
}
