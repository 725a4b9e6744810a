package keyvalue

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"time"

	"rackcache/frontends/server"
	"rackcache/origin"
)

const (
	plainPrefix  = "/kv/"
	plainMethods = "GET, HEAD, PUT, DELETE, OPTIONS, PROPFIND, MKCOL"
)

// Nix ignores a cache without this value, and a writer stores it only once a week. So the
// path of the recipe has a default, or readers would miss on a box that is new or has evicted it.
// The default names no StoreDir, so it suits any store.
const nixInfoName, nixInfo = "nix/nix-cache-info", "WantMassQuery: 1\n"

// plain serves Gradle, Maven, ccache, sccache, Nix, Please and our own helper for Go.
// There are no directories: each one exists, and lists nothing.
type plain struct {
	dialect
	locks *keyLocks
}

func (p plain) serve(r *server.Request) {
	path := r.After(plainPrefix)
	name, err := parseName(path)
	isDirectory := len(path) == 0 || bytes.HasSuffix(path, []byte("/"))
	switch method := string(r.HTTP.Method()); {
	case method == "OPTIONS":
		r.HTTP.Response.Header.Set("Allow", plainMethods)
		r.HTTP.Response.Header.Set("DAV", "1")
	case method == "MKCOL":
		r.HTTP.SetStatusCode(http.StatusCreated)
	case method == "PROPFIND" && isDirectory:
		describe(r, time.Now(), "<D:resourcetype><D:collection/></D:resourcetype>")
	case err != nil:
		r.Refuse(err)
	default:
		if err := p.serveValue(r, method, name); errors.Is(err, errConditionFalse) {
			r.Fail(http.StatusPreconditionFailed, err.Error())
		} else if err != nil {
			r.Refuse(err)
		}
	}
}

func (p plain) serveValue(r *server.Request, method string, name []byte) error {
	switch method {
	case "GET", "HEAD":
		return p.read(r, name)
	case "PUT":
		if err := p.checkConditions(r, name); err != nil {
			return err // This spares the store the body. The check that counts is at the commit.
		}
		r.HTTP.SetStatusCode(http.StatusCreated)
		return p.put(r, name, nil, func(w *origin.Writer, key origin.Key, meta []byte) error {
			return p.change(r, name, func() error { return w.Commit(key, meta) })
		})
	case "DELETE":
		r.HTTP.SetStatusCode(http.StatusNoContent)
		return p.change(r, name, func() error { return p.delete(r, name) })
	case "PROPFIND":
		value, err := p.open(r, name, (*origin.BoundStore).Describe)
		if err != nil {
			return err // The client then makes the directory, if it meant one.
		}
		defer value.Close()
		v := validatorsOf(value)
		properties := fmt.Sprintf("<D:resourcetype/><D:getcontentlength>%d</D:getcontentlength>", value.Size())
		if v.tag != "" {
			properties += "<D:getetag>" + v.tag + "</D:getetag>"
		}
		describe(r, v.modified, properties)
	default:
		r.FailMethod(plainMethods)
	}
	return nil
}

func describe(r *server.Request, modified time.Time, properties string) {
	var href bytes.Buffer
	_ = xml.EscapeText(&href, r.Path)
	r.HTTP.SetStatusCode(http.StatusMultiStatus)
	r.SendBytes("application/xml", fmt.Appendf([]byte(xml.Header),
		`<D:multistatus xmlns:D="DAV:"><D:response><D:href>%s</D:href><D:propstat><D:prop>`+
			`<D:getlastmodified>%s</D:getlastmodified>%s</D:prop><D:status>HTTP/1.1 200 OK</D:status>`+
			`</D:propstat></D:response></D:multistatus>`, &href, modified.UTC().Format(http.TimeFormat), properties))
}
