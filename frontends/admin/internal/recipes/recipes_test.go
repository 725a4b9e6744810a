package recipes

import (
	"flag"
	"fmt"
	"net/url"
	"os"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/auth"
)

var update = flag.Bool("update", false, "write docs/recipes.md")

func at(t *testing.T, address string) *url.URL {
	parsed, err := url.Parse(address)
	testbed.Must(t, err)
	return parsed
}

const introduction = `# The lines for each client

<!-- Made by "make recipes" from frontends/admin/internal/recipes. -->

These lines are for a [box](terms.md) at ` + "`BOX:8080`" + ` where [CI writes and everyone reads](security.md). The status page and
` + "`rackcache status`" + ` show them for your own box's address and settings.

A writer is a machine that uploads to the cache, such as CI. It keeps its token in the variable ` + "`RACKCACHE_TOKEN`" + `.
A reader is a machine that only reads. Lines that name neither are for both. [Clients](clients.md) says how the lines
behave, and which were run.
`

func TestTheDocsHaveTheseLines(t *testing.T) {
	const path = "../../../../docs/recipes.md"
	all := For(Box{URL: at(t, "http://BOX:8080"), Logins: true, Anonymous: auth.Read, VerifiesJobs: true, SharesSecret: true, ForwardsArtifacts: true})
	page := []byte(introduction)
	for i, r := range all {
		if i == 0 || r.Client != all[i-1].Client {
			page = fmt.Appendf(page, "\n## %s\n", r.Client)
		}
		if page = fmt.Appendf(page, "\n%s:\n\n```\n%s\n```\n", r.title(), r.Lines); r.Note != "" {
			page = fmt.Appendf(page, "\n%s\n", r.Note)
		}
	}
	if *update {
		testbed.Must(t, os.WriteFile(path, page, 0o644))
	}
	if kept, err := os.ReadFile(path); err != nil || string(kept) != string(page) {
		t.Fatalf("docs/recipes.md is out of date; run make recipes (%v)", err)
	}
}

// shown is what one audience is told about one client.
func shown(b Box, name string, audience Audience) string {
	var text strings.Builder
	for _, r := range For(b) {
		if r.Client == name && (r.For == "" || r.For == audience) {
			text.WriteString(r.Lines + "\n")
		}
		if r.Client == name {
			text.WriteString(r.Note)
		}
	}
	return text.String()
}

func TestEveryClientHasLinesForEveryBox(t *testing.T) {
	for bits := range 1 << 8 {
		has := func(bit int) bool { return bits>>bit&1 == 1 }
		for _, anonymous := range []auth.Role{auth.None, auth.Read, auth.Write} {
			b := Box{at(t, "http://login:hidden@box/path/?hidden"), has(0), anonymous, has(1), has(2), has(3), has(4), has(5), has(7)}
			if has(6) {
				b.URL.Scheme = "https"
			}
			var text strings.Builder
			Print(&text, For(b))
			all := text.String()
			if strings.Contains(all, "hidden") || strings.Contains(all, "path//") || strings.Contains(all, "RACKCACHE_TOKEN") != b.Logins ||
				strings.Contains(all, "http://box") == b.TLS() || strings.Contains(all, "grpc://") == b.TLS() {
				t.Fatalf("%+v:\n%s", b, all)
			}
			for _, c := range clients {
				if !strings.Contains(all, "# "+c.name+". ") {
					t.Fatalf("%+v has no lines for %s", b, c.name)
				}
			}
		}
	}
}

func TestLinesFollowTheSettings(t *testing.T) {
	plain, secure := at(t, "http://box"), at(t, "https://[::1]")
	open, usual := Box{URL: plain, Anonymous: auth.Write}, Box{URL: plain, Logins: true, Anonymous: auth.Read}
	selfSigned := Box{URL: secure, Anonymous: auth.Write, SelfSigned: true, ClientCertificates: true}
	prefixed := Box{URL: at(t, "https://box/cache/"), Anonymous: auth.Write}
	for _, c := range []struct {
		Box
		client     string
		audience   Audience
		has, lacks string
	}{
		{open, "Bazel", Readers, "=grpc://box:80\n", "upload"},
		{open, "Gradle", Readers, "push = true", "token"},
		{Box{URL: plain, Anonymous: auth.Read}, "Gradle", Writers, "push = false", "token"},
		{usual, "Turborepo", Readers, "TURBO_TOKEN=anonymous", "RACKCACHE_TOKEN"},
		{Box{URL: plain, Logins: true}, "Turborepo", Readers, "RACKCACHE_TOKEN", "TURBO_TOKEN=anonymous"},
		{open, "GitHub Actions", Writers, "--actions-upstream", "--actions-jwks"},
		{usual, "GitHub Actions", Writers, "--actions-jwks", "ACTIONS_RESULTS_URL="},
		{usual, "Gitea", Writers, "refuses", "share"},
		{selfSigned, "Bazel", Writers, "=grpcs://[::1]:443\nbuild --tls_client_certificate", "do not supply"},
		{selfSigned, "Gradle", Writers, "allowUntrustedServer", "allowInsecureProtocol"},
		{selfSigned, "Nx", Writers, "--tls-cert", "no TLS"},
		{selfSigned, "ccache", Writers, "'OPENSSL:[::1]:443,nodelay,cert=client.crt", "https://"},
		{prefixed, "ccache", Writers, `"http://127.0.0.1:18079/cache/kv/ccache`, "leaves out"},
		{prefixed, "GitHub Actions", Writers, "leaves out /cache,", "other machines"},
		{selfSigned, "Go", Writers, "own name for ::1", "leaves out"},
		{usual, "Nx", Writers, "\nexport NX_SELF_HOSTED_REMOTE_CACHE_ACCESS_TOKEN=", "other machines"},
		{open, "Gradle with Kotlin", Readers, "isPush = true", "token"},
	} {
		if text := shown(c.Box, c.client, c.audience); !strings.Contains(text, c.has) || strings.Contains(text, c.lacks) {
			t.Errorf("want %q without %q in:\n%s", c.has, c.lacks, text)
		}
	}
}
