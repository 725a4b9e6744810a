// Package actions owns the cache service of GitHub Actions: REST (v1), Twirp (v2),
// and the signed URLs that speak Azure's blob protocol. An upload's parts are
// objects in the log, and its commit composes them without copying.
package actions

import (
	"net/http"
	"net/url"
	"slices"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
)

// maxRequestBytes bounds a body that is no part of an archive.
const maxRequestBytes = 1 << 20

// Settings are those of the service.
type Settings struct {
	// Jobs verifies the tokens of GitHub's jobs, and Runners what Gitea's and Forgejo's
	// runners say of theirs. Without either, all jobs share one scope.
	Jobs    *Verifier
	Runners *RunnerSecret
	// NeedsLogin refuses a client that is neither a verified job nor logged in, as a
	// server with an auth file always does.
	NeedsLogin bool
	// PublicURL starts the signed URLs, in place of the address that the client reached.
	PublicURL *url.URL
	// Upstream, if set, is sent the calls of other Twirp services.
	Upstream *url.URL
	// DirectDownloads hands out a bucket's own URL for an archive that it has.
	DirectDownloads bool
}

type service struct {
	options  Settings
	uploads  uploads
	running  runningJobs
	lookups  server.Lookups
	upstream http.RoundTripper
}

// Routes returns the routes to mount. They are open to anyone because each checks
// a job's token, a login or a signature by itself.
func Routes(set *metrics.Set, settings Settings) []server.Route {
	return newService(set, settings).routes()
}

func newService(set *metrics.Set, settings Settings) *service {
	return &service{
		options: settings, uploads: uploads{open: map[uploadKey]*upload{}}, running: runningJobs{jobs: map[string]registration{}},
		lookups: server.NewLookups(set, "actions", "entry"), upstream: newUpstreamTransport(),
	}
}

func (f *service) routes() []server.Route {
	route := func(refuse func(*server.Request, *failure.Class, string), serve func(*server.Request) error) server.Route {
		return server.Route{
			Frontend: "actions", Rule: server.Anyone, MaxBodyBytes: server.AnyObject,
			Refuse: func(r *server.Request, status int, message string) { refuse(r, failure.WithStatus(status), message) },
			Handle: func(r *server.Request) {
				if err := serve(r); err != nil {
					refuse(r, failure.ClassOf(err), err.Error())
				}
			},
		}
	}
	upload, download, rest := route(refuseBlob, f.serveUpload), route(refuseBlob, f.serveDownload), route(refuseREST, f.serveREST)
	upload.Prefix, download.Prefix, rest.Purge = uploadPrefix, downloadPrefix, f.purge
	rest.Inspect = f.inspect
	register := route(refuseREST, f.serveRegistration)
	revoke := register
	register.Path, revoke.Path = registerPath, revokePath
	return slices.Concat([]server.Route{upload, download, register, revoke},
		server.Below(restPrefix, rest), server.Below(twirpPrefix, route(refuseTwirp, f.serveTwirp)))
}

// apiStatus is the status of the REST and Twirp services, whose clients know an
// archive that is too large by 400.
func apiStatus(class *failure.Class) int {
	if class == failure.TooLarge {
		return http.StatusBadRequest
	}
	return class.HTTP
}
