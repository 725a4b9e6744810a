package server

import (
	"errors"

	"github.com/valyala/fasthttp"

	"rackcache/frontends/auth"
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
)

func (r *Request) neededRole() auth.Role {
	switch r.route.Rule {
	case Anyone:
		return auth.None
	case Readers:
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

// Authorize reports whether the client has a role, and otherwise refuses it.
func (r *Request) Authorize(needed auth.Role) bool {
	err := r.May(needed)
	switch {
	case errors.Is(err, auth.ErrUnknown):
		// Browsers, and some builds, send a password only once they are asked.
		r.HTTP.Response.Header.Set("WWW-Authenticate", `Basic realm="rackcache"`)
		r.refuse(fasthttp.StatusUnauthorized, err.Error())
	case err != nil:
		r.refuse(fasthttp.StatusForbidden, err.Error())
	}
	return err == nil
}

func (r *Request) refuse(status int, message string) {
	if r.route.Refuse == nil {
		r.Fail(status, message)
	} else {
		r.route.Refuse(r, status, message)
	}
}
