package actions

// Gitea's runner registers each job's token with its repository, and revokes it when
// the job ends. It names no branch, so a repository's jobs share one scope.

import (
	"net/http"
	"sync"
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
	// maxRunningJobs bounds runningJobs at about 3 MiB.
	maxRunningJobs = 4096
)

// registrations are in the log, so that they outlast a restart. Each
// is named by the MAC of its token, so a new secret ends them all. Its metadata is the repository.
var registrations = &origin.Space{Namespace: pagecache.NewNamespace("actions-registration")}

type registration struct {
	repository string
	created    time.Time
}

// runningJobs has the newest registrations a second time. A job leaves its own unread between
// its restore and its save, and a busy store may evict it in that time.
type runningJobs struct {
	mu   sync.Mutex              // guards jobs
	jobs map[string]registration // by the name of their key
}

func (j *runningJobs) add(key origin.Key, repository string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.jobs[string(key.Name)] = registration{repository, time.Now()}
	if len(j.jobs) > maxRunningJobs {
		oldest := string(key.Name)
		for other, job := range j.jobs {
			if job.created.Before(j.jobs[oldest].created) {
				oldest = other
			}
		}
		delete(j.jobs, oldest)
	}
}

func (j *runningJobs) remove(key origin.Key) {
	j.mu.Lock()
	defer j.mu.Unlock()
	delete(j.jobs, string(key.Name))
}

func (j *runningJobs) find(key origin.Key) (registration, bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	job, found := j.jobs[string(key.Name)]
	return job, found
}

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
	key := f.registrationOf([]byte(job.Token))
	switch {
	case err != nil:
		return err
	case job.Token == "":
		return failure.Invalid.Errorf("the job's token is needed")
	case string(r.Path) == revokePath:
		f.running.remove(key)
		if err = r.Store.Delete(key); err == nil {
			err = r.Store.Sync() // A power cut must not bring the token back.
		}
	case job.Repo == "" || len(job.Repo) > maxRepositoryBytes:
		return failure.Invalid.Errorf("a repo of 1 to %d bytes is needed", maxRepositoryBytes)
	default:
		if err = r.Store.Put(key, []byte(job.Repo), nil); err == nil {
			f.running.add(key, job.Repo)
		}
	}
	if err == nil {
		// A results_url here would oblige the box to forward artifacts to any address that a runner names.
		server.SendJSON(r, http.StatusOK, struct{}{})
	}
	return err
}

// identifyGiteaJob gives a caller its repository, if its token is registered.
func (c *caller) identifyGiteaJob(token []byte) (registered bool, err error) {
	key := c.registrationOf(token)
	job, running := c.running.find(key)
	if !running {
		record, err := c.store.GetLocal(key)
		if failure.IsMiss(err) {
			return false, nil
		} else if err != nil {
			return false, err
		}
		defer record.Close()
		job = registration{string(record.Meta()), record.Created()}
	}
	if c.uploads.since(job.created) > registrationLife {
		return false, nil
	}
	c.repository, c.readable, c.writable = giteaPrefix+job.repository, []string{unscoped}, unscoped
	c.job = c.repository
	return true, nil
}
