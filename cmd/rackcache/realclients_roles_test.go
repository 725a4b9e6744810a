//go:build clients

package main

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"maps"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
)

// A realClient is a build whose only settings for the cache are the box's own recipes.
//
// Its project has two tasks. The first reads the file "salt", which is new for each
// build, so it always misses and has an upload to make. The second must hit all the same.
type realClient struct {
	*project
	// name is that of the recipes.
	name string
	// script builds from nothing. FLAGS and COMMANDS stand for the recipes of those kinds.
	script string
	// output is that of the second task, and hit is in the log if it came from the box.
	output, hit string
	// before has what a file holds ahead of a recipe's lines, and edits are made to those lines.
	before map[string]string
	edits  []string
	// refusal matches the box's log or the client's, once an upload was refused. Default: a status that says so.
	refusal string
	// evidence is in the metrics once a writer and a reader have built.
	evidence []string
	// tls is how the box's certificate is made. Default: by an authority in SSL_CERT_FILE.
	tls certificateKind
	// readersLogIn is for clients of the Actions routes, which take no anonymous reader.
	readersLogIn bool
	// hashesSettings is for a client whose keys depend on the recipe, so that each box needs a writer.
	hashesSettings bool
	// These must agree with docs/clients.md.
	failsWhileDown, failsWhenRefused, failsWithoutLogin bool
}

type certificateKind int

const (
	signedByAuthority certificateKind = iota
	selfSigned
	noTLS
)

// follow writes the files of some recipes, and returns the script with the others in it.
func (c realClient) follow(recipes []recipe) string {
	var variables, flags, commands string
	for _, r := range recipes {
		switch lines := strings.NewReplacer(c.edits...).Replace(r.Lines); r.Where {
		case "the environment":
			variables = lines
		case "each command's flags":
			flags = lines
		case "a shell":
			commands = lines
		default:
			c.write(r.Where, c.before[r.Where]+lines+"\n")
		}
	}
	return "set -e\n" + variables + "\n" + strings.NewReplacer("FLAGS", flags, "COMMANDS", commands).Replace(c.script)
}

func (c realClient) try(recipes []recipe, token string) (log string, err error) {
	c.write("salt", rand.Text())
	script := c.follow(recipes)
	if token != unset {
		script = "export RACKCACHE_TOKEN=" + token + "\n" + script
	}
	return c.attempt("/bin/sh", "-c", script)
}

func (c realClient) succeeds(b box, audience, token string) (log string) {
	c.t.Helper()
	log, err := c.try(b.recipes(c.name, audience, token), token)
	if err != nil {
		c.t.Fatalf("%v:\n%s", err, log)
	}
	return log
}

// unset is a laptop's token. That of a fork's pull request is empty.
const unset = "unset"

// worksInEveryRole takes a client through the set-ups of docs/security.md.
func (c realClient) worksInEveryRole() {
	t, l, disk := c.t, newLogins(c.t), append(newDisk(c.t, "512MiB"), "--access-log")
	refusal := regexp.MustCompile(cmp.Or(c.refusal, `status=(40[13]|PermissionDenied)`))
	var b box
	var stored outputs
	build := func(role, audience, token string, hits bool) (refused bool) {
		t.Helper()
		recipes, logged := b.recipes(c.name, audience, l.reader), len(b.log.String())
		log, err := c.try(recipes, token)
		b.awaitRequests()
		log += b.log.String()[logged:]
		if err != nil || strings.Contains(log, c.hit) != hits || hits && !maps.Equal(c.outputs(c.output), stored) {
			t.Fatalf("as %s it must succeed, with the writer's output as a hit: %v; got %v and:\n%s", role, hits, err, log)
		}
		return refusal.MatchString(log)
	}

	b = serve(t, append(disk, "--auth-file", l.path, "--anonymous", "read")...)
	if c.failsWhenRefused {
		if log, err := c.try(b.recipes(c.name, "writers", ""), l.reader); err == nil || !refusal.MatchString(log) {
			t.Fatalf("a refusal must fail it; got %v and:\n%s", err, log)
		}
	} else if !build("a writer whose token may only read", "writers", l.reader, false) {
		t.Fatalf("no upload was refused:\n%s", b.log)
	}
	fill := func() {
		t.Helper()
		if build("a writer", "writers", l.writer, false) {
			t.Fatalf("the writer was refused:\n%s", b.log)
		}
		stored = c.outputs(c.output)
	}
	fill()
	if c.readersLogIn {
		build("a reader", "readers", l.reader, true)
	} else {
		build("a reader", "readers", unset, true)
		build("a fork's pull request", "writers", "", true)
	}
	b.Get("/metrics").Is(200, c.evidence...)
	whileUp := b.recipes(c.name, "writers", "")
	b.stop()
	if log, err := c.try(whileUp, l.writer); (err != nil) != c.failsWhileDown || strings.Contains(log, c.hit) {
		t.Fatalf("while the box is down it must fail: %v; got %v and:\n%s", c.failsWhileDown, err, log)
	}

	if b = serve(t, disk...); c.hashesSettings {
		fill()
	}
	build("anyone, on an open box", "readers", unset, true)
	b.stop()

	if b = c.serveTLS(append(disk, "--auth-file", l.path)); c.hashesSettings {
		fill()
	}
	build("a reader who must log in", "readers", l.reader, true)
	if log, err := c.try(b.recipes(c.name, "writers", l.reader), ""); (err != nil) != c.failsWithoutLogin || strings.Contains(log, c.hit) {
		t.Fatalf("as a fork's pull request that may not read, it must fail: %v; got %v and:\n%s", c.failsWithoutLogin, err, log)
	}
}

// awaitRequests returns once the log has all requests that were answered before.
func (b box) awaitRequests() {
	marker := "/" + rand.Text()
	_ = command(nil, "status", "--insecure", "--url", b.URL+marker).Run() // It gets 404.
	b.awaitLog(marker)
}

func (c realClient) serveTLS(arguments []string) box {
	switch c.tls {
	case noTLS:
		return serve(c.t, arguments...)
	case selfSigned:
		arguments = append(arguments, "--tls-self")
	case signedByAuthority:
		authority, served := writeChain(c.t)
		arguments = append(arguments, "--tls-cert", served, "--tls-key", served)
		c.variables = append(c.variables, "SSL_CERT_FILE="+authority, "NIX_SSL_CERT_FILE="+authority, "NODE_EXTRA_CA_CERTS="+authority)
	}
	b := serve(c.t, arguments...)
	b.URL = "https://" + b.Address
	return b
}

// writeChain makes an authority, and a file with a certificate from it and the key.
// Clients in Rust refuse a certificate that is its own authority.
func writeChain(t *testing.T) (authorityPath, servedPath string) {
	authorityKey, authorityKeyError := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	key, keyError := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testbed.Must(t, errors.Join(authorityKeyError, keyError))
	from, until := time.Now().Add(-time.Hour), time.Now().Add(time.Hour)
	authority := &x509.Certificate{Subject: pkix.Name{CommonName: "authority"}, NotBefore: from, NotAfter: until, IsCA: true, BasicConstraintsValid: true}
	served := &x509.Certificate{Subject: pkix.Name{CommonName: "box"}, NotBefore: from, NotAfter: until, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	encoded := func(kind string) func([]byte, error) []byte {
		return func(der []byte, err error) []byte {
			testbed.Must(t, err)
			return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
		}
	}
	authorityPath, servedPath = filepath.Join(t.TempDir(), "authority.pem"), filepath.Join(t.TempDir(), "served.pem")
	testbed.Must(t, os.WriteFile(authorityPath, encoded("CERTIFICATE")(x509.CreateCertificate(rand.Reader, authority, authority, authorityKey.Public(), authorityKey)), 0o600))
	testbed.Must(t, os.WriteFile(servedPath, slices.Concat(
		encoded("CERTIFICATE")(x509.CreateCertificate(rand.Reader, served, authority, key.Public(), authorityKey)),
		encoded("PRIVATE KEY")(x509.MarshalPKCS8PrivateKey(key))), 0o600))
	return authorityPath, servedPath
}
