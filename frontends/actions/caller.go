package actions

import (
	"bytes"
	"cmp"
	"strings"

	"github.com/golang-jwt/jwt/v5"

	"rackcache/frontends/auth"
	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
)

// unscoped is the one scope of clients for which no branch is known.
const unscoped = "_"

// Clients show the reason for a refusal only if it starts with one of these.
const readDenied, writeDenied = "cache read denied: ", "cache write denied: "

// A caller is a client, and the entries that it may reach.
type caller struct {
	cache
	repository string
	// readable has the writable scope first. writable is empty if there is none.
	readable []string
	writable string
	// barred, if set, is why a job that is known has no scopes.
	barred string
	// job names the repository of a job that is verified, as an operator knows it.
	job string
}

func bearerToken(r *server.Request) []byte {
	_, token, _ := bytes.Cut(r.Header("Authorization"), []byte(" "))
	return bytes.TrimSpace(token)
}

// admit finds out who a client is. What it may do is for mayRead and mayWrite to say.
func (f *service) admit(r *server.Request) (*caller, error) {
	c, err := f.identify(r)
	if err != nil {
		return c, err
	}
	run := cmp.Or(runOf(bearerToken(r)), string(r.Header("Forgejo-Cache-RunNumber")))
	if isFromForgejo(r) {
		run = string(r.Header("Forgejo-Cache-Repo")) + "#" + run // Each repository counts its own runs.
	}
	if r.Trace.Build = []byte(run); c.job != "" {
		r.SetWriter(jobPrefix+activity.Name(c.job), activity.Name(strings.TrimSpace(strings.TrimPrefix(c.writable, unscoped)+" "+run)))
	}
	return c, nil
}

// jobPrefix starts the writer's name of a verified job. No login can have such a name.
const jobPrefix = "job:"

// runOf returns the run and the job that a token names, or "". It need not be verified, as
// that only groups requests.
func runOf(token []byte) string {
	var claims struct {
		jwt.RegisteredClaims
		Scopes string `json:"scp"`
	}
	if _, _, err := jwt.NewParser().ParseUnverified(string(token), &claims); err != nil {
		return ""
	}
	for scope := range strings.FieldsSeq(claims.Scopes) {
		if run, found := strings.CutPrefix(scope, "Actions.Results:"); found {
			return run
		}
	}
	return ""
}

func (f *service) identify(r *server.Request) (*caller, error) {
	c, loggedIn := &caller{cache: f.cacheOf(r)}, r.Name != ""
	if f.options.Runners != nil {
		if isFromForgejo(r) {
			return c, c.identifyForgejoJob(r)
		}
		if registered, err := c.identifyGiteaJob(bearerToken(r)); registered || err != nil {
			return c, err
		}
	}
	switch {
	case loggedIn:
	case f.options.Jobs != nil:
		return c, f.options.Jobs.identify(r.Context(), bearerToken(r), c)
	case f.options.Runners != nil:
		return nil, failure.Unauthenticated.Errorf("no runner has registered this job's token or signed its request, and it is no login")
	case f.options.NeedsLogin || r.HasLogins():
		return nil, failure.Unauthenticated.Errorf("%v", r.May(auth.Admin)) // That says so of a token that has expired.
	}
	if c.readable = []string{unscoped}; r.Role >= auth.Write {
		c.writable = unscoped
	}
	return c, nil
}

// asDenial gives a refusal of admit one of the prefixes above.
func asDenial(prefix string, err error) error {
	if failure.ClassOf(err) != failure.Unauthenticated {
		return err
	}
	return failure.Unauthenticated.Errorf("%s%v", prefix, err)
}

func (c *caller) mayRead() error {
	if len(c.readable) == 0 {
		return failure.Denied.Errorf("%s", readDenied+cmp.Or(c.barred, "the token has no scope to read"))
	}
	return nil
}

func (c *caller) mayWrite() error {
	if c.writable == "" {
		return failure.Denied.Errorf("%s", writeDenied+cmp.Or(c.barred, "this client may only read"))
	}
	return nil
}
