package server

import (
	"rackcache/frontends/auth"
	"rackcache/frontends/internal/failure"
)

// A Rule says who may use a route. Every route must have one.
type Rule int

// The rules.
const (
	_ Rule = iota
	// Anyone is for probes, and for routes that check a credential of their own.
	Anyone
	// Readers is for any method. A handler that goes on to write must Authorize that.
	Readers
	// ByMethod lets readers use GET, HEAD, OPTIONS and PROPFIND, and writers all.
	ByMethod
	Admins
	// WritersPut is Readers, but PUT is for writers.
	WritersPut
)

func (r *Request) neededRole() auth.Role {
	switch r.route.Rule {
	case Anyone:
		return auth.None
	case Readers:
		return auth.Read
	case WritersPut:
		if r.HTTP.IsPut() {
			return auth.Write
		}
		return auth.Read
	case ByMethod:
		if r.IsRead() || r.HTTP.IsOptions() || string(r.HTTP.Method()) == "PROPFIND" {
			return auth.Read
		}
		return auth.Write
	default:
		return auth.Admin
	}
}

// May is Identity's, but also says when a token has expired.
func (r *Request) May(needed auth.Role) error { return r.grant.May(needed) }

// Authorize reports whether the client has a role, and otherwise refuses it.
func (r *Request) Authorize(needed auth.Role) bool {
	err := r.May(needed)
	if err != nil {
		r.Refuse(err)
	}
	return err == nil
}

// Refuse answers with an error, in the form of the route's protocol.
func (r *Request) Refuse(err error) {
	class := failure.ClassOf(err)
	if class == failure.Unauthenticated {
		// Browsers, and some builds, send a password only once they are asked.
		r.HTTP.Response.Header.Set("WWW-Authenticate", `Basic realm="rackcache"`)
	}
	if CountAs(&r.Trace, class.HTTP); r.route.Refuse == nil {
		r.Fail(class.HTTP, err.Error())
	} else {
		r.route.Refuse(r, class.HTTP, err.Error())
	}
}
