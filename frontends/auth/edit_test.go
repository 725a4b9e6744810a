package auth

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"rackcache/blockdev/testbed"
)

// setPassword does what htpasswd does: it replaces the user's whole line.
func setPassword(t *testing.T, path, name, secret, ending string) {
	hash, err := bcrypt.GenerateFromPassword([]byte(secret), bcrypt.MinCost)
	testbed.Must(t, err)
	text, _ := os.ReadFile(path)
	text = regexp.MustCompile(`(?m)^`+name+`:.*\n`).ReplaceAll(text, nil)
	testbed.Must(t, os.WriteFile(path, fmt.Appendf(text, "%s:%s%s\n", name, hash, ending), 0o600))
}

func TestARoleOutlastsANewPassword(t *testing.T) {
	path, alice := filepath.Join(t.TempDir(), "auth"), Identity{"alice", Read, "team-a"}
	setPassword(t, path, "alice", "old", ":read:team-a")
	setPassword(t, path, "@bob", "secret", "")
	g, err := NewGate(path, None)
	testbed.Must(t, err)
	if warnings := g.Warnings(); len(warnings) != 1 || !strings.Contains(warnings[0], "--role read --namespace team-a") || identify(g, basic("alice:old")) != alice {
		t.Fatalf("the old form must hold, with a warning: %q", warnings)
	}
	testbed.Must(t, SetRole(path, alice))
	setPassword(t, path, "alice", "new", "")
	testbed.Must(t, g.Reload())
	if got := identify(g, basic("alice:new")); got != alice || g.Warnings() != nil || identify(g, basic("@bob:secret")).Role != Write {
		t.Fatalf("got %+v and %q", got, g.Warnings())
	}
	setPassword(t, path, "alice", "new", ":admin")
	if err := g.Reload(); err == nil {
		t.Fatal("two roles for one user were accepted")
	}
	setPassword(t, path, "alice", "new", "")
	testbed.Must(t, Revoke(path, "alice"))
	if text, _ := os.ReadFile(path); strings.Contains(string(text), "alice") {
		t.Fatalf("she is still in:\n%s", text)
	}
}

func TestAChangedRoleKeepsTheNamespaceOfTheOldForm(t *testing.T) {
	path := filepath.Join(t.TempDir(), "auth")
	setPassword(t, path, "alice", "secret", ":read:team-a")
	testbed.Must(t, ChangeRole(path, "alice", Write))
	if entries, err := List(path); err != nil || entries[0].Identity != (Identity{"alice", Write, "team-a"}) {
		t.Fatalf("got %+v and %v", entries, err)
	}
}

func TestRotationAndExpiry(t *testing.T) {
	path, ci := filepath.Join(t.TempDir(), "auth"), Identity{"ci", Write, "team"}
	first, err := AddToken(path, ci)
	testbed.Must(t, err)
	g, err := NewGate(path, Read)
	testbed.Must(t, err)
	open := g.Admit(t.Context(), [][]byte{[]byte("Bearer " + first)})
	rotate := func(r Rotation) string {
		token, err := Rotate(path, "ci", r)
		testbed.Must(t, errors.Join(err, g.Reload()))
		return token
	}
	inAYear := time.Now().AddDate(1, 0, 0).Truncate(time.Second)
	second := rotate(Rotation{OldUntil: time.Now().Add(time.Hour), Expires: inAYear})
	if identify(g, "Bearer "+first) != ci || identify(g, "Bearer "+second) != ci || open.Check() != nil || !g.NextExpiry().Equal(inAYear) || g.Warnings() != nil {
		t.Fatalf("both must be valid, and only the new one's expiry counts: %v, %q", g.NextExpiry(), g.Warnings())
	}

	third := rotate(Rotation{OldUntil: time.Now(), Expires: time.Now().Add(-time.Second)})
	if entries, _ := List(path); len(entries) != 1 || identify(g, "Bearer "+second).Role != None || open.Check() == nil {
		t.Fatalf("the earlier tokens must be gone: %+v", entries)
	}
	expired := g.Admit(t.Context(), [][]byte{[]byte("Bearer " + third)})
	if err := expired.May(Read); !errors.Is(err, ErrUnknown) || !strings.Contains(err.Error(), "expired at") || len(g.Warnings()) != 1 {
		t.Fatalf("got %v and %q", err, g.Warnings())
	}
}

func TestABrokenFileStillLetsAnonymousRightsFall(t *testing.T) {
	path := filepath.Join(t.TempDir(), "auth")
	setPassword(t, path, "alice", "secret", "")
	g, err := NewGate(path, Write)
	testbed.Must(t, err)
	upload := g.Admit(t.Context(), nil)
	for _, anonymous := range []Role{Read, Write} {
		if g.Load(path+".absent", anonymous) == nil || g.Identify(nil).Role != Read || identify(g, basic("alice:secret")).Role != Write || upload.Check() == nil {
			t.Fatalf("with %v, anonymous clients have %v", anonymous, g.Anonymous())
		}
	}
}
