// Package recipes owns the lines that point each client at a box. The status page, the
// terminal, the docs and the tests of real clients all take them from here.
package recipes

import (
	"cmp"
	"fmt"
	"io"
	"net"
	"net/url"
	"slices"
	"strings"
	"text/template"

	"rackcache/frontends/auth"
	"rackcache/frontends/internal/credential"
)

// A Box is what the lines depend on.
type Box struct {
	// URL is where clients reach the box.
	URL *url.URL
	// Logins is whether there is an auth file, and Anonymous what a client may do without one.
	Logins    bool
	Anonymous auth.Role
	// SelfSigned and ClientCertificates are of the box's TLS.
	SelfSigned, ClientCertificates bool
	// These say whether --actions-jwks, --actions-secret-file and --actions-upstream are set.
	VerifiesJobs, SharesSecret, ForwardsArtifacts bool
	// Downloads is whether --asset-allow has a host.
	Downloads bool
}

// An Audience is the machines that some lines are for. It is empty for all.
type Audience string

// The audiences of a box where not everyone may write.
const (
	Writers Audience = "writers"
	Readers Audience = "readers"
)

// A Recipe is lines for one client, and the place where they go. A client may have several.
type Recipe struct {
	Client string   `json:"client"`
	Where  string   `json:"where"`
	Lines  string   `json:"lines"`
	For    Audience `json:"for,omitempty"`
	// Note is on a client's last recipe, and is about them all.
	Note string `json:"note,omitempty"`
}

// A view is what a template sees: a box, from one audience's side.
type view struct {
	Box
	// Writes is whether these machines upload, and Token whether they log in.
	Writes, Token bool
}

// EveryoneWrites is whether files that all machines share may turn uploads on.
func (b Box) EveryoneWrites() bool { return b.Anonymous >= auth.Write }

// EveryoneReads is whether a reader can do without a token.
func (b Box) EveryoneReads() bool { return !b.Logins || b.Anonymous >= auth.Read }

// TLS is whether clients speak it, to the box or to a proxy.
func (b Box) TLS() bool { return b.URL.Scheme == "https" }

// HTTP is the box's URL without a login, a query or a final slash.
func (b Box) HTTP() string { return b.URL.Scheme + "://" + b.HostAndPath() }

// HostAndPath is what follows a login in a URL.
func (b Box) HostAndPath() string { return b.URL.Host + b.Path() }

// Path is the prefix under which a proxy serves the box, without a final slash.
func (b Box) Path() string { return strings.TrimRight(b.URL.EscapedPath(), "/") }

// HostAndPort always has a port.
func (b Box) HostAndPort() string {
	port := "80"
	if b.TLS() {
		port = "443"
	}
	return net.JoinHostPort(b.URL.Hostname(), cmp.Or(b.URL.Port(), port))
}

// isLocal is whether the URL leads each machine to itself, as it does for a "rackcache status" on the box.
func (b Box) isLocal() bool {
	return b.URL.Hostname() == "localhost" || net.ParseIP(b.URL.Hostname()).IsLoopback()
}

// GRPC always has a port, as clients differ on the default.
func (b Box) GRPC() string {
	if b.TLS() {
		return "grpcs://" + b.HostAndPort()
	}
	return "grpc://" + b.HostAndPort()
}

// IdentifiesJobs is whether the Actions routes refuse a client that they do not know.
func (b Box) IdentifiesJobs() bool { return b.Logins || b.VerifiesJobs || b.SharesSecret }

func parse(text string) *template.Template {
	return template.Must(template.New("").Funcs(template.FuncMap{
		"user":         func() string { return credential.User },
		"anonymous":    func() string { return credential.Anonymous },
		"anonymousJWT": func() string { return credential.AsJWT([]byte(credential.Anonymous)) },
	}).Parse(text))
}

// render drops blank lines, so that a template may have a condition on a line of its own.
func render(t *template.Template, v view) string {
	var text strings.Builder
	if err := t.Execute(&text, v); err != nil {
		panic(err) // The templates are ours, and a test renders each for every kind of box.
	}
	return strings.Join(slices.DeleteFunc(strings.Split(text.String(), "\n"), func(line string) bool { return strings.TrimSpace(line) == "" }), "\n")
}

// For returns the recipes of every client.
func For(b Box) (all []Recipe) {
	if !b.TLS() { // A proxy in front of the box has a TLS of its own towards it.
		b.SelfSigned, b.ClientCertificates = false, false
	}
	writer, reader := view{b, true, b.Logins}, view{b, false, !b.EveryoneReads()}
	if b.EveryoneWrites() {
		reader = writer
	} else if !b.Logins {
		writer = reader
	}
	for _, c := range clients {
		add := func(where, lines string, audience Audience) {
			if lines == "" {
				return
			}
			if where == environment { // Pasted into a shell, a bare assignment would never reach the client.
				lines = "export " + strings.ReplaceAll(lines, "\n", "\nexport ")
			}
			all = append(all, Recipe{Client: c.name, Where: where, Lines: lines, For: audience})
		}
		for _, p := range c.parts {
			if writes, reads := render(p.lines, writer), render(p.lines, reader); writes == reads {
				add(p.where, writes, "")
			} else {
				add(p.where, writes, Writers)
				add(p.where, reads, Readers)
			}
		}
		all[len(all)-1].Note = c.noteFor(writer)
	}
	return all
}

func (c *client) noteFor(v view) string {
	var notes []string
	if c.note != nil {
		notes = append(notes, render(c.note, v))
	}
	if v.isLocal() {
		notes = append(notes, "On other machines, use the box's own name for "+v.URL.Hostname()+".")
	}
	if v.Path() != "" && c.ignoresPath {
		notes = append(notes, "This client leaves out "+v.Path()+", so the proxy must also pass on its calls from the root of the host.")
	}
	if v.SelfSigned && !c.skipsVerification {
		notes = append(notes, "This client verifies the box's certificate, so add self-signed.crt from the box's state directory to the authorities that it trusts, or use --tls-cert.")
	}
	if v.ClientCertificates && !c.showsCertificate {
		notes = append(notes, "The box asks for a client certificate, which these lines do not supply.")
	}
	return strings.Join(strings.Fields(strings.Join(notes, " ")), " ")
}

// title says where a recipe's lines go, and on which machines.
func (r Recipe) title() string {
	if r.For == "" {
		return "In " + r.Where
	}
	return "In " + r.Where + ", for " + string(r.For)
}

// Print writes recipes for a terminal. The lines are not indented, so that they can be copied.
func Print(w io.Writer, all []Recipe) {
	for _, r := range all {
		fmt.Fprintf(w, "\n# %s. %s:\n%s\n", r.Client, r.title(), r.Lines)
		if r.Note != "" {
			fmt.Fprintf(w, "# %s\n", r.Note)
		}
	}
}
