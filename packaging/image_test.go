//go:build packages

package packaging

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
)

// imageUser is that of bazel-remote's image.
const imageUser = 65532

// TestImage uses buildah with a store of its own, and with the driver and the isolation
// that need neither a container runtime nor a registry.
func TestImage(t *testing.T) {
	if os.Geteuid() != 0 {
		testbed.Lacks(t, "root")
	}
	scratch := t.TempDir()
	store := []string{"--root", scratch + "/root", "--runroot", scratch + "/run", "--storage-driver", "vfs"}
	buildah := func(arguments ...string) string {
		return strings.TrimSpace(testbed.Run(t, "buildah", slices.Concat(store, arguments)...))
	}
	buildah("build", "--isolation=chroot", "--pull-never", "-f", "Containerfile", "-t", "rackcache", built(t, "image"))
	buildah("from", "--pull-never", "--name", "box", "localhost/rackcache")

	root := buildah("mount", "box")
	var files []string
	testbed.Must(t, fs.WalkDir(os.DirFS(root), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files = append(files, path)
		}
		return err
	}))
	if want := []string{"etc/ssl/certs/ca-certificates.crt", "usr/bin/rackcache"}; !slices.Equal(files, want) {
		t.Fatalf("the image has %q, want %q", files, want)
	}
	var image struct {
		OCIv1 struct {
			Config struct {
				Entrypoint []string
				Volumes    map[string]struct{}
			}
		}
	}
	testbed.Must(t, json.Unmarshal([]byte(buildah("inspect", "--type=image", "localhost/rackcache")), &image))
	config := image.OCIv1.Config
	if volumes := slices.Collect(maps.Keys(config.Volumes)); !slices.Equal(volumes, []string{"/data"}) {
		t.Fatal("the volumes are", volumes)
	}

	// A new volume starts as a copy of the image's folder.
	volume := filepath.Join(scratch, "volume")
	testbed.Run(t, "cp", "-a", filepath.Join(root, "data"), volume)
	run := slices.Concat(store, []string{"run", "--isolation=chroot", "--volume", volume + ":/data", "box", "--"}, config.Entrypoint)
	says(t, testbed.Run(t, "buildah", append(run, "config", "check")...), `listen = [":8080"]`, `disk-path = "/data"`)

	blob := testbed.Content(1, 3*testbed.MiB)
	path := fmt.Sprintf("/cas/%x", sha256.Sum256(blob))
	serveInContainer(t, run, func(box servertest.Client) { box.Put(path, blob).Is(200) })
	serveInContainer(t, run, func(box servertest.Client) { box.Get(path).Holds(200, blob) })
}

// serveInContainer lends a box on loopback, since this isolation shares the machine's network.
func serveInContainer(t *testing.T, run []string, use func(servertest.Client)) {
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	testbed.Must(t, err)
	defer log.Close()
	cmd := exec.Command("buildah", slices.Concat(run, []string{"--listen=127.0.0.1:0", "--disk-capacity=64MiB", "--memory=64MiB"})...)
	cmd.Stdout, cmd.Stderr = log, log
	testbed.Must(t, cmd.Start())
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	defer func() { _ = cmd.Process.Kill() }() // It has ended, unless the test has failed.
	var text []byte
	testbed.Eventually(t, "the box is ready", func() bool {
		text, _ = os.ReadFile(log.Name())
		return len(ended) > 0 || strings.Contains(string(text), "msg=ready")
	})
	says(t, string(text), "msg=ready")

	server := lastDescendant(cmd.Process.Pid)
	defer func() {
		testbed.Must(t, syscall.Kill(server, syscall.SIGTERM))
		testbed.Must(t, <-ended)
	}()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", server))
	testbed.Must(t, err)
	says(t, string(status), "Name:\trackcache\n", fmt.Sprintf("Uid:\t%d\t%[1]d\t", imageUser), fmt.Sprintf("Gid:\t%d\t%[1]d\t", imageUser))
	use(servertest.NewClient(t, string(regexp.MustCompile(`msg=listening address=(\S+)`).FindSubmatch(text)[1])))
}

// lastDescendant follows a chain of processes, each of which has started one.
func lastDescendant(pid int) int {
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
	for _, list := range lists {
		children, _ := os.ReadFile(list)
		if child, err := strconv.Atoi(strings.TrimSpace(string(children))); err == nil {
			return lastDescendant(child)
		}
	}
	return pid
}
