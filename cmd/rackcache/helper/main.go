// Command helper is rackcache for macOS and Windows, where the server does not build.
// It has only the gocacheprog command. "make helpers" builds it under the name
// rackcache, so that one value of GOCACHEPROG serves on every system.
package main

import (
	"github.com/alecthomas/kong"

	"rackcache/cmd/rackcache/internal/gocacheprog"
)

// version is set when linking a release.
var version = "development"

type commandLine struct {
	Gocacheprog gocacheprog.Command `cmd:"" help:"Be the go command's cache, as GOCACHEPROG."`

	Version kong.VersionFlag `short:"V" env:"-" help:"Print the version."`
}

func main() {
	parsed := kong.Parse(&commandLine{},
		kong.Name("rackcache"), kong.Description("The go command's client of a rackcache box. The server itself runs on Linux."),
		kong.DefaultEnvars("RACKCACHE"), kong.Vars{"version": "rackcache " + version})
	parsed.FatalIfErrorf(parsed.Run())
}
