// Package auth owns who a client is and what it may do: roles, the auth file, and
// the check of credentials. Each protocol words its own refusals.
package auth

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/crypto/bcrypt"

	"rackcache/frontends/internal/credential"
)

// A Role may do all that the ones before it may.
type Role int

// The roles.
const (
	None Role = iota
	Read
	Write
	Admin
)

var roleNames = []string{"none", "read", "write", "admin"}

func (r Role) String() string { return roleNames[r] }

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Role) UnmarshalText(text []byte) error {
	i := slices.Index(roleNames, string(text))
	if i < 0 {
		return fmt.Errorf("a role is none, read, write or admin, not %.20q", text)
	}
	*r = Role(i)
	return nil
}

var (
	// ErrUnknown reports a client that has to log in, or has tried and failed.
	ErrUnknown = errors.New("a valid token or password is needed")
	// ErrDenied reports a client whose role is too low.
	ErrDenied = errors.New("this login may not do that")
)

// An Identity is a client.
type Identity struct {
	// Name is empty for a client that has not logged in.
	Name string
	Role Role
	// Tenant is the namespace that the client is confined to, or empty.
	Tenant string
}

// May returns nil, ErrUnknown or ErrDenied.
func (id Identity) May(needed Role) error {
	switch {
	case id.Role >= needed:
		return nil
	case id.Name == "":
		return ErrUnknown
	}
	return fmt.Errorf("%w: it has the role %v, and %v is needed", ErrDenied, id.Role, needed)
}

// A Gate checks credentials. It is safe for concurrent use.
type Gate struct {
	policy atomic.Pointer[policy]
	// hashing lets wrong passwords take one core at most.
	hashing chan struct{}
}

// A policy is what was in force between two reloads. It is never changed.
type policy struct {
	anonymous Role
	path      string
	file      contents
	tokens    map[digest]*Entry
	passwords map[string]*password
}

type digest = [sha256.Size]byte

// A password remembers its latest right and wrong guess, to spare each request bcrypt.
type password struct {
	*Entry
	right, wrong atomic.Pointer[digest]
}

// NewGate reads an auth file. If path is empty, credentials are ignored.
func NewGate(path string, anonymous Role) (*Gate, error) {
	g := &Gate{hashing: make(chan struct{}, 1)}
	g.policy.Store(&policy{path: path, anonymous: anonymous})
	return g, g.Reload()
}

// HasFile reports whether anyone can log in.
func (g *Gate) HasFile() bool { return g.policy.Load().path != "" }

// MayWrite reports whether a login of that name can write at present, in a namespace that the caller sees.
func (g *Gate) MayWrite(name string, sees func(tenant string) bool) bool {
	return slices.ContainsFunc(g.policy.Load().file.logins, func(e Entry) bool {
		return e.Name == name && e.Role >= Write && !e.expired() && sees(e.Tenant)
	})
}

// Anonymous returns the role of a client that has not logged in.
func (g *Gate) Anonymous() Role { return g.policy.Load().anonymous }

// Reload reads the file again. On an error the old logins stay.
func (g *Gate) Reload() error {
	now := g.policy.Load()
	return g.Load(now.path, now.anonymous)
}

// Load is Reload with other settings. On an error, anonymous clients can still lose
// rights, but gain none. Loads must not overlap.
func (g *Gate) Load(path string, anonymous Role) (err error) {
	var file contents
	if path != "" {
		file, err = read(path)
	}
	if err != nil {
		kept := *g.policy.Load()
		kept.anonymous = min(kept.anonymous, anonymous)
		g.policy.Store(&kept)
		return err
	}
	g.policy.Store(newPolicy(path, anonymous, file))
	return nil
}

func newPolicy(path string, anonymous Role, file contents) *policy {
	p := &policy{anonymous, path, file, map[digest]*Entry{}, map[string]*password{}}
	for _, e := range file.logins {
		if e.IsToken() {
			p.tokens[e.token] = &e
		} else {
			p.passwords[e.Name] = &password{Entry: &e}
		}
	}
	return p
}

// successor returns the login that has the same name and secret here, or nil.
func (p *policy) successor(old *Entry) *Entry {
	if found := p.tokens[old.token]; old.IsToken() && found != nil && found.Name == old.Name {
		return found
	}
	if found := p.passwords[old.Name]; found != nil && bytes.Equal(found.bcrypt, old.bcrypt) {
		return found.Entry
	}
	return nil
}

// Identify is Admit for a caller that needs only the client, and only now.
func (g *Gate) Identify(authorizations [][]byte) Identity {
	return g.Admit(context.Background(), authorizations).Identity
}

// A Grant is a client, as the auth file had it when its request began.
type Grant struct {
	Identity
	gate   *Gate
	policy *policy
	// login is nil for an anonymous client. It is set without a name for an expired token.
	login *Entry
}

// Admit returns the client that sent these values of Authorization. Of several the
// highest role counts, as Buck sends two. Wrong ones alone give no role at all, so
// that a revoked token is noticed. Blank ones are as good as none.
func (g *Gate) Admit(ctx context.Context, authorizations [][]byte) Grant {
	best := Grant{gate: g, policy: g.policy.Load()}
	if best.policy.path == "" || !slices.ContainsFunc(authorizations, hasSecret) {
		best.Role = best.policy.anonymous
		return best
	}
	const mostHeaders = 4
	for _, authorization := range authorizations[:min(len(authorizations), mostHeaders)] {
		switch e := g.check(ctx, best.policy, authorization); {
		case e == nil:
		case e.expired():
			best.login = cmp.Or(best.login, e)
		case e.Role > best.Role:
			best.Identity, best.login = e.Identity, e
		}
	}
	return best
}

// May is that of the Identity, and also tells a client that its token has expired.
func (g *Grant) May(needed Role) error {
	if g.Role < needed && g.Name == "" && g.login != nil {
		return fmt.Errorf("%w: this token expired at %s", ErrUnknown, g.login.Expires.Format(time.RFC3339))
	}
	return g.Identity.May(needed)
}

// Check returns ErrUnknown or ErrDenied if a reload has since removed the login, given
// it another secret or tenant, or taken its right to write.
func (g *Grant) Check() error {
	if g.gate == nil {
		return nil
	}
	now := g.gate.policy.Load()
	switch {
	case now == g.policy, g.Name == "" && g.Role < Write:
		return nil
	case g.Name == "":
		return Identity{Role: now.anonymous}.May(Write)
	}
	login := now.successor(g.login)
	if login == nil || login.expired() || login.Tenant != g.Tenant {
		return fmt.Errorf("%w: this login was revoked during the request", ErrUnknown)
	}
	return login.May(min(g.Role, Write))
}

// blankPairs are the values of Basic that have no secret in them.
var blankPairs = []string{encodePair("", ""), encodePair(credential.User, ""), encodePair(credential.User, credential.Anonymous)}

func encodePair(user, password string) string {
	return base64.StdEncoding.EncodeToString([]byte(user + ":" + password))
}

// hasSecret is false for what a client sends when the variable for its token is
// empty, as CI's secrets are in a fork's pull request.
func hasSecret(authorization []byte) bool {
	scheme, value, _ := bytes.Cut(authorization, []byte(" "))
	switch value = bytes.TrimSpace(value); {
	case bytes.EqualFold(scheme, []byte("Bearer")):
		return len(value) > 0 && string(value) != credential.Anonymous
	case bytes.EqualFold(scheme, []byte("Basic")):
		return len(value) > 0 && !slices.Contains(blankPairs, string(value))
	}
	return len(authorization) > 0
}

// check returns nil for a wrong credential.
func (g *Gate) check(ctx context.Context, known *policy, authorization []byte) *Entry {
	scheme, value, _ := bytes.Cut(authorization, []byte(" "))
	value = bytes.TrimSpace(value)
	if bytes.EqualFold(scheme, []byte("Bearer")) {
		return known.tokens[sha256.Sum256(value)]
	}
	pair, err := base64.StdEncoding.AppendDecode(make([]byte, 0, 128), value)
	if err != nil || !bytes.EqualFold(scheme, []byte("Basic")) {
		return nil
	}
	user, secret, _ := bytes.Cut(pair, []byte(":"))
	if len(secret) == 0 { // As in https://TOKEN@host.
		return known.tokens[sha256.Sum256(user)]
	}
	guess := sha256.Sum256(secret)
	if e := known.tokens[guess]; e != nil {
		return e
	}
	if p := known.passwords[string(user)]; p != nil && g.matches(ctx, p, secret, guess) {
		return p.Entry
	}
	return nil
}

func (p *password) recall(guess digest) (right, known bool) {
	is := func(remembered *digest) bool { return remembered != nil && *remembered == guess }
	right = is(p.right.Load())
	return right, right || is(p.wrong.Load())
}

func (g *Gate) matches(ctx context.Context, p *password, secret []byte, guess digest) bool {
	if right, known := p.recall(guess); known {
		return right
	}
	select {
	case g.hashing <- struct{}{}:
	case <-ctx.Done():
		return false
	}
	defer func() { <-g.hashing }()
	if right, known := p.recall(guess); known {
		return right
	}
	if bcrypt.CompareHashAndPassword(p.bcrypt, bytes.Clone(secret)) != nil {
		p.wrong.Store(new(guess))
		return false
	}
	p.right.Store(new(guess))
	return true
}
