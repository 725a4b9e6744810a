package main

import (
	"crypto/tls"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"golang.org/x/text/encoding/unicode"
	"google.golang.org/grpc/credentials/insecure"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

func settingsIn(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "rackcache.toml")
	testbed.Must(t, os.WriteFile(path, []byte(text), 0o600))
	return "--config=" + path
}

func TestFlagsWinAndThenVariables(t *testing.T) {
	file := settingsIn(t, `memory = "1GiB"
sync = "1s"
index_memory = 10_000_000
listen = ["127.0.0.1:1",
  "127.0.0.1:2"]
origin = "s3://bucket/a,b"
actions-upstream = "http://user:secret@127.0.0.1:1"
`)
	output, err := command([]string{"RACKCACHE_MEMORY=2GiB", "RACKCACHE_SYNC=2s"}, "config", "check", file, "--sync=always").Output()
	testbed.Must(t, err)
	says(t, string(output), `memory = "2.0 GiB"`, `sync = "always"`, `index-memory = "10000000"`, `listen = ["127.0.0.1:1", "127.0.0.1:2"]`,
		`origin = ["s3://bucket/a,b"]`, `"http://hidden@127.0.0.1:1"`, `anonymous = "write"`)
	if again := succeeds(t, "config", "check", settingsIn(t, string(output))); again != string(output) {
		t.Fatalf("the settings do not read back:\n%s", again)
	}
	b := serve(t, settingsIn(t, "access-log = true"))
	b.Get("/healthz").Is(200)
	b.awaitLog("path=/healthz")
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	text := "# Größe\r\nmemory = '4 GiB'\r\n\tdisk-capacity = \"41mb\" # decimal\r\ndisk-path = \"" + t.TempDir() + `"`
	saved := []string{text, "\ufeff" + text, strings.ReplaceAll(text, "\r\n", "\r")}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			wide, err := unicode.UTF16(order, mark).NewEncoder().String(text)
			testbed.Must(t, err)
			saved = append(saved, wide)
		}
	}
	for _, text := range saved {
		says(t, succeeds(t, "config", "check", settingsIn(t, text)), `memory = "4.0 GiB"`, `disk-capacity = "41000000"`)
	}
}

func TestMistakesNameTheLineAndTheCause(t *testing.T) {
	for line, words := range map[string]string{
		`memroy = "1GiB"`:          `the nearest is "memory"`,
		`anonymous = "raed"`:       `the nearest is "read"`,
		`disk-kind = "Block"`:      `the nearest is "block"`,
		`memory = "lots"`:          "not a size",
		`memory = 4GiB`:            "goes in quotes",
		`memory = “4GiB”`:          "typographic quotes",
		"memory\u00a0= \"4GiB\"":   "invisible character",
		`memory: "4GiB"`:           `key = "value"`,
		`memory = ["4GiB"]`:        "not a list",
		`listen = 8080`:            "with a port",
		`tls-self = "maybe"`:       "true",
		`[storage]`:                "no sections",
		`sync = "2s"`:              "sync",
		"disk-path = \"/caf\xe9\"": "save the file as UTF-8",
	} {
		p := launch(t, command(nil, "config", "check", settingsIn(t, "sync = \"1s\"\n"+line)))
		if <-p.done; p.outcome == nil {
			t.Errorf("%s was accepted", line)
		}
		says(t, p.log.String(), "rackcache.toml:2: ", words)
	}
	fails(t, "no such file", "config", "check", "--auth-file", filepath.Join(t.TempDir(), "absent"))
}

func FuzzSettingsFile(f *testing.F) {
	f.Add("# kept\nlisten = [\n  ':1', # one\n]\nmemory = '1GiB'\n")
	f.Fuzz(func(t *testing.T, text string) {
		before, err := parseSettings(text)
		if err != nil {
			return
		}
		changed, err := withSetting(text, "listen", `":2"`)
		testbed.Must(t, err)
		after, err := parseSettings(changed)
		isListen := func(a assignment) bool { return a.name == "listen" }
		if i := slices.IndexFunc(after, isListen); err != nil || i < 0 || after[i].values[0] != ":2" || len(slices.DeleteFunc(before, isListen)) != len(after)-1 {
			t.Fatalf("it becomes %q: %v", changed, err)
		}
	})
}

// busyBox has used every metric.
func busyBox(t *testing.T) box {
	s3 := origintest.New(t, "cache", "videos")
	s3.Put("videos", "v", []byte("video"))
	b := awaitReady(launch(t, command(origintest.Variables(s3.URL), "--listen", "127.0.0.1:0", "--memory", "32MiB", "--origin", s3.Address("cache").String())))
	for seed := range 30 {
		blob := testbed.Content(seed, testbed.MiB)
		b.Put(cas(blob), blob).Is(200)
	}
	b.Get("/fetch/videos/v", "Range: bytes=0-1").Is(206)
	b.Get("/kv/absent").Is(404)
	_, err := repb.NewCapabilitiesClient(dialGRPC(t, b.Address, insecure.NewCredentials())).GetCapabilities(t.Context(), &repb.GetCapabilitiesRequest{})
	testbed.Must(t, err)
	return b
}

func TestStatusInATerminal(t *testing.T) {
	b := busyBox(t)
	text := succeeds(t, "status", "--url", b.URL)
	says(t, text, "of 24 MiB", "evicted after going unused", "s3://cache", "build --remote_cache=grpc://"+b.Address)
	if !regexp.MustCompile(`keyvalue +0 +1 +0.0%`).MatchString(text) {
		t.Fatal(text)
	}
	says(t, succeeds(t, "status", "--url", b.URL, "--json"), `"ready":true`)
	b.stop()
	fails(t, "no box answers", "status", "--url", b.URL)
}

func TestDashboardsAndAlertsUseMetricsThatExist(t *testing.T) {
	logins := filepath.Join(t.TempDir(), "auth")
	token := succeeds(t, "token", "add", "ci", "--role=read", "--expires=1d", "--auth-file", logins)
	secure := serve(t, "--tls-self", "--auth-file", logins).overTLS(&tls.Config{InsecureSkipVerify: true})
	page := string(busyBox(t).Get("/metrics").Body) + string(secure.Get("/metrics", bearer(strings.TrimSpace(token))).Body)
	for _, file := range []string{"../../packaging/dashboard.json", "../../packaging/alerts.yml", "../../docs/monitoring.md"} {
		text, err := os.ReadFile(file)
		testbed.Must(t, err)
		names := regexp.MustCompile(`\b(rackcache|cachey|process)_[a-z_]*[a-z]\b`).FindAllString(string(text), -1)
		if says(t, page, names...); len(names) == 0 {
			t.Fatal(file, "names no metric")
		}
	}
}

func TestSystemdIsToldOfReadinessHealthAndTheStop(t *testing.T) {
	path := filepath.Join(t.TempDir(), "notify")
	socket, err := net.ListenPacket("unixgram", path)
	testbed.Must(t, err)
	defer socket.Close()
	b := awaitReady(launch(t, command([]string{"NOTIFY_SOCKET=" + path, "WATCHDOG_USEC=60000000"}, "--listen", "127.0.0.1:0", "--memory", "32MiB")))
	for _, want := range []string{"STATUS=Loading the index\nEXTEND_TIMEOUT_USEC=", "READY=1", "WATCHDOG=1\nSTATUS=Serving 0 objects", "STOPPING=1"} {
		if want == "STOPPING=1" {
			b.stop()
		}
		message := make([]byte, 1000)
		n, _, err := socket.ReadFrom(message)
		testbed.Must(t, err)
		says(t, string(message[:n]), want)
	}
}
