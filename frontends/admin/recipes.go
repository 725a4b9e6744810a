package admin

import (
	"net/url"
	"strings"

	"rackcache/frontends/admin/internal/recipes"
	"rackcache/frontends/auth"
	"rackcache/frontends/server"
)

// ClientSettings are those of the box that the lines for clients depend on.
type ClientSettings struct {
	// PublicURL, if set, takes the place of the address that a request has reached.
	PublicURL *url.URL
	// Logins is whether there is an auth file, and Anonymous what a client may do without one.
	Logins    bool
	Anonymous auth.Role
	// SelfSigned and ClientCertificates are of the box's TLS.
	SelfSigned, ClientCertificates bool
	// These say what the Actions routes do for GitHub's jobs, for Gitea's and Forgejo's, and with artifacts.
	VerifiesJobs, SharesSecret, ForwardsArtifacts bool
	// Downloads is whether the box may download from any host for Bazel.
	Downloads bool
}

// SetClientSettings has the lines for clients follow them. Until then those are for an open box.
func (f *Frontend) SetClientSettings(settings ClientSettings) { f.clientSettings.Store(&settings) }

func (f *Frontend) recipesFor(r *server.Request) []recipes.Recipe {
	s := f.clientSettings.Load()
	if s == nil {
		s = &ClientSettings{Anonymous: auth.Write}
	}
	box := recipes.Box{
		URL: s.PublicURL, Logins: s.Logins, Anonymous: s.Anonymous, SelfSigned: s.SelfSigned, ClientCertificates: s.ClientCertificates,
		VerifiesJobs: s.VerifiesJobs, SharesSecret: s.SharesSecret, ForwardsArtifacts: s.ForwardsArtifacts, Downloads: s.Downloads,
	}
	if box.URL == nil {
		scheme, rest, _ := strings.Cut(r.BaseURL(), "://")
		host, prefix, _ := strings.Cut(rest, "/")
		box.URL = (&url.URL{Scheme: scheme, Host: host, Path: "/"}).JoinPath(prefix)
	}
	if r.Tenant != "" { // Nobody reaches a namespace without a token.
		box.Anonymous = auth.None
	}
	return recipes.For(box)
}
