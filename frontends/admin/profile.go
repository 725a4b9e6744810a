package admin

import (
	"bytes"
	"runtime"
	"runtime/pprof"
	"time"

	"github.com/valyala/fasthttp"

	"rackcache/frontends/server"
)

const (
	profilePrefix     = "/debug/pprof/"
	maxProfileSeconds = 120
)

// serveProfile answers go tool pprof. Unlike net/http/pprof it does not show the
// command line, and it turns the mutex profile on only while that is taken.
func serveProfile(r *server.Request) {
	if r.Tenant != "" {
		r.Fail(fasthttp.StatusForbidden, "a login that is confined to a namespace cannot profile the box")
		return
	}
	query, name := r.HTTP.QueryArgs(), string(r.After(profilePrefix))
	observe := func() {
		seconds, err := query.GetUint("seconds")
		if err != nil {
			seconds = 10
		}
		select {
		case <-time.After(time.Duration(min(seconds, maxProfileSeconds)) * time.Second):
		case <-r.Context().Done():
		}
	}
	var out bytes.Buffer
	var err error
	switch profile := pprof.Lookup(name); {
	case name == "profile":
		if err = pprof.StartCPUProfile(&out); err == nil {
			observe()
			pprof.StopCPUProfile()
		}
	case profile == nil:
		r.Fail(fasthttp.StatusNotFound, "the profiles are profile, heap, allocs, goroutine and mutex")
		return
	default:
		if name == "mutex" {
			runtime.SetMutexProfileFraction(1)
			observe()
			runtime.SetMutexProfileFraction(0)
		}
		err = profile.WriteTo(&out, query.GetUintOrZero("debug"))
	}
	if err != nil {
		r.FailWith(err)
		return
	}
	r.SendBytes(server.Octets, out.Bytes())
}
