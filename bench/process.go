package main

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"rackcache/bench/internal/traffic"
	"rackcache/origin/origintest"
)

// A product is a way to start one of the servers.
type product struct {
	name    string
	program string
	// arguments may write files into the instance's directory.
	arguments func(*instance) ([]string, error)
	// readyPath answers 200 once it serves.
	readyPath string
	// endpoint is the S3 that it may read, if any.
	endpoint string
	// variables are added to its environment.
	variables []string
	// tls, if set, is what its clients connect with, and login is a header that they send.
	tls   *tls.Config
	login string
}

// An instance is a product with its own directory and ports.
type instance struct {
	product
	directory string
	address   string // for HTTP
	rpc       string // for gRPC
	cores     string // for taskset, if not the usual one
	cmd       *exec.Cmd
	ended     chan struct{}
}

func freeAddress() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

// with lends a new, empty server to use.
func (r *run) with(p product, use func(*instance) error) (err error) {
	s := &instance{product: p}
	if s.directory, err = os.MkdirTemp(r.directory, "server"); err != nil {
		return err
	}
	defer func() {
		s.stop()
		err = errors.Join(err, os.RemoveAll(s.directory))
		settleDisk()
	}()
	if s.address, err = freeAddress(); err != nil {
		return err
	}
	if err = s.start(); err == nil {
		err = use(s)
	}
	if err != nil {
		return s.explain(err)
	}
	return r.ctx.Err()
}

// settleDisk keeps the next server from paying for earlier writes.
func settleDisk() { syscall.Sync() }

// explain adds the server's name, and the end of its log.
func (s *instance) explain(err error) error {
	log, _ := os.ReadFile(s.path("log"))
	return fmt.Errorf("%s: %w\n%s", s.name, err, log[max(len(log)-2000, 0):])
}

func (s *instance) path(name string) string { return filepath.Join(s.directory, name) }

// client returns an HTTP client that the server lets in.
func (s *instance) client() *traffic.Client {
	return &traffic.Client{Address: s.address, TLS: s.tls, Headers: s.login}
}

// start returns once the server is ready.
func (s *instance) start() error {
	s.rpc = s.address
	arguments, err := s.arguments(s)
	if err != nil {
		return err
	}
	log, err := os.Create(s.path("log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command("taskset", append([]string{"-c", cmp.Or(s.cores, os.Getenv(serverCoreVariable)), s.program}, arguments...)...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.Env = append(origintest.Variables(cmp.Or(s.endpoint, "http://127.0.0.1:1")), "PATH="+os.Getenv("PATH"))
	cmd.Env = append(cmd.Env, s.variables...)
	if err := cmd.Start(); err != nil {
		return err
	}
	ended := make(chan struct{})
	s.cmd, s.ended = cmd, ended
	go func() {
		_ = cmd.Wait()
		close(ended)
	}()
	for began, deadline := time.Now(), time.After(5*time.Minute); ; {
		if _, err := s.probe(s.readyPath); err == nil {
			return nil
		}
		select {
		case <-ended:
			return errors.New("it ended before it was ready")
		case <-deadline:
			return errors.New("it never became ready")
		// Polling takes from a start that has all cores, so it slows down as that goes on.
		case <-time.After(max(2*time.Millisecond, time.Since(began)/100)):
		}
	}
}

func (s *instance) stop() {
	if s.cmd != nil {
		_ = s.cmd.Process.Signal(syscall.SIGTERM) // It fails if the server has ended by itself.
		<-s.ended
	}
}

// cpuTime is what the server's threads have used, in the kernel too.
func (s *instance) cpuTime() (total time.Duration) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", s.cmd.Process.Pid))
	for _, thread := range threads {
		text, _ := os.ReadFile(thread)
		first, _, _ := strings.Cut(string(text), " ")
		nanoseconds, _ := strconv.ParseInt(first, 10, 64)
		total += time.Duration(nanoseconds)
	}
	return total
}

// memory returns a field of /proc/<pid>/status, such as VmRSS, in bytes.
func (s *instance) memory(field string) (int64, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.cmd.Process.Pid))
	if err != nil {
		return 0, err
	}
	kibibytes, err := valueAfter(string(text), field+":")
	return int64(kibibytes) << 10, err
}

// metric returns one of rackcache's metrics.
func (s *instance) metric(name string) (float64, error) {
	page, err := s.probe("/metrics")
	if err != nil {
		return 0, err
	}
	return valueAfter(page, "rackcache_"+name)
}

func (s *instance) probe(path string) (string, error) {
	client := s.client()
	client.BufferBytes = 4 * kib
	defer client.Close()
	page, err := client.Get(path, "")
	return string(page), err
}

func valueAfter(text, label string) (float64, error) {
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[0] == label {
			return strconv.ParseFloat(fields[1], 64)
		}
	}
	return 0, fmt.Errorf("there is no figure for %s", label)
}
