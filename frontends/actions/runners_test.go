package actions

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
)

const secret = "shared secret"

func newRunnersBox(t *testing.T, needsLogin bool) job {
	path := filepath.Join(t.TempDir(), "secret")
	testbed.Must(t, os.WriteFile(path, []byte(secret+"\r\n"), 0o600))
	runners, err := LoadRunnerSecret(path)
	testbed.Must(t, err)
	return newJob(t, Settings{Runners: runners, NeedsLogin: needsLogin})
}

func (j job) control(path, secret, token, repository string) servertest.Reply {
	j.T.Helper()
	return j.Do("POST", path, fmt.Appendf(nil, `{"token":%q,"repo":%q,"insecure_tls":false}`, token, repository), "Authorization: Bearer "+secret)
}

func (j job) registered(token, repository string) job {
	j.T.Helper()
	j.control(registerPath, secret, token, repository).Is(200)
	j.token = token
	return j
}

func TestGiteaRegistersAndRevokes(t *testing.T) {
	for _, needsLogin := range []bool{false, true} {
		j := newRunnersBox(t, needsLogin)
		first := j.registered("first", "owner/a")
		first.save("k")
		route := first.reserve("open")
		j.registered("second", "owner/a").finds("k", "k")
		other := j.registered("other", "owner/b")
		other.finds("", "k")
		other.patch(route, 0, []byte("x")).Is(403)

		for _, wrong := range []string{"", "wrong", secret + "x", "first"} {
			j.control(registerPath, wrong, "intruder", "owner/a").Is(401)
			j.control(revokePath, wrong, "second", "").Is(401)
		}
		j.control(registerPath, secret, "", "owner/a").Is(400)
		j.control(registerPath, secret, "intruder", "").Is(400)
		j.Get(registerPath, "Authorization: Bearer "+secret).Is(405)
		j.control(revokePath, secret, "first", "").Is(200)
		j.control(revokePath, secret, "first", "").Is(200)

		j = j.restarted()
		for _, j.token = range []string{"", "first", "intruder", secret} {
			j.lookup("k").Is(401)
			j.patch(route, 0, []byte("x")).Is(401)
		}
		j.token = "second"
		j.finds("k", "k")
	}
	newJob(t, Settings{}).control(registerPath, "", "first", "owner/a").Is(404, "--actions-secret-file")
}

func TestARegistrationOutlastsEviction(t *testing.T) {
	j := newRunnersBox(t, true).registered("long job", "owner/a")
	j.Churn(3 * capacity)
	j.save("k")
	j.control(revokePath, secret, "long job", "").Is(200)
	j.lookup("k").Is(401)
}

func TestTheOldestRunningJobIsLeftToTheStore(t *testing.T) {
	j := newRunnersBox(t, true).registered("oldest", "owner/a")
	running := &j.frontend.running
	for i := range maxRunningJobs {
		running.add(j.frontend.registrationOf([]byte(strconv.Itoa(i))), "owner/b")
	}
	if _, found := running.find(j.frontend.registrationOf([]byte("oldest"))); found || len(running.jobs) != maxRunningJobs {
		t.Fatalf("%d jobs are in memory; the oldest is one of them: %v", len(running.jobs), found)
	}
	j.save("k")
}

func TestARegistrationEnds(t *testing.T) {
	j := newRunnersBox(t, false).registered("job", "owner/a")
	j.frontend.uploads.skew = registrationLife
	j.lookup("k").Is(401)
	j.frontend.uploads.skew = 0

	runners := j.frontend.options.Runners
	for _, malformed := range []string{" \n", "two\nlines"} {
		testbed.Must(t, os.WriteFile(runners.path, []byte(malformed), 0o600))
		if runners.Reload() == nil {
			t.Fatalf("%q was taken", malformed)
		}
		j.lookup("k").Is(204)
	}
	testbed.Must(t, os.WriteFile(runners.path, []byte("new"), 0o600))
	testbed.Must(t, runners.Reload())
	j.lookup("k").Is(401)
}

func (j job) signed(secret, repository, run string, at time.Time, isolationKey string) job {
	mac, timestamp := hmac.New(sha256.New, []byte(secret)), strconv.FormatInt(at.Unix(), 10)
	fmt.Fprintf(mac, "%s>%s>%s>%s", repository, run, timestamp, isolationKey)
	j.token, j.headers = "the job's own", []string{
		"Forgejo-Cache-Repo: " + repository, "Forgejo-Cache-RunNumber: " + run, "Forgejo-Cache-Timestamp: " + timestamp,
		"Forgejo-Cache-WriteIsolationKey: " + isolationKey, fmt.Sprintf("Forgejo-Cache-MAC: %x", mac.Sum(nil)),
	}
	return j
}

func TestForgejoKeepsPullRequestsAndRepositoriesApart(t *testing.T) {
	j, began := newRunnersBox(t, true), time.Now().Add(-time.Hour)
	main, pull := j.signed(secret, "owner/a", "1", began, ""), j.signed(secret, "owner/a", "2", began, "refs/pull/7/head")
	main.save("k-main")
	pull.finds("k-main", "k-")
	pull.save("k-pull")
	pull.finds("k-pull", "k-")
	main.finds("k-main", "k-pull", "k-")
	pull.patch(main.reserve("open"), 0, []byte("x")).Is(403)
	j.signed(secret, "owner/a", "3", began, "refs/pull/8/head").finds("k-main", "k-pull", "k-")
	j.signed(secret, "owner/b", "1", began, "").finds("", "k-")
	j.registered("gitea's", "owner/a").finds("", "k-")
}

// The signature is the one in the tests of Forgejo's runner.
func TestForgejosOwnSignatureIsAccepted(t *testing.T) {
	j := newRunnersBox(t, true)
	runners := j.frontend.options.Runners
	testbed.Must(t, os.WriteFile(runners.path, []byte("secret"), 0o600))
	testbed.Must(t, runners.Reload())
	j.headers = []string{
		"Forgejo-Cache-Repo: testuser/repo", "Forgejo-Cache-RunNumber: 1", "Forgejo-Cache-Timestamp: 0",
		"Forgejo-Cache-MAC: bc2e9167f9e310baebcead390937264e4c0b21d2fdd49f5b9470d54406099360",
	}
	j.lookup("k").Is(204)
}

func TestAWrongSignatureIsRefused(t *testing.T) {
	j, now := newRunnersBox(t, false), time.Now()
	j.signed("wrong", "owner/a", "1", now, "").lookup("k").Is(401, "cache.secret")
	j.signed(secret, "owner/a", "1", now.Add(time.Hour), "").lookup("k").Is(401, "future")
	j.signed(secret, "owner/a>1", "2", now, "").lookup("k").Is(401)
	j.signed(secret, "", "1", now, "").lookup("k").Is(401)
	sound := j.signed(secret, "owner/a", "1", now, "refs/pull/7/head")
	sound.lookup("k").Is(204)
	for i, header := range sound.headers {
		j.headers = slices.Delete(slices.Clone(sound.headers), i, i+1)
		j.tryReserve("k").Is(401)
		j.headers = append(j.headers, header+"00")
		j.tryReserve("k").Is(401)
	}
}
