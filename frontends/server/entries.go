package server

import (
	"cmp"
	"errors"
	"net/http"
	"strings"
	"time"

	"rackcache/frontends/auth"
	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/failure"
	"rackcache/origin"
)

const purgePrefix = "/purge/"

// UnconfirmedHeader marks the reply to a purge that has found nothing, where a bucket or
// another box that could not be asked may have the entry.
const UnconfirmedHeader = "Rackcache-Unconfirmed"

// ErrNoEntry is what a route's Purge or Inspect returns for a path that names no one entry.
var ErrNoEntry = errors.New("the path names no entry; it must be one that reads an entry, such as /ac/HASH or /kv/KEY")

// An Entry is what an operator is told of one path.
type Entry = activity.Entry

// Inspect is the Inspect of a route whose entry is one object.
func (r *Request) Inspect(key origin.Key) Entry {
	return activity.NewEntry(r.Store.Inspect(r.ctx, key))
}

// ExplainMiss says why a lookup of one object has ended with an error.
func (r *Request) ExplainMiss(key origin.Key, err error) activity.Explanation {
	if !failure.IsMiss(err) {
		return activity.ExplainFailure(err)
	}
	return activity.Explain(r.Store.CountMiss(key))
}

// Sees reports whether the client may see a namespace's builds and entries.
func (r *Request) Sees(namespace string) bool {
	return namespace == r.Tenant || r.Tenant == "" && r.Role >= auth.Admin
}

// enterNamespace moves the request to the namespace that its query names, if any.
func (r *Request) enterNamespace() error {
	switch tenant := cmp.Or(string(r.HTTP.QueryArgs().Peek("namespace")), r.Tenant); {
	case !r.Sees(tenant):
		return failure.Denied.Errorf("this login may not reach that namespace; an admin who is confined to none may")
	case tenant != "" && !auth.IsTenant(tenant):
		return failure.Denied.Errorf("no namespace can have the name %.80q", tenant)
	default:
		r.Tenant = tenant
		return nil
	}
}

// routeOfEntry points the request at another route's path, and at that route's store.
func (r *Request) routeOfEntry(path []byte) (*mountedRoute, error) {
	r.Path = path
	route := r.server.routes.Load().find(path)
	if route == nil || route.Purge == nil {
		return nil, ErrNoEntry
	}
	r.bind(route.store)
	return route, nil
}

func (r *Request) failEntry(err error) {
	if errors.Is(err, ErrNoEntry) {
		r.Fail(http.StatusBadRequest, err.Error())
	} else {
		r.FailWith(err)
	}
}

// EntryRoute returns the route that describes the entry at any other route's path. That path
// is in the query, because Bazel's clients may put any prefix before theirs.
func (s *Server) EntryRoute() Route {
	return Route{Frontend: "admin", Path: "/status/entry", Rule: Readers, Handle: ReadOnly(func(r *Request) {
		asked, path := string(r.HTTP.RequestURI()), string(r.HTTP.QueryArgs().Peek("path"))
		defer r.HTTP.Request.SetRequestURI(asked) // For the access log.
		entry, err := r.inspectPath(path)
		if err != nil {
			r.failEntry(err)
			return
		}
		entry.Path, entry.Namespace = cmp.Or(entry.Path, activity.Text(path)), r.Tenant
		for i := range entry.Matches {
			entry.Matches[i].Namespace = r.Tenant
		}
		SendJSON(r, http.StatusOK, entry)
	})}
}

func (r *Request) inspectPath(path string) (Entry, error) {
	if err := r.enterNamespace(); err != nil {
		return Entry{}, err
	} else if !strings.HasPrefix(path, "/") {
		return Entry{}, ErrNoEntry
	}
	r.HTTP.Request.SetRequestURI(path)
	route, err := r.routeOfEntry(r.HTTP.URI().PathOriginal())
	if err != nil || route.Inspect == nil {
		return Entry{}, ErrNoEntry
	}
	return route.Inspect(r)
}

// PurgeRoute returns the route by which an admin removes the entry at any other
// route's path. An admin who is confined to no namespace may name one.
func (s *Server) PurgeRoute() Route {
	return Route{Frontend: "admin", Prefix: purgePrefix, Rule: Admins, Handle: func(r *Request) {
		if !r.HTTP.IsDelete() {
			r.FailMethod("DELETE")
			return
		}
		switch entry, err := r.purgeEntry(); {
		case err != nil:
			r.failEntry(err)
		case entry.Where != "":
			s.options.Logger.Info("an entry was purged", "path", string(r.Path), "namespace", r.Tenant, "login", r.Name)
			r.HTTP.SetStatusCode(http.StatusNoContent)
		case entry.Uncertain:
			s.options.Logger.Info("a purge has found no entry, but is passed on", "path", string(r.Path), "namespace", r.Tenant, "login", r.Name)
			r.HTTP.Response.Header.Set(UnconfirmedHeader, "1")
			r.HTTP.SetStatusCode(http.StatusNoContent)
		default:
			r.Fail(http.StatusNotFound, "nothing was purged, as there is no such entry; check the path, its instance name and its namespace")
		}
	}}
}

// purgeEntry deletes even what it does not find, since another box may have a copy.
func (r *Request) purgeEntry() (before Entry, err error) {
	if err := r.enterNamespace(); err != nil {
		return before, err
	}
	route, err := r.routeOfEntry(r.Path[len(purgePrefix)-1:])
	if err != nil {
		return before, err
	}
	if route.Inspect != nil {
		before, err = route.Inspect(r)
	}
	before.Uncertain = before.Uncertain || route.Inspect == nil || err != nil
	return before, route.Purge(r)
}

// A PurgeReport is the reply of the PurgeWriterRoute.
type PurgeReport struct {
	Writer string    `json:"writer"`
	Since  time.Time `json:"since,omitzero"`
	// Removed is false for a count.
	Removed bool `json:"removed"`
	// Objects are those on this box. A protocol may have several for one entry.
	Objects       int64 `json:"objects"`
	BucketObjects int64 `json:"bucket_objects"`
	// Unfinished says that the buckets were not gone through in time. A purge goes on in the background.
	Unfinished bool `json:"unfinished,omitempty"`
	// Unannounced says that no bucket has taken the purge so far, so no other box knows of it.
	Unannounced bool `json:"unannounced,omitempty"`
	// StillValid says that the writer is a login that can write again.
	StillValid bool `json:"still_valid,omitempty"`
}

// PurgeWriterRoute returns the route by which an admin counts, with GET, or removes all of a
// writer's values. An admin who is confined to a namespace reaches only that.
func (s *Server) PurgeWriterRoute() Route {
	return Route{Frontend: "admin", Path: strings.TrimSuffix(purgePrefix, "/"), Rule: Admins, Handle: func(r *Request) {
		if !r.HTTP.IsDelete() && !r.HTTP.IsGet() {
			r.FailMethod("GET, DELETE")
		} else if report, err := r.purgeWriter(); err != nil {
			r.FailWith(err)
		} else {
			SendJSON(r, http.StatusOK, report)
		}
	}}
}

func (r *Request) purgeWriter() (report PurgeReport, err error) {
	query := r.HTTP.QueryArgs()
	if report.Writer, report.Removed = string(query.Peek("writer")), r.HTTP.IsDelete(); report.Writer == "" {
		return report, failure.Invalid.Errorf("name a writer, as in /purge?writer=LOGIN, or an entry, as in /purge/ac/HASH")
	}
	if query.Has("since") && report.Since.UnmarshalText(query.Peek("since")) != nil {
		return report, failure.Invalid.Errorf("since is a time such as 2030-01-31T12:00:00Z")
	}
	if err := r.enterNamespace(); err != nil {
		return report, err
	}
	do := r.route.store.CountPurge
	if report.Removed {
		do = r.route.store.PurgeWriter
	}
	purged, err := do(r.ctx, origin.Purge{Writer: report.Writer, Tenant: r.Tenant, Since: report.Since})
	report.Objects, report.BucketObjects, report.Unfinished, report.Unannounced = purged.OnDevice, purged.InBuckets, purged.Unfinished, purged.Unannounced
	report.StillValid = r.server.options.Gate.MayWrite(report.Writer, r.Sees)
	switch {
	case err != nil || !report.Removed:
		return report, err
	case purged == origin.Purged{}:
		return report, failure.Miss.Errorf("nothing was purged, as no value was found that %.200q wrote in that time; rackcache usage lists the writers", report.Writer)
	}
	r.server.options.Logger.Info("a writer was purged", "writer", report.Writer, "since", report.Since, "namespace", r.Tenant,
		"objects", report.Objects, "bucket_objects", report.BucketObjects, "login", r.Name)
	return report, nil
}
