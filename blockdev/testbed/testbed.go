// Package testbed owns what tests and benchmarks in every folder need of the
// machine: loop devices, installed tools and seeded bytes. The product does not
// import it.
package testbed

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

// Sizes, to write tests in.
const (
	KiB = 1 << 10
	MiB = 1 << 20
	GiB = 1 << 30
)

// Content returns incompressible bytes that depend on the seed alone.
func Content(seed, size int) []byte {
	data := make([]byte, size)
	_, _ = Stream(seed).Read(data)
	return data
}

// Compressible is Content that zstd shrinks about as much as compiled code.
func Compressible(seed, size int) []byte {
	const wordBytes = 8
	words, content := Content(seed, 256*wordBytes), make([]byte, 0, size+wordBytes)
	for i := range words {
		words[i] &= 0x3f
	}
	for _, pick := range Content(^seed, size/wordBytes+1) {
		content = append(content, words[int(pick)*wordBytes:][:wordBytes]...)
	}
	return content[:size]
}

// Stream returns the endless form of Content.
func Stream(seed int) *rand.ChaCha8 {
	var state [32]byte
	binary.LittleEndian.PutUint64(state[:], uint64(seed))
	return rand.NewChaCha8(state)
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits for a condition that something in the background brings about.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting until %s", what)
		}
	}
}

// Lacks skips a test that this machine cannot run. Under CI=true it fails it.
func Lacks(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("this test needs %s", what)
	}
	t.Skipf("this test needs %s", what)
}

// NeedTools is Lacks unless all the programs are on PATH.
func NeedTools(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			Lacks(t, program+" on PATH")
		}
	}
}

// Run runs a program that must succeed, and returns all that it printed.
func Run(t testing.TB, program string, arguments ...string) string {
	t.Helper()
	NeedTools(t, program)
	output, err := exec.Command(program, arguments...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, arguments, err, output)
	}
	return string(output)
}

// NewFile makes a sparse file, which must not exist.
func NewFile(path string, size int64) error {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Truncate(size)
}

// AttachLoop makes a loop device with direct I/O over a file.
func AttachLoop(file string, sectorBytes int) (device string, detach func() error, err error) {
	output, err := exec.Command("losetup", "--find", "--show", "--direct-io=on",
		"--sector-size", strconv.Itoa(sectorBytes), file).CombinedOutput()
	if device = strings.TrimSpace(string(output)); err != nil {
		return "", nil, fmt.Errorf("losetup: %w: %s", err, device)
	}
	return device, exec.Command("losetup", "--detach", device).Run, nil
}

// Loop returns a blank loop device that lasts as long as the test, and its file.
func Loop(t testing.TB, size int64, sectorBytes int) (device, file string) {
	t.Helper()
	if os.Geteuid() != 0 {
		Lacks(t, "root, to make a loop device")
	}
	file = filepath.Join(t.TempDir(), "disk")
	Must(t, NewFile(file, size))
	device, detach, err := AttachLoop(file, sectorBytes)
	if err != nil {
		Lacks(t, "a loop device: "+err.Error())
	}
	t.Cleanup(func() { Must(t, detach()) })
	return device, file
}

// Effort returns the quick count, or the thorough one under "make torture".
func Effort(quick, thorough int) int {
	if os.Getenv("TORTURE") != "" {
		return thorough
	}
	return quick
}

// Seed returns SEED if that is set. Otherwise it is 1, or new under "make torture".
func Seed(t testing.TB) uint64 {
	seed, err := strconv.ParseUint(os.Getenv("SEED"), 10, 64)
	if err != nil {
		seed = 1 + rand.Uint64N(uint64(Effort(1, 1<<30)))
	}
	t.Logf("to make the same choices again: SEED=%d", seed)
	return seed
}

// CapMemory puts a process in a new cgroup below our own, where the kernel holds its
// RAM and its file cache to a limit. Call remove once the process has ended.
func CapMemory(pid int, limit int64) (remove func() error, err error) {
	groups, err := os.ReadFile("/proc/self/cgroup")
	if err != nil {
		return nil, err
	}
	parent, setting := "", ""
	for line := range strings.Lines(string(groups)) {
		if fields := strings.SplitN(strings.TrimSpace(line), ":", 3); fields[1] == "memory" {
			parent, setting = "/sys/fs/cgroup/memory"+fields[2], "memory.limit_in_bytes"
		} else if fields[1] == "" && parent == "" {
			parent, setting = "/sys/fs/cgroup"+fields[2], "memory.max"
		}
	}
	group := filepath.Join(parent, fmt.Sprint("rackcache-", pid))
	if err := os.Mkdir(group, 0o700); err != nil {
		return nil, err
	}
	remove = func() error { return os.Remove(group) }
	for _, file := range [][2]string{{setting, fmt.Sprint(limit)}, {"cgroup.procs", fmt.Sprint(pid)}} {
		if err := os.WriteFile(filepath.Join(group, file[0]), []byte(file[1]), 0); err != nil {
			return nil, errors.Join(err, remove())
		}
	}
	return remove, nil
}
