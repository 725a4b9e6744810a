package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
)

// A trial is one protocol on a box that needs logins.
type trial struct {
	box
	logins
	protocol
	t    *testing.T
	seed int
}

func (c *trial) fresh(size int) []byte {
	c.seed++
	return testbed.Content(c.seed, size)
}

func (c *trial) refuses(err, want error) {
	c.t.Helper()
	if !errors.Is(err, want) {
		c.t.Fatalf("got %v, want: %v", err, want)
	}
}

func (c *trial) has(token string, content []byte) {
	c.t.Helper()
	if got, err := c.get(c.link().as(token), content); err != nil || !bytes.Equal(got, content) {
		c.t.Fatalf("%d bytes read as %d: %v", len(content), len(got), err)
	}
}

func (c *trial) lacks(token string, content []byte) {
	c.t.Helper()
	c.refuses(failure(c.get(c.link().as(token), content)), errMiss)
}

func (c *trial) keepsTenantsApart() {
	theirs, shared := c.fresh(100_000), c.fresh(100)
	testbed.Must(c.t, errors.Join(c.put(c.link().as(c.confined), theirs), c.put(c.link().as(c.writer), shared)))
	c.has(c.confined, theirs)
	c.lacks(c.admin, theirs)
	c.lacks(c.confined, shared)
	testbed.Must(c.t, c.put(c.link().as(c.writer), theirs))
	c.has(c.writer, theirs)
}

func (c *trial) followsRoles() {
	content := c.fresh(100_000)
	c.refuses(c.put(c.link(), content), errUnknown)
	c.refuses(c.put(c.link().as("wrong"), content), errUnknown)
	c.refuses(c.put(c.link().as(c.reader), content), errDenied)
	c.lacks(c.reader, content)
	testbed.Must(c.t, c.put(c.link().as(c.writer), content))
	c.has(c.reader, content)
	c.refuses(failure(c.get(c.link(), content)), errUnknown)
}

// midway returns a client whose upload of 2 MiB pauses once the box is reading it.
func (c *trial) midway(pause func() bool) link {
	return c.linkVia(c.relay(lane{pauseAfter: 1500_000, pause: pause}, lane{}))
}

func (c *trial) dropsACutOffBody() {
	content := c.fresh(2 * testbed.MiB)
	if c.put(c.midway(func() bool { return false }).as(c.writer), content) == nil {
		c.t.Fatal("it was acknowledged")
	}
	c.lacks(c.writer, content)
}

func (c *trial) refusesARevokedUpload() {
	content, paused, resume := c.fresh(2*testbed.MiB), make(chan struct{}), make(chan bool)
	token := strings.TrimSpace(succeeds(c.t, "token", "add", "brief", "--role=write", "--auth-file", c.path))
	c.reload()
	l, outcome := c.midway(func() bool { close(paused); return <-resume }).as(token), make(chan error)
	go func() { outcome <- c.put(l, content) }()
	<-paused
	succeeds(c.t, "token", "revoke", "brief", "--auth-file", c.path)
	c.reload()
	resume <- true
	c.refuses(<-outcome, errUnknown)
	c.lacks(c.writer, content)
}

func (c *trial) refusesTooMuch() {
	content := c.fresh(33 * testbed.MiB)
	want := errInvalid
	if c.name == "Nx" { // Its client fails the build at any other refusal.
		want = errDenied
	}
	c.refuses(c.put(c.link().as(c.writer), content), want)
}

func (c *trial) isOnTheStatusPage() {
	count := func() (hits, misses int) {
		var status struct{ Protocols []struct{ Hits, Misses int } }
		testbed.Must(c.t, json.Unmarshal(c.Get("/status", bearer(c.reader)).Is(200).Body, &status))
		for _, row := range status.Protocols {
			hits, misses = hits+row.Hits, misses+row.Misses
		}
		return hits, misses
	}
	content := c.fresh(100)
	hitsBefore, missesBefore := count()
	c.lacks(c.writer, content)
	testbed.Must(c.t, c.put(c.link().as(c.writer), content))
	c.has(c.writer, content)
	if hits, misses := count(); hits != hitsBefore+1 || misses != missesBefore+1 {
		c.t.Fatalf("%d hits and %d misses were counted", hits-hitsBefore, misses-missesBefore)
	}
}

func TestEveryProtocolKeepsTheSameRules(t *testing.T) {
	c := &trial{logins: newLogins(t)}
	c.box = serve(t, append(newDisk(t, "64MiB"), "--auth-file", c.path)...)
	for _, c.protocol = range everyProtocol {
		for rule, check := range map[string]func(){
			"tenants": c.keepsTenantsApart, "roles": c.followsRoles, "cut off": c.dropsACutOffBody,
			"revoked": c.refusesARevokedUpload, "too large": c.refusesTooMuch, "counted": c.isOnTheStatusPage,
		} {
			t.Run(c.name+"/"+rule, func(t *testing.T) {
				c.t = t
				check()
			})
		}
	}
}

func TestEveryMetricIsDescribed(t *testing.T) {
	b, family := serve(t), "none"
	b.servesEveryProtocol(b.link(), 0)
	for line := range strings.Lines(string(b.Get("/metrics").Is(200).Body)) {
		if name, described := strings.CutPrefix(line, "# TYPE "); described {
			family = strings.Fields(name)[0]
		} else if line[0] != '#' && !strings.HasPrefix(line, family) {
			t.Errorf("no frontend describes %s", line)
		}
	}
}

// Many clients send all of a body before they look for the answer.
func TestALongRefusedBodyGetsItsStatus(t *testing.T) {
	l := newLogins(t)
	b := serve(t, append(newDisk(t, "256MiB"), "--auth-file", l.path)...)
	b.Put("/v1/cache/taken", nil, bearer(l.writer)).Is(200)
	for _, c := range []struct {
		path, token string
		mib, status int
	}{{"/kv/k", l.reader, 100, 403}, {"/v1/cache/taken", l.writer, 100, 409}, {"/kv/k", l.writer, 200, 413}} {
		conn := b.Dial()
		fmt.Fprintf(conn, "PUT %s HTTP/1.1\r\nHost: h\r\n%s\r\nContent-Length: %d\r\n\r\n", c.path, bearer(c.token), c.mib*testbed.MiB)
		_, err := io.CopyN(conn, testbed.Stream(1), int64(c.mib*testbed.MiB))
		testbed.Must(t, err)
		reply, err := http.ReadResponse(bufio.NewReader(conn), nil)
		testbed.Must(t, err)
		if testbed.Must(t, errors.Join(reply.Body.Close(), conn.Close())); reply.StatusCode != c.status {
			t.Errorf("%s: got %s, want %d", c.path, reply.Status, c.status)
		}
	}
}

func TestAPartOfAValueIsNotStoredAsTheValue(t *testing.T) {
	b, rest := serve(t), []byte("6789")
	for _, path := range []string{"/kv/k", "/v8/artifacts/h", "/v1/cache/h", someAction, cas(rest)} {
		b.Put(path, rest, "Content-Range: bytes 6-9/10").Is(400, "Content-Range")
		b.Get(path).Is(404)
	}
	b.Put("/kv/k", rest, "Content-Range: bytes 0-3/4").Is(201)
}

func TestARefusalBeforeTheBodyIsLoggedAndCounted(t *testing.T) {
	l := newLogins(t)
	b := serve(t, "--auth-file", l.path, "--access-log")
	reply := b.Raw("PUT /kv/k HTTP/1.1\r\nHost: h\r\n" + bearer(l.reader) + "\r\nExpect: 100-continue\r\nContent-Length: 10\r\n\r\n")
	says(t, reply, "HTTP/1.1 403", "may not")
	b.awaitLog("login=laptop method=PUT path=/kv/k status=403")
	b.Get("/metrics", bearer(l.reader)).Is(200, `rackcache_http_requests_total{frontend="keyvalue",method="PUT",code="403"} 1`)
}

func TestAReaderCausesNoEviction(t *testing.T) {
	l := newLogins(t)
	b := serve(t, append(newDisk(t, "64MiB"), "--auth-file", l.path, "--anonymous", "read")...)
	b.Put("/kv/k", []byte("v"), bearer(l.writer)).Is(201)
	uploaded, padding := b.metric("rackcache_store_uploaded_bytes_total"), strings.Repeat(" ", 330*testbed.KiB)
	for range 400 {
		b.Stream("POST", "/v8/artifacts", io.MultiReader(strings.NewReader(`{"hashes":["h"]}`+padding))).Is(200)
	}
	b.Stream("POST", twirp+"GetCacheEntryDownloadURL", io.MultiReader(strings.NewReader(`{"key":"k","version":"v"}`+padding)), bearer(l.reader)).Is(200)
	if more := b.metric("rackcache_store_uploaded_bytes_total") - uploaded; more != 0 {
		t.Errorf("%d bytes went into the log", more)
	}
	b.Get("/kv/k").Is(200)
}
