package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
)

// layers are the top-level folders. Each may import only itself and those after it.
var layers = []string{"cmd", "packaging", "bench", "frontends", "origin", "pagecache", "blockdev"}

// forTests are packages that the product must not link.
var forTests = []string{"blockdev/faulty", "blockdev/testbed", "frontends/server/servertest", "origin/origintest"}

func mayImport(from, to string) bool {
	source, target := strings.Split(from, "/"), strings.Split(to, "/")
	switch {
	case slices.Contains(forTests, from) || from == "bench":
		return slices.Index(layers, source[0]) <= slices.Index(layers, target[0])
	case slices.Contains(forTests, to):
		return false
	case source[0] == "systemd" || target[0] == "systemd":
		return source[0] == "cmd" || source[0] == target[0]
	case source[0] == "frontends" && target[0] == "frontends":
		return slices.Contains([]string{source[1], "server", "auth", "internal"}, target[1])
	case source[0] == "frontends" || source[0] == "origin":
		return slices.Contains([]string{"origin", "pagecache"}, target[0])
	}
	return slices.Contains(layers, source[0]) && slices.Index(layers, source[0]) <= slices.Index(layers, target[0])
}

func TestImportsPointDown(t *testing.T) {
	listing := testbed.Run(t, "go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "rackcache/...")
	checked := 0
	for line := range strings.Lines(listing) {
		packages := strings.Fields(line)
		for _, imported := range packages[1:] {
			if to, ours := strings.CutPrefix(imported, "rackcache/"); ours {
				if checked++; !mayImport(strings.TrimPrefix(packages[0], "rackcache/"), to) {
					t.Errorf("%s imports %s", packages[0], imported)
				}
			}
		}
	}
	if checked == 0 {
		t.Fatal(listing)
	}
}

// binders give each request its store. No other package of frontends may choose a tenant.
var binders = []string{"frontends/server", "frontends/bazel/internal/rpc"}

func TestFrontendsSeeOnlyTheirRequestsStore(t *testing.T) {
	reachesTheDevice := regexp.MustCompile(`\.Local\(\)|pagecache\.(Store|Key|ParseKey|Writer)\b|\.Within\(|(?i:namespace)(\(.*\))?\.Key\(`)
	choosesATenant := regexp.MustCompile(`\.Bind\(|\.SetOwner\(|origin\.(Caller|Paged)\{|[sS]tore\.For\(|[cC]ache\.For\(`)
	listing := testbed.Run(t, "go", "list", "-f", `{{range .GoFiles}}{{$.ImportPath}} {{$.Dir}}/{{.}}{{"\n"}}{{end}}`, "rackcache/frontends/...")
	checked := 0
	for line := range strings.Lines(listing) {
		name, path, _ := strings.Cut(strings.TrimPrefix(strings.TrimSpace(line), "rackcache/"), " ")
		if path == "" || filepath.Base(path) == "deprecated.go" || slices.Contains(forTests, name) {
			continue
		}
		source, err := os.ReadFile(path)
		testbed.Must(t, err)
		found := reachesTheDevice.Find(source)
		if found == nil && !slices.Contains(binders, name) {
			found = choosesATenant.Find(source)
		}
		if checked++; found != nil {
			t.Errorf("%s has %s", path, found)
		}
	}
	if checked == 0 {
		t.Fatal(listing)
	}
}
