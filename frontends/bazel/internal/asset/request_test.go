package asset

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	assetpb "github.com/bazelbuild/remote-apis/build/bazel/remote/asset/v1"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/mirror"
)

var someChecksum = "sha256-" + strings.Repeat("A", 43) + "="

// requestWith takes names and values in turn.
func requestWith(qualifiers ...string) (*Request, error) {
	message := &assetpb.FetchBlobRequest{Uris: []string{"http://a.test/", "http://b.test/"}}
	for ; len(qualifiers) > 0; qualifiers = qualifiers[2:] {
		message.Qualifiers = append(message.Qualifiers, &assetpb.Qualifier{Name: qualifiers[0], Value: qualifiers[1]})
	}
	return NewRequest(message)
}

func TestAURLsOwnHeadersWin(t *testing.T) {
	r, err := requestWith("http_header_url:1:x-key", "b", "http_header_url:1:X-Key", "c", "http_header:X-KEY", "a",
		"bazel.auth_headers", `{"http://a.test/": {"One": "1", "Two": ["1", "2"]}, "http://c.test/": {"Other": "3"}}`)
	testbed.Must(t, err)
	if got, want := fmt.Sprint(r.headerFor(0), r.headerFor(1)), "map[One:[1] Two:[1 2] X-Key:[a]] map[X-Key:[b c]]"; got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}

func TestBadQualifiers(t *testing.T) {
	for _, qualifiers := range [][]string{
		{"vcs.commit", "1"},
		{"checksum.sri", ""}, {"checksum.sri", " "}, {"checksum.sri", "md5-AAAA"}, {"checksum.sri", "sha512" + someChecksum[6:]},
		{"checksum.sri", strings.Repeat(someChecksum+" ", 9)}, {"checksum.sri", someChecksum, "checksum.sri", someChecksum},
		{"http_header:", "secret"}, {"http_header:Key", "secret\r\nHost: b.test"},
		{"http_header_url:2:Key", "secret"}, {"http_header_url:-1:Key", "secret"}, {"bazel.auth_headers", `"secret"`},
	} {
		if _, err := requestWith(qualifiers...); !errors.Is(err, bazel.ErrInvalid) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v", qualifiers, err)
		}
	}
}

func TestWhoSharesADownload(t *testing.T) {
	key := func(tenant string, qualifiers ...string) flightKey {
		r, err := requestWith(qualifiers...)
		testbed.Must(t, err)
		return r.keyIn(tenant)
	}
	different := []flightKey{
		key(""), key("tenant"), key("", "bazel.canonical_id", "id"), key("", "checksum.sri", someChecksum),
		key("", "http_header:A", "1"), key("", "http_header:A", "2"), key("", "http_header_url:0:A", "1"), key("", "http_header_url:1:A", "1"),
	}
	seen := map[flightKey]bool{}
	for i, k := range different {
		if seen[k] {
			t.Errorf("request %d shares an earlier one's", i)
		}
		seen[k] = true
	}
	if key("", "checksum.sri", someChecksum, "http_header:A", "1", "http_header:B", "2") !=
		key("", "http_header:b", "2", "http_header:a", "1", "bazel.canonical_id", "id", "checksum.sri", "md5-AAAA "+someChecksum+"?option") {
		t.Error("equal requests do not share")
	}
}

func TestTheFailureOfManyMirrorsFitsATrailer(t *testing.T) {
	var attempts failedAttempts
	for range maxURLs {
		attempts = append(attempts, failedAttempt{url: mirror.Redact("http://a.test/" + strings.Repeat("x", 5000)), Error: &mirror.Error{Cause: mirror.Missing}})
	}
	attempts[maxURLs-1].Cause = mirror.Unreachable
	if f := attempts.explain(true); len(f.Text) > 6<<10 || f.Cause != mirror.Unreachable || !strings.HasSuffix(f.Text, "more mirrors") {
		t.Fatalf("got %v: %s", f.Cause, f.Text)
	}
}

func FuzzQualifier(f *testing.F) {
	f.Add("checksum.sri", "md5-AAAA "+someChecksum+"?option")
	f.Add("http_header_url:1:Key", "value")
	f.Add("bazel.auth_headers", `{"http://a.test/": {"One": "1", "Two": ["1", "2"]}}`)
	f.Fuzz(func(t *testing.T, name, value string) {
		r, err := requestWith(name, value)
		if err != nil {
			if !errors.Is(err, bazel.ErrInvalid) {
				t.Fatal(err)
			}
			return
		}
		if headers := fmt.Sprint(r.headerFor(0), r.headerFor(1)); strings.ContainsAny(headers, "\r\n\x00") {
			t.Fatalf("it would send %q", headers)
		}
		again, err := bazel.NewAsset(bazel.Inferred, r.Asset.String())
		if err != nil || again.String() != r.Asset.String() || again.HasChecksum() != (name == "checksum.sri") {
			t.Fatalf("%v is read back as %v: %v", r.Asset, again, err)
		}
	})
}
