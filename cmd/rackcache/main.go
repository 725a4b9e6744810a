// Command rackcache is a build cache for racks of machines. This package owns
// the command line and the wiring, and no protocol or storage logic.
package main

import (
	"fmt"
	"os"

	"github.com/alecthomas/kong"
)

// version is set when linking a release.
var version = "development"

type commandLine struct {
	Serve   serveCommand   `cmd:"" default:"withargs" help:"Serve the cache. This is the default command."`
	Format  formatCommand  `cmd:"" help:"Make an empty store on a device or in a file."`
	Inspect inspectCommand `cmd:"" help:"Describe a store. Only reads."`
	Check   checkCommand   `cmd:"" help:"Verify every checksum of a store that is not being served. Only reads."`
	Token   tokenCommand   `cmd:"" help:"Manage the tokens of an auth file."`

	Version kong.VersionFlag `short:"V" env:"-" help:"Print the version."`
}

func main() {
	parsed := kong.Parse(&commandLine{},
		kong.Name("rackcache"), kong.Description("A build cache for racks of machines."),
		kong.DefaultEnvars("RACKCACHE"), kong.Vars{"version": "rackcache " + version})
	if err := parsed.Run(); err != nil {
		fmt.Fprintln(os.Stderr, "rackcache:", err)
		os.Exit(1)
	}
}
