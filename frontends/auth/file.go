package auth

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/crypto/bcrypt"

	"rackcache/frontends/auth/textfile"
	"rackcache/frontends/internal/credential"
)

// The auth file is a stored format, and a superset of htpasswd. Each line is
// empty, a comment after "#", or
//
//	name:hash[:role[:namespace]]
//
// The hash is bcrypt's of a password, or tokenScheme and the SHA-256 of a token in
// hex. Tokens are random, so a slow hash would add nothing. The role is write
// unless it is given.
const tokenScheme = "$token-sha256$"

var (
	namePattern   = regexp.MustCompile(`^[^\s:#\pC][^:\pC]{0,127}$`)
	tenantPattern = regexp.MustCompile(`^([a-z0-9][a-z0-9_.-]{0,62})?$`)
)

// IsTenant reports whether a name is that of a namespace.
func IsTenant(name string) bool { return tenantPattern.MatchString(name) }

// An Entry is one login of an auth file.
type Entry struct {
	Identity
	token  digest
	bcrypt []byte
	line   int // from 0
}

// IsToken tells a token from a password.
func (e Entry) IsToken() bool { return e.bcrypt == nil }

func (id Identity) validate() error {
	switch {
	case !namePattern.MatchString(id.Name):
		return errors.New("a name has 1 to 128 characters, without a colon, and starts with neither a space nor #")
	case id.Role == None:
		return errors.New("a login's role is read, write or admin")
	case !IsTenant(id.Tenant):
		return errors.New("a namespace has up to 63 lowercase letters, digits, dots, dashes and underscores")
	}
	return nil
}

// parseLine's errors repeat nothing that might be a secret.
func parseLine(line string) (e Entry, err error) {
	fields := strings.Split(line, ":")
	if len(fields) < 2 || len(fields) > 4 {
		return e, errors.New("a line is name:hash, and may go on with :role and :namespace")
	}
	fields = append(fields, "", "")
	e.Name, e.Role, e.Tenant = fields[0], Write, fields[3]
	if fields[2] != "" && e.Role.UnmarshalText([]byte(fields[2])) != nil {
		e.Role = None
	}
	if digits, isToken := strings.CutPrefix(fields[1], tokenScheme); isToken {
		sum, err := hex.DecodeString(digits)
		if err != nil || len(sum) != len(e.token) {
			return e, errors.New("the token's hash is damaged")
		}
		e.token = digest(sum)
	} else if _, err := bcrypt.Cost([]byte(fields[1])); err == nil {
		e.bcrypt = []byte(fields[1])
	} else {
		return e, errors.New("the hash is neither a token's nor bcrypt; use rackcache token add, or htpasswd -B")
	}
	return e, e.validate()
}

func parse(path string, lines []string) (entries []Entry, err error) {
	names := map[string]bool{}
	for i, line := range lines {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		e, err := parseLine(line)
		if err == nil && names[e.Name] {
			err = fmt.Errorf("there is already a login named %q", e.Name)
		}
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, i+1, err)
		}
		e.line, names[e.Name] = i, true
		entries = append(entries, e)
	}
	return entries, nil
}

func readLines(path string) ([]string, error) {
	text, err := textfile.Read(path)
	return strings.Split(strings.TrimRight(text, "\n"), "\n"), err
}

// List returns the logins of an auth file.
func List(path string) ([]Entry, error) {
	lines, err := readLines(path)
	if err != nil {
		return nil, err
	}
	return parse(path, lines)
}

func newToken() string {
	secret := make([]byte, 24)
	rand.Read(secret)
	return credential.AsJWT(secret)
}

// AddToken makes a token, and keeps only its hash. It creates the file if need be.
func AddToken(path string, id Identity) (token string, err error) {
	if err := id.validate(); err != nil {
		return "", err
	}
	token = newToken()
	line := strings.TrimSuffix(fmt.Sprintf("%s:%s%x:%v:%s", id.Name, tokenScheme, sha256.Sum256([]byte(token)), id.Role, id.Tenant), ":")
	return token, edit(path, id.Name, func(lines []string, found *Entry) ([]string, error) {
		if found != nil {
			return nil, fmt.Errorf("%s already has a login named %q; revoke it first", path, id.Name)
		}
		return append(lines, line), nil
	})
}

// Revoke removes a login.
func Revoke(path, name string) error {
	return edit(path, name, func(lines []string, found *Entry) ([]string, error) {
		if found == nil {
			return nil, fmt.Errorf("%s has no login named %q", path, name)
		}
		return slices.Delete(lines, found.line, found.line+1), nil
	})
}

func edit(path, name string, change func(lines []string, found *Entry) ([]string, error)) error {
	return textfile.Rewrite(path, func() (string, error) {
		lines, err := readLines(path)
		if errors.Is(err, fs.ErrNotExist) {
			lines, err = []string{"# rackcache's logins, as name:hash:role:namespace"}, nil
		}
		if err != nil {
			return "", err
		}
		entries, err := parse(path, lines)
		if err != nil {
			return "", err
		}
		var found *Entry
		if i := slices.IndexFunc(entries, func(e Entry) bool { return e.Name == name }); i >= 0 {
			found = &entries[i]
		}
		lines, err = change(lines, found)
		return strings.Join(lines, "\n") + "\n", err
	})
}
