package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
)

// check returns all that config check prints, and whether it passes.
func check(variables []string, arguments ...string) (string, bool) {
	output, err := command(variables, append([]string{"config", "check"}, arguments...)...).CombinedOutput()
	return string(output), err == nil
}

func TestCheckAndServeRefuseTheSameSettings(t *testing.T) {
	directory := t.TempDir()
	notes, missing := filepath.Join(directory, "notes"), filepath.Join(directory, "mount", "store")
	testbed.Must(t, os.WriteFile(notes, []byte("my notes"), 0o600))
	disk := func(path string) string { return `disk-path = "` + path + "\"\n" }
	for text, words := range map[string]string{
		`memory = 4096`:                             "was 4096MiB meant?",
		disk(directory) + `disk-capacity = 100`:     "was 100GiB meant?",
		disk(directory) + `disk-capacity = "4EB"`:   "too little for a store",
		disk("~/cache"):                             "only a shell expands the ~",
		disk(missing):                               "the directory " + filepath.Dir(missing) + " does not exist",
		disk("/dev/absent1, /dev/absent2"):          "repeat the flag or write a list",
		disk(notes):                                 "data of an unknown kind",
		`auth-file = "$HOME/auth"`:                  "only a shell expands the $HOME",
		`auth-file = "` + missing + `"`:             "token add makes one",
		`listen = [":8080", "127.0.0.1:8080"]`:      "overlap",
		"listen = \"127.0.0.1:8080\"\nport = 8080":  "want the same port",
		`listen = "http://127.0.0.1:8080"`:          "not an address with a port",
		`listen = "192.0.2.1:8080"`:                 "not an address of this machine",
		`trusted-proxy = "proxy.example"`:           "neither an address nor a network",
		`origin = "s3://one/cache, s3://two/cache"`: "each bucket is a value of its own",
		`max_size = 100`:                            "bazel-remote's; use disk-capacity",
		`memory =`:                                  "the value is missing",
		`port = ":8080"`:                            "an address goes in listen",
		`auth-file = "` + directory + `"`:           "name a file in it",
		`dir: /data`:                                "TOML and not YAML",
	} {
		file := settingsIn(t, text)
		fails(t, words, "config", "check", file)
		fails(t, words, "serve", file)
	}
	fails(t, "bazel-remote's; use disk-path", "--dir", "/data")
	fails(t, "bazel-remote's; use origin", "serve", "--s3.bucket=b")
	fails(t, "does not exist; make", "format", missing)
	fails(t, "does not exist; make", "token", "add", "ci", "--role=read", "--auth-file", missing)
	if entries, _ := os.ReadDir(directory); len(entries) != 1 {
		t.Fatalf("something was made: %v", entries)
	}
}

func TestAMistypedCommandLineGetsAdvice(t *testing.T) {
	for line, words := range map[string]string{
		"stauts":                                   `the nearest command is "status"`,
		"reload":                                   "systemctl reload rackcache",
		"version":                                  "rackcache --version",
		"rackcache.toml":                           "given with --config",
		"config check rackcache.toml":              "given with --config",
		"config check --tls-self false":            "after an equals sign",
		"config check --port :8080":                "an address goes in listen",
		"config check --config absent":             "check the path",
		"status http://127.0.0.1:1":                "given with --url",
		"token list --auth-file absent":            "check the path",
		"inspect absent":                           "check the path",
		"format one two":                           "--help shows",
		"status --url " + serve(t).URL + "/status": "without a path",
	} {
		fails(t, words, strings.Fields(line)...)
	}
}

func TestSettingsAreUnderstoodAsMeant(t *testing.T) {
	for text, want := range map[string]string{
		`listen = "*:8080"`:                       `listen = [":8080"]`,
		`listen = ["127.0.0.1:1", "127.0.0.1:1"]`: `listen = ["127.0.0.1:1"]`,
		`listen = "127.0.0.1:1, 127.0.0.1:2"`:     `listen = ["127.0.0.1:1", "127.0.0.1:2"]`,
		`fetch-allow = "a, b"`:                    `fetch-allow = ["a", "b"]`,
		`fetch-allow = []`:                        `fetch-allow = []`,
		"origin = []\ndisk-path = []":             `listen = ["127.0.0.1:8080"]`,
		`trusted-proxy = ["10.1.2.3/8", "::1"]`:   `trusted-proxy = ["10.0.0.0/8", "::1/128"]`,
	} {
		says(t, succeeds(t, "config", "check", settingsIn(t, text)), want)
	}
}

func TestWhatWorksButSurprisesIsWarnedOf(t *testing.T) {
	directory := t.TempDir()
	for text, words := range map[string]string{
		"memory = 4096\ndisk-path = '" + directory + "'": "was 4096MiB meant?",
		`memory = "4EB"`:              "this machine has",
		`port = 8080`:                 "for those, use --listen",
		`listen = ":8080"`:            "can poison builds",
		`fetch-allow = "s3://videos"`: "can match no bucket",
		`trusted-proxy = "0.0.0.0/0"`: "covers every address",
		"disk-path = ['" + directory + "', '/dev/absent']": "would start without a device",
	} {
		output, passes := check(nil, settingsIn(t, text))
		if says(t, output, "warning: ", words); !passes {
			t.Errorf("%s was refused: %s", text, output)
		}
	}
}

func TestVariablesThatAreNoSettings(t *testing.T) {
	variables := []string{
		"RACKCACHE_LISTEN=127.0.0.1:0", "RACKCACHE_MEMORY=32MiB", "RACKCACHE_AUTHFILE=/etc/secret", "RACKCACHE_SYNC=", "BAZEL_REMOTE_DIR=/data", "RACKCACHE_TOKEN=t",
		"RACKCACHE_PORT=tcp://10.0.0.1:8080", "RACKCACHE_PORT_8080_TCP_ADDR=10.0.0.1", "RACKCACHE_SERVICE_HOST=10.0.0.1", "RACKCACHE_GRPC_SERVICE_PORT_HTTP=1",
	}
	checked, _ := check(variables)
	b := awaitReady(launch(t, command(variables)))
	for _, output := range []string{checked, b.log.String(), string(b.Get("/status").Body)} {
		says(t, output, "RACKCACHE_AUTHFILE is ignored", "the nearest is RACKCACHE_AUTH_FILE", "RACKCACHE_SYNC is empty", "BAZEL_REMOTE_DIR is ignored")
		if strings.Count(output, "is ignored") != 2 || strings.Contains(output, "/etc/secret") {
			t.Fatal(output)
		}
	}
}
