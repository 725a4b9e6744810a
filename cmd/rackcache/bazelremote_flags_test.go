package main

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
)

// theMovingPage returns, for each flag of bazel-remote's in its table, what stands beside it.
func theMovingPage(t *testing.T) map[string]string {
	page, err := os.ReadFile("../../docs/bazel-remote.md")
	testbed.Must(t, err)
	_, table, _ := strings.Cut(string(page), "\n## Flags\n")
	rows := map[string]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| (`--.*?) \\| (.*) \\|$").FindAllStringSubmatch(table, -1) {
		for _, flag := range regexp.MustCompile("`--([a-z0-9_.*]+)").FindAllStringSubmatch(row[1], -1) {
			rows[flag[1]] = row[2]
		}
	}
	return rows
}

func TestTheAdviceForBazelRemotesFlagsIsThatOfTheDocs(t *testing.T) {
	rows, help := theMovingPage(t), succeeds(t, "serve", "--help")
	if len(rows) < 40 {
		t.Fatal("the table has only", rows)
	}
	for flag, instead := range rows {
		advice := bazelRemoteAdvice(strings.ReplaceAll(flag, "*", "url"))
		if advice == "" {
			t.Errorf("--%s gets no advice", flag)
		}
		if setting := regexp.MustCompile(`; use ([a-z-]+)`).FindStringSubmatch(advice); setting != nil {
			says(t, instead, "`--"+setting[1])
			says(t, help, "--"+setting[1])
		}
	}
}

func TestEveryFlagOfTheRealBazelRemoteIsInTheDocs(t *testing.T) {
	needBazelRemote(t)
	rows, flags := theMovingPage(t), regexp.MustCompile(`(?m)^   --([a-z0-9_.]+) `).FindAllStringSubmatch(testbed.Run(t, "bazel-remote", "--help"), -1)
	if len(flags) == 0 {
		t.Fatal("its help names no flag")
	}
	for _, flag := range flags {
		if group, _, _ := strings.Cut(flag[1], "."); rows[flag[1]] == "" && rows[group+".*"] == "" {
			t.Errorf("the table lacks --%s", flag[1])
		}
	}
}
