package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"rackcache/blockdev"
	"rackcache/pagecache"
	"rackcache/pagecache/volume"
)

type formatCommand struct {
	Path         string   `arg:"" help:"A block device, a file, or a directory to hold the file."`
	DiskCapacity byteSize `placeholder:"SIZE" help:"Size of the store. Default: the device or file, or else 80% of the free space."`
	Force        bool     `env:"-" help:"Destroy what the path holds. One that is mounted or in use is refused all the same."`
}

func (c *formatCommand) Run() error {
	return format(volume.Volume{Path: c.Path, Capacity: int64(c.DiskCapacity)}, c.Force)
}

func format(v volume.Volume, force bool) error {
	defer time.AfterFunc(time.Second, func() { fmt.Fprintln(os.Stderr, "still examining and trimming", v.Path) }).Stop()
	file, err := v.Format(force)
	if err != nil {
		return err
	}
	capacity, err := pagecache.Capacity(file)
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	fmt.Printf("%s now holds an empty store of %v\n", file.Path(), byteSize(capacity).rounded())
	return nil
}

type reportFlags struct {
	Path string `arg:"" help:"A block device, a file, or the directory that holds the file."`
	JSON bool   `name:"json" env:"-" help:"Print JSON."`
}

type inspectCommand struct{ reportFlags }

func (c *inspectCommand) Run() error {
	_, err := c.report(blockdev.Peek, pagecache.Inspect)
	return err
}

type checkCommand struct{ reportFlags }

func (c *checkCommand) Run() error {
	report, err := c.report(blockdev.ReadOnly, pagecache.Check)
	if err == nil && report.Damaged > 0 {
		return fmt.Errorf("%s is damaged in %d places; it can still be served, and the objects there are misses", c.Path, report.Damaged)
	}
	return err
}

func (f *reportFlags) report(access blockdev.Access, examine func(blockdev.Device, pagecache.Progress) (*pagecache.Report, error)) (*pagecache.Report, error) {
	file, err := volume.Volume{Path: f.Path}.Open(access)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	report, err := examine(file, everySecond(func(percent int) { fmt.Fprintf(os.Stderr, "%d%%\r", percent) }))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file.Path(), err)
	}
	if f.JSON {
		encoder := json.NewEncoder(os.Stdout)
		encoder.SetIndent("", "  ")
		return report, encoder.Encode(report)
	}
	printReport(report)
	return report, nil
}

func printReport(r *pagecache.Report) {
	fmt.Printf("store     %s, format %d, created %s\n", r.ID, r.Version, r.Created.Format(time.DateTime))
	fmt.Printf("capacity  %v in %d pages of %v\n", byteSize(r.CapacityBytes).rounded(), r.Pages, byteSize(r.PageBytes).rounded())
	fmt.Printf("pages     %d in use, %d written in all\n", r.PagesInUse, r.PagesWritten)
	fmt.Printf("records   %d, %v\n", r.Records, byteSize(r.RecordBytes).rounded())
	fmt.Printf("objects   %d\n", r.Objects)
	fmt.Printf("damage    %d found\n", r.Damaged)
	for _, finding := range r.Findings {
		fmt.Println("          " + finding)
	}
}
