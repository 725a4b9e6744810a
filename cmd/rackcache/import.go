package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/signal"
	"syscall"

	"rackcache/cmd/rackcache/internal/importer"
)

type importCommand struct {
	Directory string `arg:"" name:"dir" help:"bazel-remote's --dir, or Bazel's --disk_cache."`
	Instance  string `env:"-" placeholder:"NAME" help:"The instance name to store the action results under. Default: none."`
	Parallel  int    `env:"-" default:"16" placeholder:"N" help:"How many files or batches are read and sent at once. Default: 16."`
	boxFlags
}

func (c *importCommand) Run() error {
	const mostParallel = 256
	if c.Parallel < 1 || c.Parallel > mostParallel {
		return fmt.Errorf("--parallel is from 1 to %d", mostParallel)
	}
	config, err := c.Config()
	if err != nil {
		return err
	}
	progress := newProgressLine(os.Stderr)
	run, err := importer.New(importer.Options{
		Directory: c.Directory, Instance: c.Instance, Parallel: c.Parallel, URL: c.URL.Parsed, Token: c.Token, TLS: config,
		Warn: func(message string) { progress.interrupt("rackcache: warning: " + message) },
	})
	if err != nil {
		return err
	}
	// A wrong address, certificate or login is explained at once, where the import would try again.
	if _, _, err := c.ask(question{http.MethodGet, "/status", reportPatience}); err != nil {
		return err
	}
	ctx, release := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer release()
	stopShowing := progress.follow(func() string { return run.Report().Progress() })
	err = run.Run(ctx)
	stopShowing()

	report := run.Report()
	if err != nil && ctx.Err() != nil {
		err = errors.New("the import was stopped")
	} else if err != nil && report.Blobs.Found+report.Results.Found == 0 {
		return err
	}
	if c.JSON {
		err = errors.Join(err, json.NewEncoder(os.Stdout).Encode(report))
	} else {
		fmt.Print(report)
	}
	if unreadable := report.Blobs.Unreadable + report.Results.Unreadable; err == nil && unreadable > 0 {
		return fmt.Errorf("%d of the files could not be read; see the warnings, and run this again as a user who may read them", unreadable)
	} else if err != nil && !errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("%w; what was imported stays, and the same command goes on from there", err)
	}
	return err
}
