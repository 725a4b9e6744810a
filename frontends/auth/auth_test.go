package auth

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/crypto/bcrypt"

	"rackcache/blockdev/testbed"
)

func basic(login string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(login)) }

func identify(g *Gate, authorizations ...string) Identity {
	var sent [][]byte
	for _, authorization := range authorizations {
		sent = append(sent, []byte(authorization))
	}
	return g.Identify(sent)
}

func TestTokensAndPasswords(t *testing.T) {
	path := filepath.Join(t.TempDir(), "auth")
	hash, err := bcrypt.GenerateFromPassword([]byte("pass:word"), bcrypt.MinCost)
	testbed.Must(t, err)
	testbed.Must(t, os.WriteFile(path, fmt.Appendf(nil, "\ufeff# ours\r\nalice:%s\r\nbob:%[1]s:read\r\n", hash), 0o640))
	ci, nobody := Identity{"ci", Admin, "team"}, Identity{Role: Read}
	token, err := AddToken(path, ci)
	testbed.Must(t, err)
	g, err := NewGate(path, Read)
	testbed.Must(t, err)

	for range 2 {
		for sent, want := range map[string]Identity{
			"Bearer " + token: ci, "bearer  " + token: ci, basic("any:" + token): ci, basic(token + ":"): ci,
			basic("alice:pass:word"): {"alice", Write, ""}, basic("bob:pass:word"): {"bob", Read, ""},
			basic("alice:wrong"): {}, basic("alice:"): {}, basic("carol:pass:word"): {}, "Bearer " + token[1:]: {}, "Digest " + token: {}, token: {},
			"": nobody, "Bearer": nobody, "Bearer  ": nobody, "Bearer anonymous": nobody, basic(":"): nobody, basic("token:"): nobody,
		} {
			if got := identify(g, sent); got != want {
				t.Errorf("%s: got %+v, want %+v", sent, got, want)
			}
		}
	}
	if identify(g) != (Identity{Role: Read}) || identify(g, "Bearer wrong", basic("bob:pass:word"), "Bearer "+token) != ci {
		t.Error("none or several headers go wrong")
	}

	testbed.Must(t, Revoke(path, "ci"))
	testbed.Must(t, g.Reload())
	text, _ := os.ReadFile(path)
	if info, _ := os.Stat(path); identify(g, "Bearer "+token).Role != None || !strings.HasPrefix(string(text), "# ours\nalice") || info.Mode().Perm() != 0o640 {
		t.Fatalf("after a revoke: %v\n%s", info.Mode(), text)
	}
	testbed.Must(t, os.WriteFile(path, []byte("broken"), 0o600))
	if g.Reload() == nil || identify(g, basic("bob:pass:word")).Name != "bob" {
		t.Fatal("a broken file took effect")
	}
}

func TestTokensAddedAtOnceAreAllKeptAndNoneInClear(t *testing.T) {
	path, tokens := filepath.Join(t.TempDir(), "auth"), make([]string, 20)
	var operators sync.WaitGroup
	for i := range tokens {
		operators.Go(func() { tokens[i], _ = AddToken(path, Identity{Name: fmt.Sprint(i), Role: Read}) })
	}
	operators.Wait()
	g, err := NewGate(path, None)
	testbed.Must(t, err)
	text, _ := os.ReadFile(path)
	for i, token := range tokens {
		if identify(g, "Bearer "+token).Name != fmt.Sprint(i) || strings.Contains(string(text), token[len(token)-20:]) {
			t.Fatalf("token %d, in:\n%s", i, text)
		}
	}
	for _, id := range []Identity{{"0", Read, ""}, {"a:b", Read, ""}, {"a\nb", Read, ""}, {"a", None, ""}, {"a", Read, "../x"}} {
		if _, err := AddToken(path, id); err == nil {
			t.Errorf("%+v was added", id)
		}
	}
}

func TestBadLinesAreNamedWithoutTheirSecrets(t *testing.T) {
	token := tokenScheme + strings.Repeat("0", 64)
	for line, words := range map[string]string{
		"secret": "name:hash", "a:secret": "htpasswd -B", "a:$apr1$secret": "htpasswd -B", "a:" + token[:40]: "damaged",
		"a:" + token + ":secret": "read, write or admin", "first:" + token: "already",
		"a:" + token + ":read::secret": "expiry", "@a:secret": "read, write or admin", "@first:read": "is a token",
	} {
		_, err := parse("auth", []string{"first:" + token, "", line})
		if err == nil || !strings.HasPrefix(err.Error(), "auth:3: ") || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: got %v, want it to say %q", line, err, words)
		}
	}
}

func FuzzLinesAndHeaders(f *testing.F) {
	f.Add("ci:"+tokenScheme+strings.Repeat("0", 64)+":admin:team:2030-01-31T12:00:00Z\n@alice:read:team", basic("ci:x"))
	f.Fuzz(func(t *testing.T, line, authorization string) {
		file, err := parse("auth", strings.Split(line, "\n"))
		if err != nil {
			return
		}
		for _, e := range file.logins {
			if e.Role == None || strings.ContainsAny(e.Tenant, "/@") {
				t.Fatalf("got %+v", e)
			}
		}
		g := new(Gate)
		// A password's cost is the fuzzer's to choose, so only tokens are tried.
		g.policy.Store(newPolicy("auth", None, contents{logins: slices.DeleteFunc(file.logins, func(e Entry) bool { return !e.IsToken() })}))
		if id := identify(g, authorization); id != (Identity{}) {
			t.Fatalf("got %+v", id)
		}
	})
}
