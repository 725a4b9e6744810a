package actions

// Gitea's runner registers each job's token with its repository, and revokes it when
// the job ends. It names no branch, so a repository's jobs share one scope.

import (
	"net/http"
	"time"

	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

const (
	registerPath, revokePath = "/_internal/register", "/_internal/revoke"
	// giteaPrefix keeps Gitea's repositories apart from others of the same name.
	giteaPrefix = "gitea:"
	// registrationLife ends a token whose runner died before it could revoke it. Gitea
	// stops a job after three hours by default.
	registrationLife   = 24 * time.Hour
	maxRepositoryBytes = 512
)

// registrations are in the log, so that they outlast a restart and take no memory. Each
// is named by the MAC of its token, so a new secret ends them all. Its metadata is the repository.
var registrations = &origin.Space{Namespace: pagecache.NewNamespace("actions-registration")}

func (f *service) registrationOf(token []byte) origin.Key {
	return registrations.Key(f.options.Runners.mac(append([]byte("registration\x00"), token...)))
}

func (f *service) serveRegistration(r *server.Request) error {
	switch {
	case f.options.Runners == nil:
		return failure.NoRoute.Errorf("jobs can be registered only with --actions-secret-file")
	case !f.options.Runners.equals(bearerToken(r)):
		return failure.Unauthenticated.Errorf("the runner's secret is wrong; its cache.external_secret must be what --actions-secret-file holds")
	case !r.HTTP.IsPost():
		r.FailMethod("POST")
		return nil
	}
	var job struct{ Token, Repo string }
	err := readJSON(r, &job)
	switch {
	case err != nil:
		return err
	case job.Token == "":
		return failure.Invalid.Errorf("the job's token is needed")
	case string(r.Path) == revokePath:
		if err = r.Store.Delete(f.registrationOf([]byte(job.Token))); err == nil {
			err = r.Store.Sync() // A power cut must not bring the token back.
		}
	case job.Repo == "" || len(job.Repo) > maxRepositoryBytes:
		return failure.Invalid.Errorf("a repo of 1 to %d bytes is needed", maxRepositoryBytes)
	default:
		err = r.Store.Put(f.registrationOf([]byte(job.Token)), []byte(job.Repo), nil)
	}
	if err == nil {
		// A results_url here would oblige the box to forward artifacts to any address that a runner names.
		server.SendJSON(r, http.StatusOK, struct{}{})
	}
	return err
}

// identifyGiteaJob gives a caller its repository, if its token is registered.
func (c *caller) identifyGiteaJob(token []byte) (registered bool, err error) {
	record, err := c.store.GetLocal(c.registrationOf(token))
	if failure.IsMiss(err) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer record.Close()
	if c.uploads.since(record.Created()) > registrationLife {
		return false, nil
	}
	c.repository, c.readable, c.writable = giteaPrefix+string(record.Meta()), []string{unscoped}, unscoped
	return true, nil
}
