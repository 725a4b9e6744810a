package main

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/alecthomas/kong"
)

type generateCommand struct {
	What string `arg:"" enum:"man,bash"`
}

func (c *generateCommand) Run(ctx *kong.Context) error {
	out := bufio.NewWriter(os.Stdout)
	if commands := ctx.Model.Leaves(true); c.What == "man" {
		printManual(out, commands)
	} else {
		printCompletion(out, commands)
	}
	return out.Flush()
}

func visibleFlags(command *kong.Node) (flags []*kong.Flag) {
	for _, flag := range command.Flags {
		if !flag.Hidden {
			flags = append(flags, flag)
		}
	}
	return flags
}

var roff = strings.NewReplacer(`\`, `\e`, "-", `\-`, "…", "...").Replace

func printManual(w io.Writer, commands []*kong.Node) {
	fmt.Fprintf(w, ".TH RACKCACHE 1 \"\" \"rackcache %s\"\n.SH NAME\nrackcache \\- a build cache for racks of machines\n", version)
	fmt.Fprintln(w, ".SH SYNOPSIS\n.B rackcache\n[command] [flags]\n.SH DESCRIPTION")
	fmt.Fprintln(w, roff("Each flag of serve is also a key of the TOML file, and a variable such as RACKCACHE_DISK_PATH. "+
		"Flags win, and then variables. SIGHUP takes up changed logins, certificates and anonymous access.\n.SH COMMANDS"))
	for _, command := range commands {
		fmt.Fprintf(w, ".SS %s\n%s\n", roff(strings.TrimSuffix(command.Summary(), " [flags]")), roff(command.Help))
		if command.Path() == "config check" {
			fmt.Fprintln(w, "It takes the flags of serve.")
			continue
		}
		for _, flag := range visibleFlags(command) {
			fmt.Fprintf(w, ".TP\n.B %s\n%s\n", roff(flag.String()), roff(flag.Help))
		}
	}
	fmt.Fprintln(w, ".SH FILES\n.TP\n.I /etc/rackcache/rackcache.toml\nThe service's settings.\n.TP\n.I /usr/share/doc/rackcache\nThe full manual.")
}

func printCompletion(w io.Writer, commands []*kong.Node) {
	fmt.Fprintln(w, "_rackcache() {\n  local words\n  case \"${COMP_WORDS[*]:1:COMP_CWORD-1} \" in")
	below, defaults := map[string][]string{}, ""
	var groups []string
	for _, command := range commands {
		words := []string{"--help"}
		for _, flag := range visibleFlags(command) {
			words = append(words, "--"+flag.Name)
		}
		fmt.Fprintf(w, "  '%s '*) words='%s' ;;\n", command.Path(), strings.Join(words, " "))
		if command.Name == "serve" {
			defaults = strings.Join(words, " ")
		}
		group, name, _ := strings.Cut(command.Path(), " ")
		if below[group] = append(below[group], name); len(below[group]) == 1 {
			groups = append(groups, group)
		}
	}
	for _, group := range groups {
		if below[group][0] != "" {
			fmt.Fprintf(w, "  '%s ') words='%s' ;;\n", group, strings.Join(below[group], " "))
		}
	}
	fmt.Fprintf(w, "  ' ') words='%s --version %[2]s' ;;\n  *) words='%[2]s' ;;\n  esac\n", strings.Join(groups, " "), defaults)
	fmt.Fprintln(w, `  mapfile -t COMPREPLY < <(compgen -W "$words" -- "${COMP_WORDS[COMP_CWORD]}")`+"\n}\ncomplete -o default -F _rackcache rackcache")
}
