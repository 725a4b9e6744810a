package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"time"

	"rackcache/bench/rack"
	"rackcache/cmd/rackcache/internal/flagtype"
	"rackcache/frontends/admin"
)

// forClients returns what the lines on the status page depend on.
func (s *settings) forClients() admin.ClientSettings {
	return admin.ClientSettings{
		PublicURL: s.Actions.PublicURL.Parsed, Logins: s.Access.AuthFile != "", Anonymous: s.Access.anonymous(),
		SelfSigned: s.Network.TLS.Self, ClientCertificates: s.Network.TLS.ClientCA != "",
		VerifiesJobs: s.Actions.ActionsJWKS != "", SharesSecret: s.Actions.ActionsSecretFile != "", ForwardsArtifacts: s.Actions.ActionsUpstream.Parsed != nil,
		Downloads: len(s.Assets.AssetAllow) > 0,
	}
}

type tokenFlag struct {
	Token string `placeholder:"TOKEN" help:"The login, if the box needs one. The variable keeps it out of process lists."`
}

type statusCommand struct{ boxFlags }

func (c *statusCommand) Run() error {
	route := "/status?history"
	if c.JSON {
		route = "/status"
	}
	return c.show(question{http.MethodGet, route, 10 * time.Second}, admin.PrintStatus)
}

type benchCommand struct {
	URL webAddress `required:"" placeholder:"URL" help:"The box."`
	tokenFlag
	flagtype.ClientTLS
	Machines int `default:"200" env:"-" placeholder:"N" help:"How many build at once. Default: 200."`
	Actions  int `default:"200" env:"-" placeholder:"N" help:"The actions in each one's build. Default: 200."`
}

func (c *benchCommand) Run() error {
	const most = 10_000
	if min(c.Machines, c.Actions) < 1 || max(c.Machines, c.Actions) > most {
		return fmt.Errorf("--machines and --actions are from 1 to %d", most)
	}
	config, err := c.Config()
	if err != nil {
		return err
	}
	fmt.Fprintf(os.Stderr, "filling %v, and then building on %d machines\n", c.URL, c.Machines)
	result, err := rack.Run(context.Background(), rack.Options{URL: c.URL.Parsed, Token: c.Token, TLS: config, Machines: c.Machines, Actions: c.Actions})
	if err != nil {
		return flagtype.WithAdvice(err)
	}
	fmt.Println(result)
	return nil
}
