package main

import (
	"errors"
	"log/slog"
	"strings"

	"rackcache/frontends/actions"
)

type actionsFlags struct {
	ActionsJWKS            keySource         `name:"actions-jwks" placeholder:"URL-OR-FILE" help:"Verify jobs' tokens with these keys, and keep repositories and branches apart."`
	ActionsIssuer          string            `placeholder:"URL" help:"The issuer that those tokens must name."`
	ActionsRepository      wordList[pattern] `placeholder:"REPOSITORY" help:"A repository that may use the cache: its id, its name, or a pattern such as owner/*. Repeatable."`
	ActionsSecretFile      filePath          `placeholder:"FILE" help:"The secret shared with Gitea's and Forgejo's runners, which then keeps their jobs apart."`
	ActionsUpstream        webAddress        `placeholder:"URL" help:"Forward the other results services, such as artifacts, to this server."`
	ActionsDirectDownloads bool              `help:"Hand out a backing bucket's own URL for an archive that has reached it."`
	PublicURL              webAddress        `placeholder:"URL" help:"The address in signed URLs and in the lines for clients. Default: the one that the client reached."`
}

// A keySource is a URL or a path.
type keySource string

func (s keySource) String() string {
	var address webAddress
	if strings.Contains(string(s), "://") && address.UnmarshalText([]byte(s)) == nil {
		return address.String()
	}
	return string(s)
}

func (f *actionsFlags) validate() error {
	if verifies := f.ActionsJWKS != ""; verifies != (f.ActionsIssuer != "") || verifies != (len(f.ActionsRepository) > 0) {
		return errors.New("--actions-jwks, --actions-issuer and --actions-repository go together")
	}
	return nil
}

// verifier returns nil if tokens are not verified.
func (f *actionsFlags) verifier(logger *slog.Logger) (*actions.Verifier, error) {
	if f.ActionsJWKS == "" {
		if f.ActionsSecretFile == "" {
			logger.Warn("there is no --actions-jwks or --actions-secret-file, so Actions jobs are not isolated: any may read and write every entry")
		}
		return nil, nil
	}
	return actions.NewVerifier(string(f.ActionsJWKS), f.ActionsIssuer, texts(f.ActionsRepository), logger)
}

// runnerSecret returns nil if no runner shares one.
func (f *actionsFlags) runnerSecret() (*actions.RunnerSecret, error) {
	if f.ActionsSecretFile == "" {
		return nil, nil
	}
	return actions.LoadRunnerSecret(string(f.ActionsSecretFile))
}
