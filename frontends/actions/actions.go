// Package actions owns the cache service of GitHub Actions: REST (v1), Twirp (v2),
// and the signed URLs that speak Azure's blob protocol. An upload's parts are
// objects in the log, and its commit composes them without copying.
package actions

import (
	"net/http"
	"net/url"
	"slices"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/auth"
	"rackcache/frontends/server"
	"rackcache/origin"
)

// maxRequestBytes bounds a body that is no part of an archive.
const maxRequestBytes = 1 << 20

// Options are the settings of a Frontend.
type Options struct {
	Store   *origin.Store
	Intake  *server.Intake
	Metrics *metrics.Set

	// Jobs verifies jobs' tokens. Without it, all jobs share one scope.
	Jobs *Verifier
	// NeedsLogin refuses a client that is neither a verified job nor logged in.
	NeedsLogin bool
	// PublicURL starts the signed URLs, in place of the address that the client reached.
	PublicURL *url.URL
	// Upstream, if set, is sent the calls of other Twirp services.
	Upstream *url.URL
	// DirectDownloads hands out a bucket's own URL for an archive that it has.
	DirectDownloads bool
}

// A Frontend serves the routes.
type Frontend struct {
	options  Options
	signer   signer
	uploads  uploads
	lookups  server.Lookups
	upstream http.RoundTripper
}

// New returns a frontend.
func New(options Options) *Frontend {
	return &Frontend{
		options: options, signer: signer{options.Store.Local().Secret("actions URLs")},
		uploads:  uploads{open: map[uploadKey]*upload{}},
		lookups:  server.NewLookups(options.Metrics, "actions", "entry"),
		upstream: newUpstreamTransport(),
	}
}

// Routes returns the routes to mount. They are open to anyone because each checks
// a job's token, a login or a signature by itself.
func (f *Frontend) Routes() []server.Route {
	route := func(refuse func(*server.Request, error), serve func(*server.Request) error) server.Route {
		return server.Route{
			Frontend: "actions", Rule: server.Anyone, MaxBodyBytes: max(f.options.Store.Local().MaxObjectBytes(), maxRequestBytes),
			Refuse: func(r *server.Request, _ int, message string) { refuse(r, failure{tooLarge, message}) },
			Handle: func(r *server.Request) {
				if err := serve(r); err != nil {
					refuse(r, err)
				}
			},
		}
	}
	upload, download, rest := route(refuseBlob, f.serveUpload), route(refuseBlob, f.serveDownload), route(refuseREST, f.serveREST)
	upload.Prefix, download.Prefix, rest.Purge = uploadPrefix, downloadPrefix, f.purge
	return slices.Concat([]server.Route{upload, download},
		server.Below(restPrefix, rest), server.Below(twirpPrefix, route(refuseTwirp, f.serveTwirp)))
}

// unscoped is the one scope of clients that are not verified jobs.
const unscoped = "_"

// A caller is a client, and the entries that it may reach.
type caller struct {
	cache
	repository string
	// readable has the writable scope first. writable is empty if there is none.
	readable []string
	writable string
}

func (f *Frontend) admit(r *server.Request) (*caller, error) {
	c := &caller{cache: f.cacheOf(r, r.Tenant)}
	switch loggedIn := r.Name != ""; {
	case !loggedIn && f.options.Jobs != nil:
		return c, f.options.Jobs.identify(r.Context(), r.Header("Authorization"), c)
	case !loggedIn && f.options.NeedsLogin:
		return nil, failure{unauthenticated, auth.ErrUnknown.Error()}
	}
	if c.readable = []string{unscoped}; r.Role >= auth.Write {
		c.writable = unscoped
	}
	return c, nil
}
