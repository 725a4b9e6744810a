package systemd

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/coreos/go-systemd/v22/unit"
)

const (
	account = "rackcache"
	// ruleFile comes after the rules that name devices, and before our own.
	ruleFile   = "/etc/udev/rules.d/89-rackcache-device.rules"
	dropInFile = "/etc/systemd/system/rackcache.service.d/device.conf"
	notice     = "# Written by rackcache setup.\n"
)

// lastingNames are tried in order. A worldwide name also survives a move to another slot.
var lastingNames = []string{"by-id/nvme-eui.*", "by-id/wwn-*", "by-id/*", "by-partuuid/*", "by-path/*"}

// plainName needs no quoting in a rule or a unit, and is no pattern in either.
var plainName = regexp.MustCompile(`^/dev/[\w./:+=@#-]+$`)

// A Device is a block device that the service can be given.
type Device struct {
	// Path survives a reboot if Lasting says so.
	Path    string
	Lasting bool
	uid     int
}

// FindDevice checks all that Grant needs, and changes nothing.
func FindDevice(path string) (Device, error) {
	info, err := os.Stat(path)
	if err != nil {
		return Device{}, err
	}
	if info.Mode().Type() != os.ModeDevice {
		return Device{}, fmt.Errorf("%s is not a block device", path)
	}
	if os.Geteuid() != 0 {
		return Device{}, errors.New("this needs root")
	}
	owner, err := user.Lookup(account)
	if err != nil {
		return Device{}, fmt.Errorf("there is no user %s; install the package, or run make install", account)
	}
	var d Device
	if d.uid, err = strconv.Atoi(owner.Uid); err == nil {
		d.Path, d.Lasting, err = bestName("/dev/disk", path)
	}
	return d, err
}

func bestName(links, path string) (name string, lasting bool, err error) {
	if name, err = filepath.EvalSymlinks(path); err != nil {
		return "", false, err
	}
	for _, pattern := range lastingNames {
		candidates, _ := filepath.Glob(filepath.Join(links, pattern))
		for _, link := range candidates {
			if target, _ := filepath.EvalSymlinks(link); target == name && plainName.MatchString("/dev/"+filepath.Base(link)) {
				return link, true, nil
			}
		}
	}
	if name, err = filepath.Abs(name); err == nil && !plainName.MatchString(name) {
		err = fmt.Errorf("%s is not a plain name under /dev", name)
	}
	return name, false, err
}

// Grant lets the service open this device and no other, now and after a reboot.
func (d Device) Grant() error { return Grant([]Device{d}) }

// Grant lets the service open these devices and no others, now and after a reboot. At
// boot the service waits for each, but starts without one that does not appear.
func Grant(devices []Device) error {
	var rules, order, allowed strings.Builder
	trigger := []string{"trigger", "--settle"}
	for _, d := range devices {
		match := fmt.Sprintf(`KERNEL=="%s"`, filepath.Base(d.Path))
		if d.Lasting {
			match = fmt.Sprintf(`SYMLINK=="%s"`, strings.TrimPrefix(d.Path, "/dev/"))
			fmt.Fprintf(&order, "Wants=%[1]s.device\nAfter=%[1]s.device\n", unit.UnitNamePathEscape(d.Path))
		}
		fmt.Fprintf(&rules, "SUBSYSTEM==\"block\", %s, ENV{RACKCACHE_DEVICE}=\"1\"\n", match)
		fmt.Fprintf(&allowed, "DeviceAllow=%s rw\n", d.Path)
		trigger = append(trigger, d.Path)
		// The rule does this at each boot. Without udev, as in a container, this has to last.
		if err := os.Chown(d.Path, d.uid, -1); err != nil {
			return err
		}
	}
	for path, text := range map[string]string{ruleFile: rules.String(), dropInFile: "[Unit]\n" + order.String() + "\n[Service]\n" + allowed.String()} {
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(notice+text), 0o644)); err != nil {
			return err
		}
	}
	if _, err := os.Stat("/run/udev/control"); err == nil {
		if err := errors.Join(run("udevadm", "control", "--reload"), run("udevadm", trigger...)); err != nil {
			return err
		}
	}
	if _, err := os.Stat("/run/systemd/system"); err == nil {
		return run("systemctl", "daemon-reload")
	}
	return nil
}

func run(program string, arguments ...string) error {
	if output, err := exec.Command(program, arguments...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s %s: %w: %s", program, arguments[0], err, output)
	}
	return nil
}
