package main

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"github.com/VictoriaMetrics/metrics"
	"golang.org/x/sync/errgroup"

	"rackcache/frontends/admin"
	"rackcache/frontends/bazel"
	bazelgrpc "rackcache/frontends/bazel/grpc"
	bazelhttp "rackcache/frontends/bazel/http"
	"rackcache/frontends/server"
	"rackcache/origin"
)

const (
	// drainTimeout is how long a stop waits for transfers under way.
	drainTimeout = 30 * time.Second
	// ballastBytes are never touched and so take no RAM. They spare a heap that is
	// almost empty, as all data lives outside it, from being collected constantly.
	ballastBytes = 24 << 20
)

type serveCommand struct {
	Listen []string `placeholder:"ADDR" default:"127.0.0.1:8080" env:"RACKCACHE_LISTEN" help:"Address for all protocols. Repeatable."`

	Storage storageFlags `embed:"" group:"Storage"`
}

func (c *serveCommand) Validate() error { return c.Storage.validate() }

func (c *serveCommand) Run() error {
	stopping, restoreSignals := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	defer restoreSignals()
	logger, set := slog.New(slog.NewTextHandler(os.Stderr, nil)), metrics.NewSet()
	metrics.ExposeMetadata(true)

	// The port opens first, so that probes can tell loading from dead.
	srv, status := server.New(server.Options{Logger: logger, Metrics: set}), admin.New(version, set)
	srv.Mount(status.Routes()...)
	for _, address := range c.Listen {
		bound, err := srv.Listen(address)
		if err != nil {
			return err
		}
		logger.Info("listening", "address", bound)
	}

	local, err := c.Storage.open(logger)
	if err != nil {
		return err
	}
	ballast := make([]byte, ballastBytes)
	defer runtime.KeepAlive(ballast)

	store := origin.NewStore(local)
	cache := bazel.NewCache(store, set)
	srv.Mount(bazelhttp.Route(cache))
	rpc := bazelgrpc.New(bazelgrpc.Options{Cache: cache, Intake: server.NewIntake(local), Logger: logger, Metrics: set})
	go rpc.Serve(srv.HTTP2())
	srv.Ready()
	status.SetStore(local)
	logger.Info("ready", "version", version)

	<-stopping.Done()
	restoreSignals() // A second signal ends the process at once.
	logger.Info("stopping")
	draining, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	var drains errgroup.Group
	drains.Go(func() error { return srv.Shutdown(draining) })
	drains.Go(func() error { return rpc.Shutdown(draining) })
	if err := drains.Wait(); errors.Is(err, context.DeadlineExceeded) {
		logger.Warn("transfers still under way are cut", "after", drainTimeout)
	}
	return local.Close()
}
