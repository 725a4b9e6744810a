// Package auth owns who a client is and what it may do: roles, the auth file, and
// the check of credentials. Each protocol words its own refusals.
package auth

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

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
	path      string
	anonymous Role
	logins    atomic.Pointer[logins]
	// hashing lets wrong passwords take one core at most.
	hashing chan struct{}
}

type logins struct {
	tokens    map[digest]Identity
	passwords map[string]*password
	byName    map[string]Entry
}

type digest = [sha256.Size]byte

// A password remembers its latest right and wrong guess, to spare each request bcrypt.
type password struct {
	Identity
	hash         []byte
	right, wrong atomic.Pointer[digest]
}

// NewGate reads an auth file. If path is empty, credentials are ignored.
func NewGate(path string, anonymous Role) (*Gate, error) {
	g := &Gate{path: path, anonymous: anonymous, hashing: make(chan struct{}, 1)}
	return g, g.Reload()
}

// HasFile reports whether anyone can log in.
func (g *Gate) HasFile() bool { return g.path != "" }

// Reload reads the file again. On an error the old logins stay.
func (g *Gate) Reload() error {
	if !g.HasFile() {
		return nil
	}
	entries, err := List(g.path)
	if err != nil {
		return err
	}
	loaded := &logins{map[digest]Identity{}, map[string]*password{}, map[string]Entry{}}
	for _, e := range entries {
		if loaded.byName[e.Name] = e; e.IsToken() {
			loaded.tokens[e.token] = e.Identity
		} else {
			loaded.passwords[e.Name] = &password{Identity: e.Identity, hash: e.bcrypt}
		}
	}
	g.logins.Store(loaded)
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
	logins *logins
}

// Admit returns the client that sent these values of Authorization. Of several the
// highest role counts, as Buck sends two. Wrong ones alone give no role at all, so
// that a revoked token is noticed. Blank ones are as good as none.
func (g *Gate) Admit(ctx context.Context, authorizations [][]byte) Grant {
	if !g.HasFile() || !slices.ContainsFunc(authorizations, hasSecret) {
		return Grant{Identity: Identity{Role: g.anonymous}}
	}
	const mostHeaders = 4
	best := Grant{gate: g, logins: g.logins.Load()}
	for _, authorization := range authorizations[:min(len(authorizations), mostHeaders)] {
		if id := g.check(ctx, best.logins, authorization); id.Role > best.Role {
			best.Identity = id
		}
	}
	return best
}

// Check returns ErrUnknown or ErrDenied if a reload has since removed the login, given
// it another secret or tenant, or taken its right to write.
func (g *Grant) Check() error {
	if g.Name == "" || g.gate.logins.Load() == g.logins {
		return nil
	}
	then, now := g.logins.byName[g.Name], g.gate.logins.Load().byName[g.Name]
	if now.token != then.token || !bytes.Equal(now.bcrypt, then.bcrypt) || now.Tenant != then.Tenant {
		return fmt.Errorf("%w: this login was revoked during the request", ErrUnknown)
	}
	return now.May(min(g.Role, Write))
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

func (g *Gate) check(ctx context.Context, known *logins, authorization []byte) Identity {
	scheme, value, _ := bytes.Cut(authorization, []byte(" "))
	value = bytes.TrimSpace(value)
	if bytes.EqualFold(scheme, []byte("Bearer")) {
		return known.tokens[sha256.Sum256(value)]
	}
	pair, err := base64.StdEncoding.AppendDecode(make([]byte, 0, 128), value)
	if err != nil || !bytes.EqualFold(scheme, []byte("Basic")) {
		return Identity{}
	}
	user, secret, _ := bytes.Cut(pair, []byte(":"))
	if len(secret) == 0 { // As in https://TOKEN@host.
		return known.tokens[sha256.Sum256(user)]
	}
	guess := sha256.Sum256(secret)
	if id, found := known.tokens[guess]; found {
		return id
	}
	if p := known.passwords[string(user)]; p != nil && g.matches(ctx, p, secret, guess) {
		return p.Identity
	}
	return Identity{}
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
	if bcrypt.CompareHashAndPassword(p.hash, bytes.Clone(secret)) != nil {
		p.wrong.Store(new(guess))
		return false
	}
	p.right.Store(new(guess))
	return true
}
