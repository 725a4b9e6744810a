package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"reflect"
	"slices"

	"rackcache/blockdev"
	"rackcache/frontends/auth/textfile"
	"rackcache/pagecache"
	"rackcache/pagecache/volume"
	"rackcache/systemd"
)

type setupCommand struct {
	Device []string  `arg:"" sep:"none" help:"All the block devices that the cache is to use, each whole. To add or replace one, name the ones that stay too."`
	Listen []address `env:"-" placeholder:"ADDR" help:"Address to serve on, such as :8080 for the whole network. Default: as it is set now."`
	Force  bool      `env:"-" help:"Destroy what the devices hold. Of several, those that the service uses already keep their objects. One that is mounted or in use is refused all the same."`
	Config string    `default:"/etc/rackcache/rackcache.toml" placeholder:"FILE" help:"The settings to change."`
}

func (c *setupCommand) Run() error {
	var devices []systemd.Device
	var paths, before diskPaths
	for _, path := range c.Device {
		device, err := systemd.FindDevice(path)
		if err != nil {
			return err
		}
		devices, paths = append(devices, device), append(paths, device.Path)
	}
	// The devices are touched only once the new settings are known to be sound.
	err := textfile.Rewrite(c.Config, func() (text string, err error) {
		if text, before, err = c.newSettings(paths); err == nil {
			err = c.prepare(before)
		}
		if err == nil {
			err = systemd.Grant(devices)
		}
		return text, err
	})
	if err != nil {
		return err
	}

	for _, device := range devices {
		fmt.Printf("The service may now open %s, and %s names it.\n", device.Path, c.Config)
		if !device.Lasting {
			fmt.Println("It has no name under /dev/disk, so a reboot may give this one to another device.")
		}
	}
	for _, path := range before {
		if !paths.has(path) {
			fmt.Printf("%s was not named, so the service will no longer use it. To keep it, run setup with it again before the restart.\n", path)
		}
	}
	fmt.Println("\nNext:\n  systemctl enable rackcache\n  systemctl restart rackcache\n  rackcache status")
	if len(c.Listen) == 0 {
		fmt.Printf("\nTo serve other machines, set listen = [\":8080\"] in %s.\n", c.Config)
	}
	fmt.Println("Anyone who can reach the port may write, until auth-file is set; see rackcache token add --help.")
	return nil
}

// newSettings also returns the paths that the old ones name.
func (c *setupCommand) newSettings(paths diskPaths) (text string, before diskPaths, err error) {
	if text, err = textfile.Read(c.Config); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", nil, err
	}
	assignments, _ := parseSettings(text) // withSetting reports the same error.
	if i := slices.IndexFunc(assignments, func(a assignment) bool { return a.name == "disk-path" }); i >= 0 {
		before = diskPaths(assignments[i].values).split()
	}
	changes := [][2]string{{"disk-path", paths.literal()}, {"disk-capacity", ""}, {"disk-kind", `"block"`}}
	if len(c.Listen) > 0 {
		changes = append(changes, [2]string{"listen", literal(reflect.ValueOf(c.Listen))})
	}
	for _, change := range changes {
		if text, err = withSetting(text, change[0], change[1]); err != nil {
			return "", nil, fmt.Errorf("%s:%w", c.Config, err)
		}
	}
	return text, before, nil
}

// prepare keeps the stores that are there, so that setup can be run again. It formats
// nothing until those are known to make one set.
func (c *setupCommand) prepare(before diskPaths) error {
	volumes := diskPaths(c.Device).volumes(volume.Block, 0)
	if err := volume.CheckDistinct(volumes); err != nil {
		return err
	}
	var unforced, empty []volume.Volume
	var notes string
	for _, v := range volumes {
		capacity, err := storedCapacity(v)
		forced := c.Force && (len(volumes) == 1 || err != nil || !before.has(v.Path))
		if !forced {
			unforced = append(unforced, v)
		}
		if forced || err != nil {
			empty = append(empty, v)
		} else {
			notes += fmt.Sprintf("%s holds a store of %v, which is kept.\n", v.Path, byteSize(capacity).Rounded())
		}
	}
	for _, v := range empty {
		if err := checkFree(v); err != nil {
			return err
		}
	}
	if err := volume.CheckSet(unforced); err != nil {
		return err
	}
	fmt.Print(notes)
	for _, v := range empty {
		if err := format(v, c.Force); err != nil {
			return err
		}
	}
	return nil
}

func storedCapacity(v volume.Volume) (int64, error) {
	file, err := v.Open(blockdev.Peek)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	return pagecache.Capacity(file)
}

func checkFree(v volume.Volume) error {
	file, err := v.Open(blockdev.ReadWrite)
	if err != nil {
		return err
	}
	return file.Close()
}

// has reports whether the list names that device or file, by any name.
func (p diskPaths) has(path string) bool {
	wanted, _ := os.Stat(path)
	return slices.ContainsFunc(p, func(candidate string) bool {
		info, _ := os.Stat(candidate)
		return os.SameFile(info, wanted)
	})
}
