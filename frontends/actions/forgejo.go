package actions

// Forgejo's jobs call a proxy in their runner, which adds signed headers that name the job.

import (
	"bytes"
	"crypto/hmac"
	"encoding/hex"
	"strconv"
	"time"

	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
)

// forgejoPrefix keeps Forgejo's repositories apart from others of the same name.
const forgejoPrefix = "forgejo:"

func isFromForgejo(r *server.Request) bool {
	return r.Header("Forgejo-Cache-Repo") != nil || r.Header("Forgejo-Cache-MAC") != nil
}

// identifyForgejoJob gives a caller its repository and scopes. A pull request has an
// isolation key, and writes only under that. Other jobs share the repository's one scope.
func (c *caller) identifyForgejoJob(r *server.Request) error {
	repository, run := r.Header("Forgejo-Cache-Repo"), r.Header("Forgejo-Cache-RunNumber")
	timestamp, isolationKey := r.Header("Forgejo-Cache-Timestamp"), r.Header("Forgejo-Cache-WriteIsolationKey")

	// Only the last field may hold the separator. Otherwise one signature would fit two jobs.
	const separator = ">"
	seconds, timeError := strconv.ParseInt(string(timestamp), 10, 64)
	wellFormed := timeError == nil && len(repository) > 0 && !bytes.ContainsAny(repository, separator) && !bytes.ContainsAny(run, separator)
	signature, hexError := hex.DecodeString(string(r.Header("Forgejo-Cache-MAC")))
	signed := bytes.Join([][]byte{repository, run, timestamp, isolationKey}, []byte(separator))
	if !wellFormed || hexError != nil || !hmac.Equal(signature, c.options.Runners.mac(signed)) {
		return failure.Unauthenticated.Errorf("the runner's signature is wrong; its cache.secret must be what --actions-secret-file holds")
	}
	// The time is that of the job's start, so an old one is in order.
	if seconds > time.Now().Add(clockLeeway).Unix() {
		return failure.Unauthenticated.Errorf("the runner's signature is dated in the future; check the clocks of the runner and the cache")
	}

	c.repository, c.readable = forgejoPrefix+string(repository), []string{unscoped}
	if len(isolationKey) > 0 {
		c.readable = []string{string(isolationKey), unscoped}
	}
	c.writable, c.job = c.readable[0], c.repository
	return nil
}
