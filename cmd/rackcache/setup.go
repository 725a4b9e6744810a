package main

import (
	"errors"
	"fmt"
	"io/fs"
	"reflect"
	"strconv"

	"rackcache/blockdev"
	"rackcache/frontends/auth/textfile"
	"rackcache/pagecache"
	"rackcache/pagecache/volume"
	"rackcache/systemd"
)

type setupCommand struct {
	Device string    `arg:"" help:"The block device, which the cache takes whole."`
	Listen []address `env:"-" placeholder:"ADDR" help:"Address to serve on, such as :8080 for the whole network. Default: as it is set now."`
	Force  bool      `env:"-" help:"Destroy what the device holds. One that is mounted or in use is refused all the same."`
	Config string    `default:"/etc/rackcache/rackcache.toml" placeholder:"FILE" help:"The settings to change."`
}

func (c *setupCommand) Run() error {
	device, err := systemd.FindDevice(c.Device)
	if err != nil {
		return err
	}
	// The device is touched only once the new settings are known to be sound.
	err = textfile.Rewrite(c.Config, func() (string, error) {
		text, err := c.newSettings(device.Path)
		if err == nil {
			err = c.prepare()
		}
		if err == nil {
			err = device.Grant()
		}
		return text, err
	})
	if err != nil {
		return err
	}

	fmt.Printf("The service may now open %s, and %s names it.\n", device.Path, c.Config)
	if !device.Lasting {
		fmt.Println("The device has no name under /dev/disk, so a reboot may give this one to another device.")
	}
	fmt.Println("\nNext:\n  systemctl enable rackcache\n  systemctl restart rackcache\n  rackcache status")
	if len(c.Listen) == 0 {
		fmt.Printf("\nTo serve other machines, set listen = [\":8080\"] in %s.\n", c.Config)
	}
	fmt.Println("Anyone who can reach the port may write, until auth-file is set; see rackcache token add --help.")
	return nil
}

func (c *setupCommand) newSettings(devicePath string) (string, error) {
	text, err := textfile.Read(c.Config)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	changes := [][2]string{{"disk-path", strconv.Quote(devicePath)}, {"disk-capacity", ""}, {"disk-kind", `"block"`}}
	if len(c.Listen) > 0 {
		changes = append(changes, [2]string{"listen", literal(reflect.ValueOf(c.Listen))})
	}
	for _, change := range changes {
		if text, err = withSetting(text, change[0], change[1]); err != nil {
			return "", fmt.Errorf("%s:%w", c.Config, err)
		}
	}
	return text, nil
}

// prepare keeps a store that is there, so that setup can be run again.
func (c *setupCommand) prepare() error {
	if file, err := blockdev.Open(c.Device, blockdev.Peek); err == nil {
		capacity, err := pagecache.Capacity(file)
		if errors.Join(err, file.Close()) == nil && !c.Force {
			fmt.Printf("%s holds a store of %v, which is kept.\n", c.Device, byteSize(capacity).rounded())
			return nil
		}
	}
	return format(volume.Volume{Path: c.Device, Kind: volume.Block}, c.Force)
}
