package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"text/tabwriter"
	"time"

	"rackcache/frontends/auth"
)

type tokenCommand struct {
	Add    tokenAddCommand    `cmd:"" help:"Make a token and print it. Only its hash is kept."`
	Rotate tokenRotateCommand `cmd:"" help:"Replace a token and print the new one. The old one stays valid for a while."`
	Role   tokenRoleCommand   `cmd:"" help:"Give the user of a password a role, in a way that htpasswd keeps."`
	List   tokenListCommand   `cmd:"" help:"List the logins."`
	Revoke tokenRevokeCommand `cmd:"" help:"Remove a login."`
}

type authFileFlag struct {
	AuthFile filePath `required:"" placeholder:"FILE" help:"The auth file."`
}

// change edits the file, and says how to put that into force.
func (f *authFileFlag) change(edit func(path string) error) error {
	_, before := os.Stat(string(f.AuthFile))
	if err := edit(string(f.AuthFile)); err != nil {
		return err
	}
	if errors.Is(before, fs.ErrNotExist) {
		fmt.Fprintf(os.Stderr, "%s is a new file, which a server uses only if its auth-file setting names it.\n", f.AuthFile)
	}
	fmt.Fprintln(os.Stderr, "A running server takes this up on SIGHUP: systemctl reload rackcache")
	return nil
}

type identityFlags struct {
	Name string    `arg:"" help:"The login's name, such as what a token is for."`
	Role auth.Role `required:"" env:"-" placeholder:"read|write|admin" help:"What it may do."`
}

type expiryFlag struct {
	Expires *period `env:"-" placeholder:"DURATION" help:"How long the new token is valid, such as 90d. 0 is for ever, as is leaving it out."`
}

// expiry is rounded up, as the file holds whole seconds.
func (f *expiryFlag) expiry() time.Time {
	if f.Expires == nil || *f.Expires == 0 {
		return time.Time{}
	}
	return time.Now().Add(time.Duration(*f.Expires) + time.Second).Truncate(time.Second)
}

type tokenAddCommand struct {
	authFileFlag
	identityFlags
	Namespace string `env:"-" placeholder:"NAME" help:"Confine it to a cache that shares nothing with others."`
	expiryFlag
}

func (c *tokenAddCommand) Run() error {
	return c.change(func(path string) error {
		return printToken(auth.AddTokenUntil(path, auth.Identity{Name: c.Name, Role: c.Role, Tenant: c.Namespace}, c.expiry()))
	})
}

func printToken(token string, err error) error {
	if err == nil {
		_, err = fmt.Println(token)
	}
	return err
}

type tokenRotateCommand struct {
	authFileFlag
	Name  string `arg:"" help:"The token's name."`
	Grace period `env:"-" default:"1d" placeholder:"DURATION" help:"How long the old token stays valid. Default: 1d."`
	expiryFlag
}

func (c *tokenRotateCommand) Run() error {
	entries, err := auth.List(string(c.AuthFile))
	if err != nil {
		return err
	}
	if c.Expires == nil && slices.ContainsFunc(entries, func(e auth.Entry) bool { return e.Name == c.Name && !e.Replaced && !e.Expires.IsZero() }) {
		return fmt.Errorf("the token %q has an expiry; give the new one's with --expires 90d, or --expires 0 for none", c.Name)
	}
	return c.change(func(path string) error {
		return printToken(auth.Rotate(path, c.Name, auth.Rotation{OldUntil: time.Now().Add(time.Duration(c.Grace)), Expires: c.expiry()}))
	})
}

type tokenRoleCommand struct {
	authFileFlag
	identityFlags
	Namespace *string `env:"-" placeholder:"NAME" help:"Confine it to a cache that shares nothing with others. An empty name is the shared cache. Default: where it is now."`
}

func (c *tokenRoleCommand) Run() error {
	return c.change(func(path string) error {
		if err := c.setRole(path); err != nil {
			return err
		}
		// A misspelt name would leave the user who was meant free to write.
		entries, err := auth.List(path)
		if err == nil && !slices.ContainsFunc(entries, func(e auth.Entry) bool { return e.Name == c.Name }) {
			fmt.Fprintf(os.Stderr, "%q has no password yet; set one with: htpasswd -B %s %[1]q\n", c.Name, path)
		}
		return err
	})
}

func (c *tokenRoleCommand) setRole(path string) error {
	if c.Namespace == nil {
		return auth.ChangeRole(path, c.Name, c.Role)
	}
	return auth.SetRole(path, auth.Identity{Name: c.Name, Role: c.Role, Tenant: *c.Namespace})
}

type tokenListCommand struct{ authFileFlag }

func (c *tokenListCommand) Run() error {
	entries, err := auth.List(string(c.AuthFile))
	if err != nil {
		return err
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	// Scripts that read the last column of a file without expiries go on working.
	header, expiries := "NAME\tKIND\tROLE\tNAMESPACE", slices.ContainsFunc(entries, func(e auth.Entry) bool { return !e.Expires.IsZero() })
	if expiries {
		header += "\tEXPIRES"
	}
	fmt.Fprintln(table, header)
	for _, e := range entries {
		kind := "password"
		if e.IsToken() {
			kind = "token"
		}
		if fmt.Fprintf(table, "%s\t%s\t%v\t%s", e.Name, kind, e.Role, e.Tenant); expiries {
			fmt.Fprint(table, "\t", describeExpiry(e))
		}
		fmt.Fprintln(table)
	}
	return table.Flush()
}

func describeExpiry(e auth.Entry) string {
	switch when := e.Expires.Format(time.RFC3339); {
	case e.Expires.IsZero():
		return "never"
	case time.Now().After(e.Expires):
		return when + " (expired)"
	case e.Replaced:
		return when + " (replaced)"
	default:
		return when
	}
}

type tokenRevokeCommand struct {
	authFileFlag
	Name string `arg:"" help:"The login's name."`
}

func (c *tokenRevokeCommand) Run() error {
	if _, err := os.Stat(string(c.AuthFile)); err != nil {
		return err
	}
	return c.change(func(path string) error { return auth.Revoke(path, c.Name) })
}
