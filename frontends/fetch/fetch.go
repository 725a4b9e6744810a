// Package fetch owns Cachey's API: ranges of S3 objects at /fetch/{kind}/{object},
// with its headers, status codes and metrics. It sees to it that the pages of one
// response are of one version of the object.
package fetch

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

const (
	prefix       = "/fetch/"
	statusHeader = "C0-Status"
)

// A Frontend serves the routes.
type Frontend struct {
	pages   *origin.Pages
	meters  *meters
	lookups server.Lookups
}

// New returns a frontend. Its metrics tell of as many connections as the function says.
func New(pages *origin.Pages, set *metrics.Set, connections func() int) *Frontend {
	return &Frontend{pages: pages, meters: newMeters(set, pages, connections), lookups: server.NewLookups(set, "fetch", "page")}
}

// Routes returns the routes to mount.
func (f *Frontend) Routes() []server.Route {
	return server.Serving(f.pages.Store(),
		server.Route{Frontend: "fetch", Prefix: prefix, Rule: server.Readers, Handle: server.ReadOnly(f.fetch), Purge: f.purge, Inspect: f.inspect},
		server.Route{Frontend: "admin", Path: "/stats", Rule: server.Readers, Handle: server.ReadOnly(f.meters.serveStats)},
	)
}

func (f *Frontend) fetch(r *server.Request) {
	began := time.Now()
	t := &transfer{Frontend: f, ctx: r.Context(), protocol: r.Trace.Protocol()}
	if refused := t.parse(r); refused != nil {
		r.Fail(refused.status, refused.message)
		return
	}
	for _, bucket := range t.object.Buckets {
		if !f.pages.Permits(bucket, t.object.Object) {
			r.Fail(http.StatusForbidden, fmt.Sprintf("this object of the bucket %s cannot be read through this cache", bucket))
			return
		}
	}
	t.meter = f.meters.of(t.object.Kind)
	t.requests = t.meter.begin(r.HTTP.IsHead(), t.first, t.last)
	t.object.Landed, t.object.OnlyFromBuckets = t.countDownload, r.HasLogins()

	err := t.respond(r, began)
	if errors.Is(err, errDamaged) { // The page is a miss by now.
		err = t.respond(r, began)
	}
	if err != nil {
		t.requests.count(failedAtFirst, err)
		fail(r, err)
	}
}

func (f *Frontend) purge(r *server.Request) error {
	kind, object, refused := parsePath(r.Path[len(prefix):])
	if refused != nil {
		return server.ErrNoEntry
	}
	return f.pages.Purge(new(r.Store.Paged(kind, object)))
}

func (f *Frontend) inspect(r *server.Request) (server.Entry, error) {
	kind, object, refused := parsePath(r.Path[len(prefix):])
	if refused != nil {
		return server.Entry{}, server.ErrNoEntry
	}
	return activity.NewEntry(f.pages.Inspect(new(r.Store.Paged(kind, object)))), nil
}

var errDamaged = errors.New("the cached page is damaged")

func (t *transfer) respond(r *server.Request, began time.Time) error {
	head := r.HTTP.IsHead()
	if err := t.openFirst(head); err != nil {
		return err
	}
	page := t.page
	t.meter.timeFirstPage(began, page.Cached)
	offset, length := t.slice(t.number)
	firstStatus := t.status(offset, length)
	switch {
	case head:
		r.SendHead(t.last - t.first + 1)
		defer t.release()
	case t.number < pageOf(t.last):
		r.SendStream(server.Octets, t.last-t.first+1, t)
	default:
		t.dropNext()
		if err := r.SendSlice(page.Object, offset, length); failure.IsMiss(err) {
			return errDamaged
		} else if err != nil {
			return err
		}
	}
	if head || t.number == pageOf(t.last) {
		t.served(length)
		t.requests.count(succeeded, nil)
	}

	header := &r.HTTP.Response.Header
	header.SetStatusCode(http.StatusPartialContent)
	header.SetContentRange(int(t.first), int(t.last), int(page.ObjectBytes))
	header.SetLastModified(page.Modified)
	header.Set(statusHeader, firstStatus)
	return nil
}

func fail(r *server.Request, err error) {
	refusal, unsatisfiable := errors.AsType[*origin.RangeError](err)
	switch {
	case unsatisfiable:
		if refusal.Size >= 0 {
			r.HTTP.Response.Header.Set("Content-Range", fmt.Sprint("bytes */", refusal.Size))
		}
		r.Fail(http.StatusRequestedRangeNotSatisfiable, refusal.Error())
	case errors.Is(err, errChanged):
		r.Fail(http.StatusConflict, err.Error())
	case errors.Is(err, pagecache.ErrUnavailable), errors.Is(err, pagecache.ErrNoRoom):
		r.Refuse(err)
	case failure.IsMiss(err):
		r.Fail(http.StatusNotFound, "Object store: No such key")
	default:
		r.Fail(http.StatusInternalServerError, "Object store: "+err.Error())
	}
}
