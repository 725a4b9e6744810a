//go:build clients

package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
)

// A browser is one tab of Chromium, driven by the DevTools protocol over a pipe.
type browser struct {
	t        *testing.T
	commands *os.File
	replies  *bufio.Reader
	session  string
	calls    int
}

type devToolsResult struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value string }
}

func newBrowser(t *testing.T) *browser {
	testbed.NeedTools(t, "chromium")
	cmd := exec.Command("chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--hide-scrollbars",
		"--remote-debugging-pipe", "--user-data-dir="+t.TempDir())
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox")
	}
	theirCommands, commands, err := os.Pipe()
	testbed.Must(t, err)
	replies, theirReplies, err := os.Pipe()
	testbed.Must(t, err)
	cmd.ExtraFiles = []*os.File{theirCommands, theirReplies}
	p := launch(t, cmd)
	_, _ = theirCommands.Close(), theirReplies.Close()
	b := &browser{t: t, commands: commands, replies: bufio.NewReader(replies)}
	t.Cleanup(func() {
		_ = commands.Close() // That ends it, and its children.
		<-p.done
	})
	tab := b.call("Target.createTarget", `{"url":"about:blank"}`).TargetID
	b.session = b.call("Target.attachToTarget", `{"targetId":%q,"flatten":true}`, tab).SessionID
	b.call("Runtime.enable", "{}")
	return b
}

// call fails the test if the page has thrown an exception meanwhile.
func (b *browser) call(method, parameters string, values ...any) devToolsResult {
	b.t.Helper()
	b.calls++
	_, err := fmt.Fprintf(b.commands, `{"id":%d,"sessionId":%q,"method":%q,"params":%s}`+"\x00", b.calls, b.session, method, fmt.Sprintf(parameters, values...))
	testbed.Must(b.t, err)
	for {
		message, err := b.replies.ReadBytes(0)
		testbed.Must(b.t, err)
		var reply struct {
			ID     int
			Method string
			Result devToolsResult
			Error  *struct{ Message string }
		}
		if json.Unmarshal(bytes.TrimSuffix(message, []byte{0}), &reply) != nil || reply.Error != nil || reply.Method == "Runtime.exceptionThrown" {
			b.t.Fatalf("%s: %.2000s", method, message)
		} else if reply.ID == b.calls {
			return reply.Result
		}
	}
}

func (b *browser) evaluate(expression string) string {
	b.t.Helper()
	return b.call("Runtime.evaluate", `{"expression":%q}`, "String("+expression+")").Result.Value
}

func (b *browser) shows(words ...string) {
	b.t.Helper()
	var text string
	defer func() {
		if b.t.Failed() {
			b.t.Log(text)
		}
	}()
	for _, word := range words {
		testbed.Eventually(b.t, "the page shows "+word, func() bool {
			text = b.evaluate("document.body?.innerText")
			return strings.Contains(text, word)
		})
	}
}

func (b *browser) click(selector string) {
	b.evaluate(fmt.Sprintf("document.querySelector(%q).click()", selector))
}

// fits checks that nothing is cut off or off the screen, light and dark, at a desk and on a
// phone. If SCREENSHOTS names a directory, it leaves a picture of each there.
func (b *browser) fits(view string) {
	b.t.Helper()
	const clipped = `[...document.querySelectorAll("main *, nav *")].filter((e) => e.checkVisibility() && !e.closest("svg") && e.tagName !== "INPUT" &&
		(e.getBoundingClientRect().right > document.documentElement.clientWidth || e.clientWidth > 0 && e.scrollWidth > e.clientWidth + 1))
		.map((e) => e.tagName + ": " + e.textContent.slice(0, 40))`
	for _, width := range []int{360, 1100} {
		b.call("Emulation.setDeviceMetricsOverride", `{"width":%d,"height":700,"deviceScaleFactor":1,"mobile":false}`, width)
		b.call("Runtime.evaluate", `{"expression":"refresh(true).then(() => '')","awaitPromise":true}`)
		for _, scheme := range []string{"dark", "light"} {
			b.call("Emulation.setEmulatedMedia", `{"features":[{"name":"prefers-color-scheme","value":%q}]}`, scheme)
			if found := b.evaluate(clipped); found != "" {
				b.t.Errorf("%s, at a width of %d, clips %s", view, width, found)
			}
			if directory := os.Getenv("SCREENSHOTS"); directory != "" {
				picture := b.call("Page.captureScreenshot", `{"captureBeyondViewport":true,"clip":{"x":0,"y":0,"width":%d,"height":%s,"scale":1}}`,
					width, b.evaluate("Math.min(document.documentElement.scrollHeight, 2400)")).Data
				testbed.Must(b.t, os.WriteFile(filepath.Join(directory, fmt.Sprintf("%s-%d-%s.png", view, width, scheme)), picture, 0o600))
			}
		}
	}
}

const libraryRules = `def _step(ctx):
    out = ctx.actions.declare_file(ctx.label.name + ".o")
    ctx.actions.run_shell(inputs = ctx.files.srcs, outputs = [out], arguments = [out.path], mnemonic = "Compile",
        command = "sleep 0.2; head -c %d /dev/urandom >$1" % (100000 * len(ctx.label.name)))
    return [DefaultInfo(files = depset([out]))]

step = rule(_step, attrs = {"srcs": attr.label_list(allow_files = True)})

def library():
    [step(name = name, srcs = ["source"] if name == "parser" else []) for name in ["io", "json", "codec", "parser", "storage", "scheduler"]]
`

func TestClientChromiumAfterBazelBuilds(t *testing.T) {
	l, p := newLogins(t), newModulesProject(t, bazel9, "sha256")
	b := serve(t, append(newDisk(t, "64MiB"), "--auth-file", l.path, "--anonymous", "read")...)
	for seed := range 80 {
		b.Put(fmt.Sprint("/kv/gradle/", seed), testbed.Content(seed, testbed.MiB), bearer(l.confined)).Is(201)
		b.Get(fmt.Sprint("/kv/gradle/", seed*seed%(seed+3)), bearer(l.confined))
	}
	b.Get("/kv/k", "User-Agent: <img src=x onerror=alert(1)>").Is(404)
	p.write("lib/rules.bzl", libraryRules)
	p.write("lib/BUILD", "load(':rules.bzl', 'library')\nlibrary()\n")
	run := func(source string) string {
		p.write("lib/source", source)
		p.run(p.bazel, "clean")
		return p.run(p.bazel, "build", "//lib:all", "--remote_cache=grpc://"+b.Address, "--remote_header=Authorization=Bearer "+l.writer)
	}
	says(t, run("first"), "6 local")
	b.run(l.admin, "purge", ask[[]build](b, "", "builds", "--target", "//lib:scheduler")[0].LargestUploads[0].Path)
	says(t, run("second"), "4 remote cache hit", "2 local")
	if got := ask[[]build](b, "", "builds")[0]; got.Hits != 4 || got.Misses != 2 || got.Work < 0.8 || got.Work > 60 || got.Login != "ci" {
		t.Fatalf("%+v", got)
	}

	page := newBrowser(t)
	page.call("Page.navigate", `{"url":%q}`, b.URL)
	page.shows("ready", "% full", "too small", "33% of 12", "build --remote_cache=grpc://"+b.Address, "GitHub Actions")
	page.fits("overview")
	if lines := page.evaluate(`[...document.querySelectorAll("#overview path[class=bazel]")].filter((path) => path.getAttribute("d")).length`); lines != "6" {
		t.Errorf("%s charts have a line for Bazel", lines)
	}

	page.click(`nav a[href="#builds"]`)
	page.shows("4 of 6", "0 of 6")
	page.click("#build-list tbody tr:last-child a")
	page.shows("<img src=x onerror=alert(1)>")
	page.evaluate(fmt.Sprintf("document.getElementById('token').value = %q", l.admin))
	page.click("#login button")
	page.click(`nav a[href="#builds"]`)
	page.shows("guests")
	page.fits("builds")

	page.click("#build-list a")
	page.shows("bazel 9.0.0", "//lib:parser", "never stored", "//lib:scheduler", "an output is gone", "was purged", "//lib:json")
	page.fits("build")
	page.click("#build-results a")
	page.shows("present, on this box", "bazel-out/", "rackcache purge '/ac/")
	page.fits("entry")
	page.click(`nav a[href="#usage"]`)
	page.shows("gradle", "64 MiB, this box", "up to 60 s")
	page.fits("usage")
	page.evaluate(`location.hash = "#build?id=absent"`)
	page.shows(`no build with the id "absent"`)
}
