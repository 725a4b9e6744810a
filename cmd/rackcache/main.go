// Command rackcache is a build cache for racks of machines. This package owns
// the command line and the wiring, and no protocol or storage logic.
package main

import (
	"fmt"
	"os"

	"github.com/alecthomas/kong"

	"rackcache/cmd/rackcache/internal/gocacheprog"
)

// version is set when linking a release.
var version = "development"

type commandLine struct {
	Serve       serveCommand        `cmd:"" default:"withargs" help:"Serve the cache. This is the default command."`
	Setup       setupCommand        `cmd:"" help:"Format devices and hand them to the installed service."`
	Status      statusCommand       `cmd:"" help:"Show a running box."`
	Config      configCommand       `cmd:"" help:"Work with the settings."`
	Token       tokenCommand        `cmd:"" help:"Manage the tokens of an auth file."`
	Format      formatCommand       `cmd:"" help:"Make an empty store on a device or in a file."`
	Inspect     inspectCommand      `cmd:"" help:"Describe each device of a store. Only reads."`
	Check       checkCommand        `cmd:"" help:"Verify every checksum of a store that is not being served. Only reads."`
	Gocacheprog gocacheprog.Command `cmd:"" help:"Be the go command's cache, as GOCACHEPROG."`
	Bench       benchCommand        `cmd:"" help:"Load a box as a rack of build machines would, and check every byte. It uploads about 400 MiB."`
	Generate    generateCommand     `cmd:"" hidden:"" help:"Print the man page or the completion for bash."`

	Version kong.VersionFlag `short:"V" env:"-" help:"Print the version."`
}

func main() {
	parsed := kong.Parse(&commandLine{},
		kong.Name("rackcache"), kong.Description(`A build cache for racks of machines. For the settings, see "rackcache serve --help".`),
		kong.DefaultEnvars("RACKCACHE"), kong.Vars{"version": "rackcache " + version})
	if err := parsed.Run(); err != nil {
		fmt.Fprintln(os.Stderr, "rackcache:", err)
		os.Exit(1)
	}
}
