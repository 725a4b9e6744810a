package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"strconv"
	"strings"

	"github.com/alecthomas/kong"

	"rackcache/origin"
)

// settings are flags, variables and keys of the file alike, and win in that order.
type settings struct {
	Config  string       `placeholder:"FILE" help:"A TOML file with any of the other flags as keys."`
	Network networkFlags `embed:"" group:"Network"`
	Storage storageFlags `embed:"" group:"Storage"`
	Buckets bucketFlags  `embed:"" group:"Buckets"`
	Access  accessFlags  `embed:"" group:"Access"`
	Bazel   bazelFlags   `embed:"" group:"Bazel"`
	Actions actionsFlags `embed:"" group:"GitHub Actions"`
}

func (s *settings) Validate() error {
	return errors.Join(s.Network.validate(), s.Storage.validate(), s.Access.validate(), s.Actions.validate())
}

func (s *settings) BeforeResolve(ctx *kong.Context) error {
	for _, flag := range ctx.Flags() {
		if path, _ := ctx.FlagValue(flag).(string); flag.Name == "config" && path != "" {
			file, err := loadSettingsFile(path, settingFlags(ctx))
			ctx.AddResolver(file)
			return err
		}
	}
	return nil
}

// settingFlags are those that a file can set.
func settingFlags(ctx *kong.Context) (flags []*kong.Flag) {
	for _, flag := range ctx.Flags() {
		if flag.Group != nil {
			flags = append(flags, flag)
		}
	}
	return flags
}

type configCommand struct {
	Check configCheckCommand `cmd:"" help:"Validate the settings and the files they name, and print them. Touches no device."`
}

type configCheckCommand struct {
	settings
	Probe bool `help:"Also list each backing bucket, and write, read and delete a small object in it."`
}

func (c *configCheckCommand) Run(ctx *kong.Context) error {
	if _, err := newService(&c.settings, slog.New(slog.DiscardHandler)); err != nil {
		return err
	}
	c.Network.Listen, _ = c.Network.addresses()
	c.Storage.Memory, c.Storage.IndexMemory = c.Storage.memory()
	c.Access.Anonymous = new(c.Access.anonymous())
	for _, flag := range settingFlags(ctx) {
		if paths := diskPaths(c.Storage.DiskPath); flag.Name == "disk-path" {
			if len(paths) > 0 {
				fmt.Printf("%s = %s\n", flag.Name, paths.literal())
			}
		} else if !flag.Hidden && (!flag.Target.IsZero() || flag.HasDefault) {
			fmt.Printf("%s = %s\n", flag.Name, literal(flag.Target))
		}
	}
	if !c.Probe {
		return nil
	}
	if err := origin.Probe(context.Background(), c.Buckets.Origin); err != nil {
		return err
	}
	// As comments, these keep the output a settings file.
	for _, address := range c.Buckets.Origin {
		fmt.Printf("# %v can be listed, written, read and deleted from\n", address)
	}
	if len(c.Buckets.Origin) == 0 {
		fmt.Println("# there is no backing bucket to probe")
	}
	return nil
}

// literal writes a value as TOML. Each type's String hides its secrets.
func literal(value reflect.Value) string {
	if value.Kind() == reflect.Slice {
		items := make([]string, value.Len())
		for i := range items {
			items[i] = literal(value.Index(i))
		}
		return "[" + strings.Join(items, ", ") + "]"
	}
	text := fmt.Sprint(reflect.Indirect(value))
	if kind := reflect.Indirect(value).Kind(); kind == reflect.Bool || kind == reflect.Float64 || kind == reflect.Uint16 {
		return text
	}
	return strconv.Quote(text)
}
