//go:build packages

package packaging

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"rackcache/blockdev/testbed"
)

// "make test-package" builds these: the release, and a later version of it.
func built(t *testing.T, pattern string) string {
	found, _ := filepath.Glob(filepath.Join("../dist", pattern))
	if len(found) != 1 {
		t.Fatalf("%s: found %q; run make test-package", pattern, found)
	}
	return found[0]
}

func says(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Fatalf("%q is not in:\n%s", word, text)
		}
	}
}

var aptSource = regexp.MustCompile(`(?m)^'([a-z]+://\S+?)/dists/([a-z]+)/InRelease`)

// debianRoot returns a fresh copy of a root that is made once and kept.
func debianRoot(t *testing.T) string {
	if os.Geteuid() != 0 {
		testbed.Lacks(t, "root")
	}
	kept, err := filepath.Abs("../.tools/debian")
	testbed.Must(t, err)
	if _, err := os.Stat(kept); err != nil {
		source := aptSource.FindStringSubmatch(testbed.Run(t, "apt-get", "update", "--print-uris"))
		if source == nil {
			testbed.Lacks(t, "a Debian mirror among apt's sources")
		}
		testbed.Must(t, os.RemoveAll(kept+".partial"))
		testbed.Run(t, "debootstrap", "--variant=minbase", "--include=systemd,systemd-sysv,dbus,curl", source[2], kept+".partial", source[1])
		testbed.Must(t, os.Rename(kept+".partial", kept))
	}
	root := filepath.Join(t.TempDir(), "root")
	testbed.Run(t, "cp", "-a", kept, root)
	return root
}

// A machine is a container that runs systemd, with a network of its own.
type machine struct {
	t    *testing.T
	init string // its first process, as seen from here
	halt func()
}

func boot(t *testing.T, root string, devices ...string) *machine {
	testbed.NeedTools(t, "systemd-nspawn", "nsenter")
	nspawn := exec.Command("systemd-nspawn", "-b", "-q", "--register=no", "--keep-unit", "--private-network", "--console=passive", "-D", root)
	for _, device := range devices {
		nspawn.Args = append(nspawn.Args, "--bind="+device)
	}
	testbed.Must(t, nspawn.Start())
	m := &machine{t: t, halt: func() {
		if nspawn.Process.Signal(syscall.SIGTERM) == nil {
			_ = nspawn.Wait()
		}
	}}
	t.Cleanup(m.halt)
	testbed.Eventually(t, "systemd is up", func() bool {
		children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", nspawn.Process.Pid))
		m.init = strings.TrimSpace(string(children))
		// Until then the process is outside the container, where nothing must be run.
		if name, _ := os.ReadFile("/proc/" + m.init + "/comm"); string(name) != "systemd\n" {
			return false
		}
		state, _ := m.try("systemctl is-system-running")
		return state == "running\n" || state == "degraded\n"
	})
	return m
}

func (m *machine) try(script string) (string, error) {
	cmd := exec.Command("nsenter", "--all", "--target", m.init, "bash", "-ec", script)
	cmd.Env = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "DEBIAN_FRONTEND=noninteractive"}
	output, err := cmd.CombinedOutput()
	return string(output), err
}

func (m *machine) run(script string) string {
	m.t.Helper()
	output, err := m.try(script)
	if err != nil {
		journal, _ := m.try("journalctl -u rackcache -n 30")
		m.t.Fatalf("%s: %v\n%s\n%s", script, err, output, journal)
	}
	return output
}

// lentLoop returns a loop device whose owner is restored afterwards.
func lentLoop(t *testing.T) (device, file string) {
	device, file = testbed.Loop(t, 600*testbed.MiB, 4096)
	before, err := os.Stat(device)
	testbed.Must(t, err)
	t.Cleanup(func() { testbed.Must(t, os.Chown(device, int(before.Sys().(*syscall.Stat_t).Uid), -1)) })
	return device, file
}

func TestDeb(t *testing.T) {
	root, blob := debianRoot(t), testbed.Content(1, 3*testbed.MiB)
	device, disk := lentLoop(t)
	second, _ := lentLoop(t)
	testbed.Run(t, "cp", built(t, "*_"+runtime.GOARCH+".deb"), root+"/root/first.deb")
	testbed.Run(t, "cp", built(t, "later/*.deb"), root+"/root/later.deb")
	testbed.Must(t, os.WriteFile(root+"/root/blob", blob, 0o600))
	url := fmt.Sprintf("http://127.0.0.1:8080/cas/%x", sha256.Sum256(blob))
	readBack := "curl -fsS " + url + " | cmp - /root/blob"

	m := boot(t, root, device, second)
	says(t, m.run("dpkg -i /root/first.deb; rackcache status; ls -l /var/lib/rackcache/"), "of 1.0 GiB", "rackcache rackcache 1073741824")
	says(t, m.run("cat /usr/share/doc/rackcache/bazel-remote-rules.yml"), "record: bazel_remote_")
	says(t, m.run("zcat /usr/share/man/man1/rackcache.1.gz"), `\-\-disk\-path`)
	says(t, m.run(`. /usr/share/bash-completion/completions/rackcache; COMP_WORDS=(rackcache token add --ro); COMP_CWORD=3; _rackcache; echo "${COMPREPLY[@]}"`), "--role")
	testbed.Run(t, "cmp", "-n", "600MiB", disk, "/dev/zero")

	says(t, m.run("rackcache setup "+device+" --listen 127.0.0.1:8080"), "empty store of 600 MiB", "systemctl restart rackcache")
	says(t, m.run("systemctl restart rackcache; curl -fsS -T /root/blob "+url+"; rackcache status; rackcache setup "+device), "of 600 MiB", "which is kept")
	rating := regexp.MustCompile(`exposure level for rackcache.service: ([\d.]+)`).FindStringSubmatch(m.run("systemd-analyze security rackcache"))
	if exposure, err := strconv.ParseFloat(rating[1], 64); err != nil || exposure > 2 {
		t.Errorf("the unit's exposure is %s", rating[1])
	}
	t.Log("the unit's exposure is", rating[1])

	m.run("systemctl restart rackcache; " + readBack)
	m.run("systemctl kill -s KILL rackcache")
	testbed.Eventually(t, "the service is back", func() bool { _, err := m.try(readBack); return err == nil })
	says(t, m.run("dpkg -i /root/later.deb; "+readBack+"; rackcache status; cat /etc/rackcache/rackcache.toml"), "rackcache 999.0.0,", device)

	both := "rackcache setup " + device + " " + second
	says(t, m.run("! "+both+" "+second), "given twice")
	says(t, m.run(both+" --force; systemctl restart rackcache; "+readBack+"; rackcache status"), "which is kept", "of 1.2 GiB")
	m.run("curl -fsS -T /root/blob http://127.0.0.1:8080/kv/second; ls /var/lib/rackcache/devices-*.json")
	m.halt()
	m = boot(t, root, device, second)
	m.run(readBack + "; curl -fsS http://127.0.0.1:8080/kv/second | cmp - /root/blob")
	m.halt()

	testbed.Must(t, os.RemoveAll(root+second))
	m = boot(t, root, device)
	says(t, m.run(readBack+"; curl -fsS http://127.0.0.1:8080/readyz; curl -sS -I http://127.0.0.1:8080/kv/second; rackcache status; journalctl -u rackcache -o cat -p err"),
		"404 Not Found", `lost: "there is no block device `+second, "a device is lost")

	m.run(`systemctl stop rackcache; systemctl enable --now rackcache.socket
		(for i in $(seq 400); do ` + readBack + `; done) & client=$!
		for i in 1 2 3; do sleep 1; systemctl restart rackcache; done
		wait $client`)
	says(t, m.run(`echo 'auth-file = "/etc/rackcache/auth"' >>/etc/rackcache/rackcache.toml
		rackcache token add first --role read --auth-file /etc/rackcache/auth; systemctl restart rackcache
		export RACKCACHE_TOKEN=$(rackcache token add second --role read --auth-file /etc/rackcache/auth)
		systemctl reload rackcache; sleep 1; rackcache status; journalctl -u rackcache -o cat -p warning`), "of 600 MiB", "\nmsg=\"there is no --actions-jwks")

	says(t, m.run(`echo 'RACKCACHE_AUTHFILE="x"' >/etc/rackcache/environment; rackcache config check 2>&1; rm /etc/rackcache/environment
		echo typo >>/etc/rackcache/auth; if systemctl reload rackcache; then exit 1; fi; systemctl is-active rackcache`),
		`auth-file = "/etc/rackcache/auth"`, "the nearest is RACKCACHE_AUTH_FILE")

	m.run("dpkg --purge rackcache; test ! -e /etc/rackcache/rackcache.toml -a ! -e /var/lib/rackcache; test -z \"$(find /etc/systemd /etc/udev -name '*rackcache*')\"")
	says(t, testbed.Run(t, "../bin/rackcache", "check", device), "objects   1", "0 found")
}

func TestRPM(t *testing.T) {
	if os.Geteuid() != 0 {
		testbed.Lacks(t, "root")
	}
	root, architectures := t.TempDir(), map[string]string{"amd64": "x86_64", "arm64": "aarch64"}
	for _, architecture := range architectures {
		says(t, testbed.Run(t, "rpm", "--root", root, "-qp", "--configfiles", built(t, "*."+architecture+".rpm")), "/etc/rackcache/rackcache.toml")
	}
	path, err := filepath.Abs(built(t, "*."+architectures[runtime.GOARCH]+".rpm"))
	testbed.Must(t, err)
	testbed.Run(t, "rpm", "--root", root, "--install", "--nodeps", "--noscripts", path)
	testbed.Must(t, os.MkdirAll(filepath.Join(root, "var/lib"), 0o755)) // Any real system has it.
	// The root has no C library, so this also shows that the binary is static.
	says(t, testbed.Run(t, "chroot", root, "/usr/bin/rackcache", "config", "check", "--config", "/etc/rackcache/rackcache.toml"), `disk-path = "/var/lib/rackcache"`)
	for _, file := range []string{"systemd/system/rackcache.service", "sysusers.d/rackcache.conf", "udev/rules.d/90-rackcache.rules"} {
		_, statError := os.Stat(filepath.Join(root, "usr/lib", file))
		err = errors.Join(err, statError)
	}
	testbed.Must(t, err)
}
