package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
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
	}
}

type tokenFlag struct {
	Token string `placeholder:"TOKEN" help:"The login, if the box needs one. The variable keeps it out of process lists."`
}

type statusCommand struct {
	URL webAddress `default:"http://127.0.0.1:8080" placeholder:"URL" help:"The box. Default: http://127.0.0.1:8080."`
	tokenFlag
	flagtype.ClientTLS
	JSON bool `name:"json" env:"-" help:"Print JSON."`
}

func (c *statusCommand) Run() error {
	query := "history"
	if c.JSON {
		query = ""
	}
	config, err := c.Config()
	if err != nil {
		return err
	}
	body, err := askBox(c.URL, "status", query, c.Token, config)
	if err != nil {
		return err
	}
	if c.JSON {
		_, err := os.Stdout.Write(body)
		return err
	}
	return admin.PrintStatus(os.Stdout, body)
}

// askBox returns the body of a route, or an error that says what to do next.
func askBox(box webAddress, route, query, token string, config *tls.Config) ([]byte, error) {
	const patience, maxReplyBytes = 10 * time.Second, 4 << 20
	target := box.Parsed.JoinPath(route)
	target.RawQuery = query
	request, err := http.NewRequest(http.MethodGet, target.String(), nil)
	if err != nil {
		return nil, err
	}
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	reply, err := (&http.Client{Transport: &http.Transport{TLSClientConfig: config}, Timeout: patience}).Do(request)
	if failure, ok := errors.AsType[*net.OpError](err); ok && failure.Op == "dial" || os.IsTimeout(err) {
		return nil, fmt.Errorf("no box answers at %v: %w", box, flagtype.WithAdvice(withoutURL(err)))
	} else if err != nil {
		return nil, fmt.Errorf("cannot talk to %v: %w", box, flagtype.WithAdvice(withoutURL(err)))
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(io.LimitReader(reply.Body, maxReplyBytes))
	switch reason, _, _ := strings.Cut(string(body), "\n"); {
	case err != nil || reply.StatusCode == http.StatusOK:
		return body, err
	case reply.StatusCode == http.StatusUnauthorized && token == "" && box.Parsed.User == nil:
		return nil, fmt.Errorf("%v needs a login; set RACKCACHE_TOKEN", box)
	case reply.StatusCode == http.StatusUnauthorized && strings.Contains(reason, "token expired"):
		return nil, fmt.Errorf("%v refuses this login: %.200q; rackcache token rotate makes a new one", box, reason)
	case reply.StatusCode == http.StatusNotFound && strings.Trim(box.Parsed.Path, "/") != "":
		return nil, fmt.Errorf("%v answers %s: %.200q; give --url without a path, unless a proxy needs one", box, reply.Status, reason)
	case reply.StatusCode == http.StatusUnauthorized:
		return nil, fmt.Errorf("%v refuses this login: %.200q; if the token is new, reload the box", box, reason)
	default:
		return nil, fmt.Errorf("%v answers %s: %.200q", box, reply.Status, reason)
	}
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
