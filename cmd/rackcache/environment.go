package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"rackcache/frontends/auth/textfile"
	"rackcache/systemd"
)

const (
	variablePrefix = "RACKCACHE_"
	configVariable = variablePrefix + "CONFIG"
	// These two are the files that the unit names.
	installedSettings  = "/etc/rackcache/rackcache.toml"
	installedVariables = "/etc/rackcache/environment"
)

// Kubernetes, and Docker's links, describe each Service in variables that start with its
// name. For one named rackcache, RACKCACHE_PORT=tcp://… is among them.
var serviceVariable = regexp.MustCompile(`^RACKCACHE_(\w+_)?(SERVICE_(HOST|PORT)\w*=|PORT=(tcp|udp|sctp)://|PORT_\d+_(TCP|UDP|SCTP)\w*=)`)

// An environment is what is worth saying about the variables.
type environment struct{ warnings []string }

// prepare leaves kong only the variables that are meant as settings.
func (e *environment) prepare(ctx *kong.Context) error {
	command := ctx.Selected()
	if command == nil {
		return nil
	}
	if command.Path() == "config check" {
		if err := e.useInstalledFiles(ctx); err != nil {
			return err
		}
	}
	// Other commands share their shell with the server's variables, and with each other's.
	serves := len(settingFlags(ctx)) > 0
	own, known := variablesOf(command), []string{variablePrefix + "READ_ONLY"}
	for _, other := range ctx.Model.Leaves(false) {
		if !serves || other.Name == "status" || other == command {
			known = append(known, variablesOf(other)...)
		}
	}
	for _, variable := range os.Environ() {
		switch name, value, _ := strings.Cut(variable, "="); {
		case serves && strings.HasPrefix(name, "BAZEL_REMOTE_") && bazelRemoteAdvice(name[len("BAZEL_REMOTE_"):]) != "":
			e.warn("%s is ignored: %s", name, bazelRemoteAdvice(name[len("BAZEL_REMOTE_"):]))
		case !strings.HasPrefix(strings.ToUpper(name), variablePrefix):
		case serviceVariable.MatchString(variable):
			_ = os.Unsetenv(name)
		case value == "":
			if _ = os.Unsetenv(name); serves && slices.Contains(own, name) {
				e.warn("%s is empty, and so counts as unset", name)
			}
		case slices.Contains(known, name):
		case serves && bazelRemoteAdvice(name[len(variablePrefix):]) != "":
			e.warn("%s is ignored: %s", name, bazelRemoteAdvice(name[len(variablePrefix):]))
		default:
			e.warn("%s is ignored, as there is no such setting; the nearest is %s", name, nearest(name, known))
		}
	}
	return nil
}

func (e *environment) warn(format string, values ...any) {
	e.warnings = append(e.warnings, fmt.Sprintf(format, values...))
}

func variablesOf(command *kong.Node) (names []string) {
	for _, flag := range command.Flags {
		names = append(names, flag.Envs...)
	}
	return names
}

// useInstalledFiles has a check that names no file see what the service would.
func (e *environment) useInstalledFiles(ctx *kong.Context) error {
	path := os.Getenv(configVariable)
	if given := givenConfig(ctx); given != "" {
		path = given
	}
	if _, err := os.Stat(installedSettings); errors.Is(err, fs.ErrNotExist) || path != "" && path != installedSettings {
		return nil
	}
	if path == "" {
		fmt.Fprintln(os.Stderr, "rackcache: checking", installedSettings)
	}
	text, err := textfile.Read(installedVariables)
	if err != nil && !errors.Is(err, fs.ErrNotExist) && os.Getenv("INVOCATION_ID") == "" {
		e.warn("the service's variables are left out: %v; run this as root", err)
	}
	err = os.Setenv(configVariable, installedSettings)
	for _, variable := range systemd.ParseEnvironment(text) {
		err = errors.Join(err, os.Setenv(variable.Name, variable.Value))
	}
	return err
}
