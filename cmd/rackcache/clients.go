package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"rackcache/bench/rack"
	"rackcache/frontends/admin"
)

// forClients returns what the lines on the status page depend on.
func (s *settings) forClients() admin.ClientSettings {
	return admin.ClientSettings{
		PublicURL: s.Actions.PublicURL.Parsed, Logins: s.Access.AuthFile != "", Anonymous: s.Access.anonymous(),
		SelfSigned: s.Network.TLSSelf, ClientCertificates: s.Network.TLSClientCA != "",
		VerifiesJobs: s.Actions.ActionsJWKS != "", SharesSecret: s.Actions.ActionsSecretFile != "", ForwardsArtifacts: s.Actions.ActionsUpstream.Parsed != nil,
	}
}

type tokenFlag struct {
	Token string `placeholder:"TOKEN" help:"The login, if the box needs one. The variable keeps it out of process lists."`
}

type statusCommand struct {
	URL webAddress `default:"http://127.0.0.1:8080" placeholder:"URL" help:"The box. Default: http://127.0.0.1:8080."`
	tokenFlag
	Insecure bool `help:"Accept any certificate, such as that of --tls-self."`
	JSON     bool `name:"json" env:"-" help:"Print JSON."`
}

func (c *statusCommand) Run() error {
	const patience, maxReplyBytes = 10 * time.Second, 4 << 20
	target := c.URL.Parsed.JoinPath("status")
	if !c.JSON {
		target.RawQuery = "history"
	}
	request, err := http.NewRequest(http.MethodGet, target.String(), nil)
	if err != nil {
		return err
	}
	if c.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.Token)
	}
	transport := &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: c.Insecure}}
	reply, err := (&http.Client{Transport: transport, Timeout: patience}).Do(request)
	if err != nil {
		return fmt.Errorf("no box answers at %v: %w", c.URL, withoutURL(err))
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(io.LimitReader(reply.Body, maxReplyBytes))
	switch {
	case err != nil:
		return err
	case reply.StatusCode == http.StatusUnauthorized:
		return fmt.Errorf("%v needs a login; set RACKCACHE_TOKEN", c.URL)
	case reply.StatusCode != http.StatusOK:
		return fmt.Errorf("%v answers %s", c.URL, reply.Status)
	case c.JSON:
		_, err := os.Stdout.Write(body)
		return err
	}
	return admin.PrintStatus(os.Stdout, body)
}

type benchCommand struct {
	URL webAddress `required:"" placeholder:"URL" help:"The box."`
	tokenFlag
	Insecure bool `help:"Accept any certificate, such as that of --tls-self."`
	Machines int  `default:"200" env:"-" placeholder:"N" help:"How many build at once. Default: 200."`
	Actions  int  `default:"200" env:"-" placeholder:"N" help:"The actions in each one's build. Default: 200."`
}

func (c *benchCommand) Run() error {
	const most = 10_000
	if min(c.Machines, c.Actions) < 1 || max(c.Machines, c.Actions) > most {
		return fmt.Errorf("--machines and --actions are from 1 to %d", most)
	}
	fmt.Fprintf(os.Stderr, "filling %v, and then building on %d machines\n", c.URL, c.Machines)
	result, err := rack.Run(context.Background(), rack.Options{URL: c.URL.Parsed, Token: c.Token, Insecure: c.Insecure, Machines: c.Machines, Actions: c.Actions})
	if err == nil {
		fmt.Println(result)
	}
	return err
}
