package keyvalue

import (
	"cmp"
	"net/http"

	"rackcache/frontends/auth"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

const nxPrefix = "/v1/cache/"

// nx never overwrites. Its client stops a run at any status but 200, 403, 404 and 409.
type nx struct{ dialect }

func (n nx) serve(r *server.Request) {
	name, err := parseName(r.After(nxPrefix))
	switch {
	case err != nil:
	case r.IsRead():
		err = n.get(r, name)
	case r.HTTP.IsPut():
		err = n.putOnce(r, name)
	default:
		r.FailMethod("GET, HEAD, PUT")
	}
	if err != nil {
		r.Refuse(err)
	}
}

func (n nx) putOnce(r *server.Request, name []byte) error {
	if _, present := r.Store.Has(r.Context(), n.keyspace.Key(name)); present {
		return cmp.Or(r.Store.Reuploaded(n.keyspace.Key(name)), pagecache.ErrExists)
	}
	return n.put(r, name, nil, (*origin.Writer).CommitIfAbsent)
}

// refuseNx keeps the build going where it can. An upload that is not taken gets 403,
// which Nx passes over, and a read that fails is a miss. A wrong token stays 401, so
// that it is noticed.
func refuseNx(r *server.Request, status int, message string) {
	switch {
	case status == http.StatusServiceUnavailable && r.IsRead():
		status = http.StatusNotFound
	case status == http.StatusServiceUnavailable, status == http.StatusRequestEntityTooLarge,
		status == http.StatusUnauthorized && r.Role == auth.Read:
		status = http.StatusForbidden
	}
	r.Fail(status, message)
}
