// Package gocacheprog owns the command line of the helper for Go. It builds on every system.
package gocacheprog

import (
	"fmt"
	"os"
	"path/filepath"

	"rackcache/cmd/rackcache/internal/flagtype"
	"rackcache/frontends/keyvalue/gocache"
)

// A Command is the flags of "rackcache gocacheprog".
type Command struct {
	URL   flagtype.WebAddress `required:"" placeholder:"URL" help:"The box, or a path below its /kv/."`
	Token string              `placeholder:"TOKEN" help:"The login, if the box needs one. The variable keeps it out of process lists."`
	flagtype.ClientTLS
	Dir     string        `placeholder:"DIR" help:"Where outputs are kept on this machine. Default: rackcache in the user's cache directory."`
	MaxSize flagtype.Size `default:"5GiB" placeholder:"SIZE" help:"What that directory is trimmed to after each command. Default: 5GiB."`
}

// Run serves the go command on standard input and output.
func (c *Command) Run() error {
	if c.Dir == "" {
		caches, err := os.UserCacheDir()
		if err != nil {
			return fmt.Errorf("--dir is needed: %w", err)
		}
		c.Dir = filepath.Join(caches, "rackcache")
	}
	config, err := c.Config()
	if err != nil {
		return err
	}
	return gocache.Run(os.Stdin, os.Stdout, gocache.Options{
		URL: c.URL.Parsed, Token: c.Token, TLS: config, Directory: c.Dir, MaxBytes: int64(c.MaxSize), Warnings: os.Stderr,
	})
}
