// Command rackcache is a build cache for racks of machines. This package owns
// the command line and the wiring, and no protocol or storage logic.
package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"rackcache/cmd/rackcache/internal/gocacheprog"
)

// version is set when linking a release.
var version = "development"

type commandLine struct {
	Serve       serveCommand        `cmd:"" default:"withargs" help:"Serve the cache. This is the default command."`
	Setup       setupCommand        `cmd:"" help:"Format devices and hand them to the installed service."`
	Status      statusCommand       `cmd:"" help:"Show a running box."`
	Builds      buildsCommand       `cmd:"" help:"List the recent builds, or show one with its misses and their reasons."`
	Entry       entryCommand        `cmd:"" help:"Show who wrote an entry, or why it is absent."`
	Usage       usageCommand        `cmd:"" help:"Show stored bytes and traffic by namespace, login and tool."`
	Purge       purgeCommand        `cmd:"" help:"Remove one entry, or all that one writer has stored."`
	Import      importCommand       `cmd:"" help:"Upload a directory of bazel-remote's, or Bazel's --disk_cache, to a running box. Only reads it."`
	Config      configCommand       `cmd:"" help:"Work with the settings."`
	Token       tokenCommand        `cmd:"" help:"Manage the tokens of an auth file."`
	Format      formatCommand       `cmd:"" help:"Make an empty store on a device or in a file."`
	Inspect     inspectCommand      `cmd:"" help:"Describe each device of a store. Only reads."`
	Check       checkCommand        `cmd:"" help:"Verify every checksum of a store that is not being served. Only reads."`
	Gocacheprog gocacheprog.Command `cmd:"" help:"Be the go command's cache, as GOCACHEPROG."`
	Bench       benchCommand        `cmd:"" help:"Load a box as a rack of build machines would, and check every byte. It uploads about 400 MiB."`
	Generate    generateCommand     `cmd:"" hidden:"" help:"Print the man page or the completion for bash."`

	Version kong.VersionFlag `short:"V" env:"-" help:"Print the version."`

	environment environment
}

// BeforeReset runs before kong reads any variable.
func (c *commandLine) BeforeReset(ctx *kong.Context) error { return c.environment.prepare(ctx) }

func newParser(line *commandLine) *kong.Kong {
	return kong.Must(line,
		kong.Name("rackcache"), kong.Description(`A build cache for racks of machines. For the settings, see "rackcache serve --help".`),
		kong.DefaultEnvars("RACKCACHE"), kong.Vars{"version": "rackcache " + version}, kong.Bind(&line.environment))
}

func main() {
	line := new(commandLine)
	parser := newParser(line)
	parsed, err := parser.Parse(os.Args[1:])
	if err != nil || len(settingFlags(parsed)) == 0 { // Commands that have settings warn of those too.
		printWarnings(line.environment.warnings)
	}
	if failure, ok := errors.AsType[*kong.ParseError](err); ok && failure.Context != nil {
		parser.Errorf("%s", explainUsage(withAdvice(err), failure.Context))
		os.Exit(failure.ExitCode())
	}
	parser.FatalIfErrorf(err)
	if err := parsed.Run(); err != nil {
		fmt.Fprintln(os.Stderr, "rackcache:", withAdvice(err))
		os.Exit(1)
	}
}

func printWarnings(warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(os.Stderr, "rackcache: warning:", warning)
	}
}

// withAdvice adds the next step to the system's own errors, which any command can meet.
func withAdvice(err error) string {
	underSystemd := os.Getenv("INVOCATION_ID") != "" && os.Getenv("NOTIFY_SOCKET") != ""
	hasAdvice := strings.Contains(err.Error(), "; ")
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return err.Error() + "; stop what has that port, which may be the rackcache service, or choose another with --listen"
	case errors.Is(err, syscall.EROFS) && underSystemd:
		return err.Error() + "; the service may write only below /var/lib/rackcache; allow more with ReadWritePaths= in: systemctl edit rackcache"
	case errors.Is(err, fs.ErrPermission) && underSystemd:
		return err.Error() + "; the service runs as the user rackcache; give that user the file, use rackcache setup for a device, and rackcache.socket for a port under 1024"
	case errors.Is(err, fs.ErrPermission) && os.Geteuid() != 0:
		return err.Error() + "; run this as a user who may, such as with sudo"
	case errors.Is(err, syscall.EISDIR) && !hasAdvice:
		return err.Error() + "; name a file in it"
	case errors.Is(err, fs.ErrNotExist) && !hasAdvice:
		return err.Error() + "; check the path"
	}
	return err.Error()
}
