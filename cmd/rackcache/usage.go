package main

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// kong's errors have no types of their own, so these go by their words.
var (
	unknownFlag        = regexp.MustCompile(`^unknown flag --([\w.-]+)`)
	unexpectedArgument = regexp.MustCompile(`^unexpected argument (\S+)$`)
)

// explainUsage returns kong's complaint about a command line, with what to do next.
func explainUsage(complaint string, ctx *kong.Context) string {
	if flag := unknownFlag.FindStringSubmatch(complaint); flag != nil && takesSettings(ctx) && bazelRemoteAdvice(flag[1]) != "" {
		return flag[0] + ": " + bazelRemoteAdvice(flag[1])
	}
	if argument := unexpectedArgument.FindStringSubmatch(complaint); argument != nil {
		return complaint + "; " + argumentAdvice(argument[1], ctx)
	}
	if strings.Contains(complaint, "port: expected a valid") {
		return complaint + "; port takes only a number, and an address goes in listen"
	}
	return complaint
}

// takesSettings reports whether the flags were meant as settings.
func takesSettings(ctx *kong.Context) bool {
	return ctx.Selected() == nil || len(settingFlags(ctx)) > 0
}

func argumentAdvice(argument string, ctx *kong.Context) string {
	takesURL := slices.ContainsFunc(ctx.Flags(), func(flag *kong.Flag) bool { return flag.Name == "url" })
	file, err := os.Stat(argument)
	switch isFirst := len(ctx.Args) > 0 && ctx.Args[0] == argument; {
	case argument == "true" || argument == "false":
		return "a switch takes its value after an equals sign, as in --access-log=false"
	case takesURL && strings.Contains(argument, ":"):
		return "the box is given with --url"
	case takesSettings(ctx) && (strings.HasSuffix(argument, ".toml") || err == nil && file.Mode().IsRegular()):
		return "a file of settings is given with --config"
	case isFirst && slices.Contains([]string{"reload", "restart", "start", "stop"}, argument):
		return fmt.Sprintf("for the service, run: systemctl %s rackcache", argument)
	case isFirst && (argument == "help" || argument == "version"):
		return "run: rackcache --" + argument
	case isFirst:
		var commands []string
		for _, command := range ctx.Model.Children {
			if !command.Hidden {
				commands = append(commands, command.Name)
			}
		}
		return fmt.Sprintf("the nearest command is %q, and rackcache --help lists them", nearest(argument, commands))
	}
	return "--help shows what this command takes"
}
