package main

import (
	"errors"
	"fmt"
	"os"
	"text/tabwriter"

	"rackcache/frontends/auth"
)

type accessFlags struct {
	AuthFile  string     `placeholder:"FILE" help:"Tokens, made by rackcache token add, and bcrypt passwords as in htpasswd."`
	Anonymous *auth.Role `placeholder:"none|read|write" help:"What a client may do without logging in. Default: write, or none with --auth-file."`
	AccessLog bool       `help:"Log each request."`
}

func (f *accessFlags) anonymous() auth.Role {
	switch {
	case f.Anonymous != nil:
		return *f.Anonymous
	case f.AuthFile != "":
		return auth.None
	}
	return auth.Write
}

func (f *accessFlags) validate() error {
	switch {
	case f.anonymous() == auth.Admin:
		return errors.New("--anonymous is none, read or write; an admin must log in")
	case f.anonymous() == auth.None && f.AuthFile == "":
		return errors.New("--anonymous none needs --auth-file, or nobody could use the cache")
	}
	return nil
}

type tokenCommand struct {
	Add    tokenAddCommand    `cmd:"" help:"Make a token and print it. Only its hash is kept."`
	List   tokenListCommand   `cmd:"" help:"List the logins."`
	Revoke tokenRevokeCommand `cmd:"" help:"Remove a login."`
}

type authFileFlag struct {
	AuthFile string `required:"" placeholder:"FILE" help:"The auth file."`
}

const reloadAdvice = "A running server takes this up on SIGHUP: systemctl reload rackcache"

type tokenAddCommand struct {
	authFileFlag
	Name      string    `arg:"" help:"What the token is for."`
	Role      auth.Role `required:"" env:"-" placeholder:"read|write|admin" help:"What it may do."`
	Namespace string    `env:"-" placeholder:"NAME" help:"Confine it to a cache that shares nothing with others."`
}

func (c *tokenAddCommand) Run() error {
	token, err := auth.AddToken(c.AuthFile, auth.Identity{Name: c.Name, Role: c.Role, Tenant: c.Namespace})
	if err != nil {
		return err
	}
	fmt.Println(token)
	fmt.Fprintln(os.Stderr, reloadAdvice)
	return nil
}

type tokenListCommand struct{ authFileFlag }

func (c *tokenListCommand) Run() error {
	entries, err := auth.List(c.AuthFile)
	if err != nil {
		return err
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NAME\tKIND\tROLE\tNAMESPACE")
	for _, e := range entries {
		kind := "password"
		if e.IsToken() {
			kind = "token"
		}
		fmt.Fprintf(table, "%s\t%s\t%v\t%s\n", e.Name, kind, e.Role, e.Tenant)
	}
	return table.Flush()
}

type tokenRevokeCommand struct {
	authFileFlag
	Name string `arg:"" help:"The login's name."`
}

func (c *tokenRevokeCommand) Run() error {
	err := auth.Revoke(c.AuthFile, c.Name)
	if err == nil {
		fmt.Fprintln(os.Stderr, reloadAdvice)
	}
	return err
}
