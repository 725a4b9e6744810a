package main

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
	"rackcache/origin/origintest"
)

// program is built once, and every test here sees the product only through it.
var program string

func TestMain(m *testing.M) {
	directory, err := os.MkdirTemp("", "rackcache-test")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(directory)
	program = filepath.Join(directory, "rackcache")
	if output, err := exec.Command("go", "build", "-o", program, ".").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("%v: %s", err, output))
	}
	m.Run()
}

// command keeps the machine's own settings and credentials from the binary.
func command(variables []string, arguments ...string) *exec.Cmd {
	cmd := exec.Command(program, arguments...)
	cmd.Env = slices.Concat(origintest.Variables("http://127.0.0.1:1"), []string{"RACKCACHE_CONFIG=/dev/null"}, variables)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// succeeds runs a command to its end, and returns its standard output.
func succeeds(t *testing.T, arguments ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd := command(nil, arguments...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%q: %v: %s", arguments, err, &stderr)
	}
	return string(output)
}

func fails(t *testing.T, words string, arguments ...string) {
	t.Helper()
	p := launch(t, command(nil, arguments...))
	testbed.Eventually(t, "it exits", func() bool { return p.exited() || strings.Contains(p.log.String(), "msg=ready") })
	if !p.exited() || p.outcome == nil || !strings.Contains(p.log.String(), words) {
		t.Fatalf("%q: got %v and %q, want a failure that says %q", arguments, p.outcome, p.log, words)
	}
}

func says(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Fatalf("%q is not in:\n%s", word, text)
		}
	}
}

type sharedBuffer struct {
	mu    sync.Mutex
	bytes []byte
}

func (b *sharedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.bytes = append(b.bytes, p...)
	return len(p), nil
}

func (b *sharedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return string(b.bytes)
}

// A process ends with its test at the latest.
type process struct {
	t       *testing.T
	cmd     *exec.Cmd
	log     *sharedBuffer
	done    chan struct{}
	outcome error
}

func launch(t *testing.T, cmd *exec.Cmd) *process {
	t.Helper()
	p := &process{t: t, cmd: cmd, log: &sharedBuffer{}, done: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = p.log, p.log
	testbed.Must(t, cmd.Start())
	go func() {
		p.outcome = cmd.Wait()
		close(p.done)
	}()
	t.Cleanup(p.kill)
	return p
}

func (p *process) exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

func (p *process) signal(signal os.Signal) {
	if err := p.cmd.Process.Signal(signal); !errors.Is(err, os.ErrProcessDone) {
		testbed.Must(p.t, err)
	}
}

func (p *process) awaitLog(words string) {
	p.t.Helper()
	testbed.Eventually(p.t, "the log says "+words, func() bool { return p.exited() || strings.Contains(p.log.String(), words) })
	says(p.t, p.log.String(), words)
}

func (p *process) kill() {
	p.signal(syscall.SIGKILL)
	<-p.done
}

func (p *process) stop() {
	p.t.Helper()
	p.signal(syscall.SIGTERM)
	p.awaitSuccess()
}

func (p *process) awaitSuccess() {
	p.t.Helper()
	if <-p.done; p.outcome != nil {
		p.t.Fatalf("it ended with %v:\n%s", p.outcome, p.log)
	}
}

// A box is the binary, serving.
type box struct {
	*process
	servertest.Client
}

var listening = regexp.MustCompile(`msg=listening address=(\S+)`)

func serve(t *testing.T, arguments ...string) box {
	t.Helper()
	return awaitReady(launch(t, command([]string{"RACKCACHE_LISTEN=127.0.0.1:0", "RACKCACHE_MEMORY=128MiB"}, arguments...)))
}

func awaitReady(p *process) box {
	p.t.Helper()
	p.awaitLog("msg=ready")
	return box{p, servertest.NewClient(p.t, listening.FindStringSubmatch(p.log.String())[1])}
}

func (b box) overTLS(config *tls.Config) box {
	b.URL, b.HTTP = "https://"+b.Address, &http.Client{Transport: &http.Transport{TLSClientConfig: config}}
	return b
}

// reload waits for the log to say how it went.
func (b box) reload() {
	b.t.Helper()
	outcomes := func() int { return len(reloadOutcome.FindAllString(b.log.String(), -1)) }
	before := outcomes()
	b.signal(syscall.SIGHUP)
	testbed.Eventually(b.t, "it has reloaded", func() bool { return outcomes() > before })
}

var reloadOutcome = regexp.MustCompile(`msg="?(reloaded|the reload has failed)`)

// newDisk returns the flags for a store in a new file.
func newDisk(t *testing.T, capacity string) []string {
	return []string{"--disk-path", filepath.Join(t.TempDir(), "store"), "--disk-capacity", capacity}
}

func cas(content []byte) string { return fmt.Sprintf("/cas/%x", sha256.Sum256(content)) }

func (b box) awaitBuckets(headers ...string) {
	b.t.Helper()
	pending := regexp.MustCompile(`"backlog":[1-9]`)
	testbed.Eventually(b.t, "the backlog is empty", func() bool { return !pending.Match(b.Get("/status", headers...).Is(200).Body) })
}

func serveWithBucket(t *testing.T, s3 *origintest.S3, arguments ...string) box {
	return awaitReady(launch(t, command(origintest.Variables(s3.URL), append(arguments, "--listen", "127.0.0.1:0", "--memory", "64MiB", "--origin", "s3://cache/p")...)))
}
