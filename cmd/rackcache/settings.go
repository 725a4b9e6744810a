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
	Config  filePath     `placeholder:"FILE" help:"A TOML file with any of the other flags as keys."`
	Network networkFlags `embed:"" group:"Network"`
	Storage storageFlags `embed:"" group:"Storage"`
	Buckets bucketFlags  `embed:"" group:"Buckets"`
	Access  accessFlags  `embed:"" group:"Access"`
	Bazel   bazelFlags   `embed:"" group:"Bazel"`
	Assets  assetFlags   `embed:"" group:"Bazel"`
	Actions actionsFlags `embed:"" group:"GitHub Actions"`
}

// Validate is kong's hook, and so is shared by a check, a start and a reload.
func (s *settings) Validate() error {
	return errors.Join(s.Network.validate(), s.Storage.validate(), s.Access.validate(), s.Actions.validate())
}

func (s *settings) BeforeResolve(ctx *kong.Context) error {
	path := givenConfig(ctx)
	if path == "" {
		return nil
	}
	file, err := loadSettingsFile(path, settingFlags(ctx))
	ctx.AddResolver(file)
	return err
}

func givenConfig(ctx *kong.Context) string {
	for _, flag := range ctx.Flags() {
		if path, _ := ctx.FlagValue(flag).(filePath); flag.Name == "config" {
			return string(path)
		}
	}
	return ""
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
	Check configCheckCommand `cmd:"" help:"Validate the settings and the files they name, and print them. Only reads. On an installed box, --config defaults to the service's file."`
}

type configCheckCommand struct {
	settings
	Probe bool `help:"Also list each backing bucket, and write, read and delete a small object in it. An upstream is only read."`
}

func (c *configCheckCommand) Run(ctx *kong.Context, variables *environment) error {
	s := &service{settings: &c.settings, environment: variables, checksOnly: true}
	err := s.load(slog.New(slog.DiscardHandler))
	lost, refusal := c.Storage.review()
	if err := errors.Join(err, refusal); err != nil {
		printWarnings(variables.warnings)
		return err
	}
	s.publish(reloadState{})
	printWarnings(append(s.describeSettings().Warnings, lost...))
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
		if address.ReadOnly() {
			fmt.Printf("# %v can be read\n", address)
		} else {
			fmt.Printf("# %v can be listed, written, read and deleted from\n", address)
		}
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
