package keyvalue

// This file has the validators and conditional requests of RFC 9110, sections 8.8 and 13.

import (
	"bytes"
	"errors"
	"hash/crc32"
	"net/http"
	"strconv"
	"sync"
	"time"

	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
)

var errConditionFalse = errors.New("the value does not meet the request's conditions")

// validators tell one version of a value from another. They are zero for an absent value.
type validators struct {
	present bool
	// tag is strong, as no two objects of a box share the time of their commit. So a value
	// that is still in a bucket has none yet, and counts as modified just now.
	tag      string
	modified time.Time
}

func validatorsOf(value origin.Found) validators {
	if value.Local == nil {
		return validators{present: true, modified: time.Now()}
	}
	created := value.Local.Created()
	v := validators{true, `"` + strconv.FormatInt(created.UnixNano(), 16) + `"`, created}
	if now := time.Now(); created.After(now) { // The clock was set back.
		v.modified = now
	}
	v.modified = v.modified.Truncate(time.Second)
	return v
}

func (v validators) setHeaders(r *server.Request) {
	if v.tag != "" {
		r.HTTP.Response.Header.Set("ETag", v.tag)
		r.HTTP.Response.Header.SetLastModified(v.modified)
	}
}

// listedIn reports whether the lines of If-Match or If-None-Match name the value. A
// comma inside a tag splits it, but ours have none, so no piece can match.
func (v validators) listedIn(lines [][]byte, weakly bool) bool {
	for _, line := range lines {
		if string(bytes.TrimSpace(line)) == "*" {
			return v.present
		}
		for tag := range bytes.SplitSeq(line, []byte(",")) {
			if tag = bytes.TrimSpace(tag); weakly {
				tag = bytes.TrimPrefix(tag, []byte("W/"))
			}
			if v.tag != "" && string(tag) == v.tag {
				return true
			}
		}
	}
	return false
}

// modifiedSince compares with the date in a header. One that is absent or no date is ignored.
func (v validators) modifiedSince(header []byte) (modified, known bool) {
	if len(header) == 0 || !v.present {
		return false, false
	}
	date, err := http.ParseTime(string(header))
	return v.modified.After(date), err == nil
}

// evaluate returns 200 if a request may go on, and else 304 or 412.
func (v validators) evaluate(r *server.Request) int {
	header := &r.HTTP.Request.Header
	if lines := header.PeekAll("If-Match"); len(lines) > 0 {
		if !v.listedIn(lines, false) {
			return http.StatusPreconditionFailed
		}
	} else if modified, known := v.modifiedSince(r.Header("If-Unmodified-Since")); known && modified {
		return http.StatusPreconditionFailed
	}
	if lines := header.PeekAll("If-None-Match"); len(lines) > 0 {
		switch {
		case !v.listedIn(lines, true):
		case r.IsRead():
			return http.StatusNotModified
		default:
			return http.StatusPreconditionFailed
		}
	} else if modified, known := v.modifiedSince(r.Header("If-Modified-Since")); known && !modified && r.IsRead() {
		return http.StatusNotModified
	}
	return http.StatusOK
}

func (p plain) read(r *server.Request, name []byte) error {
	value, err := p.open(r, name, r.Finder())
	if failure.IsMiss(err) && string(name) == nixInfoName {
		r.SendBytes("application/octet-stream", []byte(nixInfo))
		return nil
	} else if err != nil {
		return err
	}
	v := validatorsOf(value)
	switch v.evaluate(r) {
	case http.StatusPreconditionFailed:
		value.Close()
		return errConditionFalse
	case http.StatusNotModified:
		value.Close()
		r.HTTP.SetStatusCode(http.StatusNotModified)
	default:
		// SendFound sends it all under any If-Range. That is right for a date, as a
		// value can change twice in one second.
		if string(r.Header("If-Range")) == v.tag {
			r.HTTP.Request.Header.Del("If-Range")
		}
		if err := r.SendFound(value, r.Header("Range")); err != nil {
			return err
		}
	}
	v.setHeaders(r)
	return nil
}

func isConditionalChange(r *server.Request) bool {
	return r.Header("If-Match") != nil || r.Header("If-None-Match") != nil || r.Header("If-Unmodified-Since") != nil
}

// checkConditions returns errConditionFalse if a PUT or a DELETE must not be done.
func (p plain) checkConditions(r *server.Request, name []byte) error {
	if !isConditionalChange(r) {
		return nil
	}
	var current validators
	if value, err := r.Store.Describe(r.Context(), p.keyspace.Key(name)); err == nil {
		current = validatorsOf(value)
		value.Close()
	} else if !failure.IsMiss(err) {
		return err
	}
	if current.evaluate(r) != http.StatusOK {
		return errConditionFalse
	}
	return nil
}

// keyLocks make a check and its change one step. Changes without conditions share a
// lock, so they never wait for each other.
type keyLocks [256]sync.RWMutex

// change replaces or deletes a value, if that meets the request's conditions.
func (p plain) change(r *server.Request, name []byte, apply func() error) error {
	lock := &p.locks[uint8(crc32.ChecksumIEEE(name))]
	if !isConditionalChange(r) {
		lock.RLock()
		defer lock.RUnlock()
		return apply()
	}
	lock.Lock()
	defer lock.Unlock()
	if err := p.checkConditions(r, name); err != nil {
		return err
	}
	if err := apply(); err != nil {
		return err
	}
	// The client needs these for its next condition.
	if value, err := r.Store.PeekLocal(p.keyspace.Key(name)); err == nil {
		validatorsOf(origin.Found{Local: value}).setHeaders(r)
		value.Close()
	}
	return nil
}
