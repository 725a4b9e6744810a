package actions

import (
	"encoding/json"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
)

const restPrefix = "/_apis/artifactcache/"

func refuseREST(r *server.Request, class *failure.Class, message string) {
	server.SendJSON(r, apiStatus(class), struct {
		Message string `json:"message"`
		TypeKey string `json:"typeKey"`
	}{message, class.REST})
}

func (f *service) serveREST(r *server.Request) error {
	c, err := f.admit(r)
	if err != nil && r.IsRead() {
		return asDenial(readDenied, err)
	} else if err != nil {
		return asDenial(writeDenied, err)
	}
	route := string(r.HTTP.Method()) + " " + string(r.After(restPrefix))
	switch route {
	case "GET cache":
		return c.restLookup(r)
	case "GET caches":
		if err := c.mayRead(); err != nil {
			return err
		}
		found := c.list(string(r.HTTP.QueryArgs().Peek("key")))
		server.SendJSON(r, http.StatusOK, struct {
			TotalCount int      `json:"totalCount"`
			Entries    []listed `json:"artifactCaches"`
		}{len(found), found})
		return nil
	case "POST caches":
		return c.restReserve(r)
	}
	collection, number, _ := strings.Cut(route, "/")
	id, _ := strconv.ParseUint(number, 10, 64) // No upload has the id 0.
	switch collection {
	case "PATCH caches":
		return c.withOwnUpload(id, func(u *upload) error { return c.restPatch(r, u) })
	case "POST caches":
		return c.restCommit(r, id)
	}
	return failure.NoRoute.Errorf("no such route")
}

func readJSON[T any](r *server.Request, into *T) error {
	return r.Body().Receive(maxRequestBytes, func(body []byte) error {
		if len(body) == 0 {
			return nil
		}
		if err := r.Memory.AcquireJSON(r.Context(), body); err != nil {
			return err
		}
		return decodeJSON(body, into)
	})
}

func decodeJSON[T any](body []byte, into *T) error {
	if err := json.Unmarshal(body, into); err != nil {
		return failure.Invalid.Errorf("the body is not the JSON that was expected: %.200v", err)
	}
	return nil
}

func (c *caller) restLookup(r *server.Request) error {
	query := r.HTTP.QueryArgs()
	keys := strings.Split(string(query.Peek("keys")), ",")
	h, found, err := c.lookup(r, withoutEmptyRestoreKeys(keys), string(query.Peek("version")), c.options.DirectDownloads)
	if !found {
		r.HTTP.SetStatusCode(http.StatusNoContent)
		return err
	}
	server.SendJSON(r, http.StatusOK, struct {
		Key      string    `json:"cacheKey"`
		Scope    string    `json:"scope"`
		Created  time.Time `json:"creationTime"`
		Location string    `json:"archiveLocation"`
	}{h.key, h.scope, h.created.UTC(), h.url})
	return nil
}

func (c *caller) restReserve(r *server.Request) error {
	var request struct {
		Key, Version string
		CacheSize    *int64
	}
	if err := readJSON(r, &request); err != nil {
		return err
	}
	id, err := c.reserve(request.Key, request.Version, request.CacheSize)
	if err == nil {
		server.SendJSON(r, http.StatusCreated, struct {
			ID uint64 `json:"cacheId"`
		}{id})
	}
	return err
}

var contentRange = regexp.MustCompile(`^bytes (\d{1,18})-(\d{1,18})/(\*|\d+)$`)

func (c *caller) restPatch(r *server.Request, u *upload) error {
	var first, last int64
	bounds := contentRange.FindStringSubmatch(string(r.Header("Content-Range")))
	if bounds != nil {
		first, _ = strconv.ParseInt(bounds[1], 10, 64)
		last, _ = strconv.ParseInt(bounds[2], 10, 64)
	}
	if bounds == nil || last < first {
		return failure.Invalid.Errorf("a Content-Range such as bytes 0-1023/* is needed")
	}
	if err := c.checkSize(new(last + 1)); err != nil {
		return err
	}
	if err := r.Body().Narrow(last - first + 1); err != nil {
		return err
	}
	r.HTTP.SetStatusCode(http.StatusNoContent)
	return c.receivePart(u, rangeKey(u, first), r.Body(), last-first+1)
}

func (c *caller) restCommit(r *server.Request, id uint64) error {
	var request struct{ Size *int64 }
	if err := readJSON(r, &request); err != nil {
		return err
	}
	r.HTTP.SetStatusCode(http.StatusCreated)
	return c.withOwnUpload(id, func(u *upload) error { return c.finalize(u, request.Size) })
}
