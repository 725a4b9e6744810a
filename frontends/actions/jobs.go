package actions

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"path"
	"slices"
	"strings"
	"time"

	"rackcache/frontends/internal/failure"

	"github.com/golang-jwt/jwt/v5"
)

const (
	readPermission, writePermission = 1, 2
	maxScopes                       = 16
	clockLeeway                     = time.Minute
)

// Any algorithm with a shared secret would let the public key serve as one.
var signingMethods = []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"}

// A Verifier checks the tokens that a runner gives its jobs.
type Verifier struct {
	keys         *keySet
	parser       *jwt.Parser
	repositories []string
}

// NewVerifier reads its keys from a file, or later from a URL. Repositories are
// ids, names or patterns such as owner/*: any repository can get a token that is
// validly signed.
func NewVerifier(keys, issuer string, repositories []string, logger *slog.Logger) (*Verifier, error) {
	v := &Verifier{parser: jwt.NewParser(
		jwt.WithValidMethods(signingMethods), jwt.WithIssuer(issuer), jwt.WithExpirationRequired(), jwt.WithLeeway(clockLeeway))}
	for _, pattern := range repositories {
		if _, err := path.Match(pattern, ""); err != nil {
			return nil, fmt.Errorf("%q is not a repository's id, its name, or a pattern such as owner/*", pattern)
		}
		v.repositories = append(v.repositories, strings.ToLower(pattern))
	}
	var err error
	v.keys, err = newKeySet(keys, logger)
	return v, err
}

type jobClaims struct {
	jwt.RegisteredClaims
	// Access is JSON in a string.
	Access       string      `json:"ac"`
	RepositoryID json.Number `json:"repository_id"`
	Repository   string      `json:"repository"`
}

func (v *Verifier) allows(repository string) bool {
	return repository != "" && slices.ContainsFunc(v.repositories, func(pattern string) bool {
		matched, _ := path.Match(pattern, strings.ToLower(repository))
		return matched
	})
}

// identify gives a caller its repository and scopes.
func (v *Verifier) identify(ctx context.Context, token []byte, c *caller) error {
	var claims jobClaims
	_, err := v.parser.ParseWithClaims(string(token), &claims, func(token *jwt.Token) (any, error) {
		id, _ := token.Header["kid"].(string)
		return v.keys.find(ctx, id)
	})
	if errors.Is(err, errNoKeys) {
		return failure.Unavailable.Errorf("%v", errNoKeys)
	} else if err != nil {
		return failure.Unauthenticated.Errorf("the job's token is not valid: %.200v", err)
	}
	c.job = cmp.Or(claims.Repository, string(claims.RepositoryID))
	if c.repository = cmp.Or(string(claims.RepositoryID), claims.Repository); !v.allows(c.repository) && !v.allows(claims.Repository) {
		c.barred = fmt.Sprintf("the repository %.100q may not use this cache", c.repository)
		return nil
	}

	var grants []struct {
		Scope      string
		Permission int
	}
	if sound := json.Unmarshal([]byte(claims.Access), &grants) == nil && len(grants) <= maxScopes; !sound {
		c.barred = "the job's token has no sound list of scopes"
		return nil
	}
	for _, grant := range grants {
		place := len(c.readable)
		if grant.Permission&writePermission != 0 && c.writable == "" {
			c.writable, place = grant.Scope, 0
		}
		if grant.Permission&readPermission != 0 {
			c.readable = slices.Insert(c.readable, place, grant.Scope)
		}
	}
	return nil
}
