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
	"rackcache/frontends/auth"
	"rackcache/frontends/bazel"
	bazelgrpc "rackcache/frontends/bazel/grpc"
	bazelhttp "rackcache/frontends/bazel/http"
	"rackcache/frontends/buck"
	"rackcache/frontends/fetch"
	"rackcache/frontends/server"
	"rackcache/origin"
)

const (
	// drainTimeout is how long a stop waits for transfers under way, and
	// backlogTimeout how long then for uploads to the buckets.
	drainTimeout   = 30 * time.Second
	backlogTimeout = 5 * time.Second
	// ballastBytes are never touched and so take no RAM. They spare a heap that is
	// almost empty, as all data lives outside it, from being collected constantly.
	ballastBytes = 24 << 20
)

type serveCommand struct {
	Network networkFlags `embed:"" group:"Network"`
	Storage storageFlags `embed:"" group:"Storage"`
	Buckets bucketFlags  `embed:"" group:"Buckets"`
	Access  accessFlags  `embed:"" group:"Access"`
}

func (c *serveCommand) Validate() error {
	return errors.Join(c.Network.validate(), c.Storage.validate(), c.Buckets.validate(), c.Access.validate())
}

// A service is the running program.
type service struct {
	*serveCommand
	logger       *slog.Logger
	metrics      *metrics.Set
	gate         *auth.Gate
	certificates *server.Certificates
	// main has all routes, and fetchOnly has Cachey's.
	main, fetchOnly *server.Server
	admin           *admin.Frontend
	rpc             *bazelgrpc.Server
}

func (c *serveCommand) Run() error {
	stopping, restoreSignals := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	defer restoreSignals()
	s := &service{serveCommand: c, logger: slog.New(slog.NewTextHandler(os.Stderr, nil)), metrics: metrics.NewSet()}
	metrics.ExposeMetadata(true)

	// The ports open first, so that probes can tell loading from dead.
	if err := s.listen(); err != nil {
		return err
	}
	local, err := c.Storage.open(s.logger)
	if err != nil {
		return err
	}
	ballast := make([]byte, ballastBytes)
	defer runtime.KeepAlive(ballast)
	store, err := origin.NewStore(local, origin.Options{Buckets: c.Buckets.Origin, HedgeQuantile: c.Buckets.HedgeQuantile, Logger: s.logger})
	if err == nil {
		err = s.mount(store)
	}
	if err != nil {
		return errors.Join(err, local.Close())
	}
	s.logger.Info("ready", "version", version)

	<-stopping.Done()
	restoreSignals() // A second signal ends the process at once.
	s.logger.Info("stopping")
	s.drain(store)
	return local.Close()
}

func (s *service) listen() (err error) {
	if s.certificates, err = s.Network.certificates(); err != nil {
		return err
	}
	if s.gate, err = auth.NewGate(s.Access.AuthFile, s.Access.anonymous()); err != nil {
		return err
	}
	options := server.Options{Logger: s.logger, Metrics: s.metrics, Gate: s.gate, TLS: s.certificates}
	s.main = server.New(options)
	options.RoutesOverHTTP2 = true
	s.fetchOnly = server.New(options)

	s.admin = admin.New(version, s.metrics)
	s.main.Mount(s.admin.Routes()...)
	s.fetchOnly.Mount(s.admin.ProbeRoutes()...)
	main, fetchOnly := s.Network.addresses()
	return errors.Join(s.bind(s.main, main, "all"), s.bind(s.fetchOnly, fetchOnly, "fetch"))
}

func (s *service) bind(to *server.Server, addresses []string, routes string) error {
	for _, address := range addresses {
		bound, err := to.Listen(address)
		if err != nil {
			return err
		}
		s.logger.Info("listening", "address", bound, "routes", routes)
	}
	return nil
}

func (s *service) mount(store *origin.Store) error {
	pages, err := origin.NewPages(store, s.Buckets.FetchAllow)
	if err != nil {
		return err
	}
	cachey := fetch.New(pages, s.metrics, func() int { return s.main.Connections() + s.fetchOnly.Connections() })
	cache, intake := bazel.NewCache(store, s.metrics), server.NewIntake(store.Local())

	s.fetchOnly.Mount(cachey.Routes()...)
	s.main.Mount(cachey.Routes()...)
	s.main.Mount(bazelhttp.Route(cache))
	s.main.Mount(buck.Routes(store, intake, s.metrics)...)
	s.rpc = bazelgrpc.New(bazelgrpc.Options{Cache: cache, Intake: intake, Gate: s.gate, Logger: s.logger, Metrics: s.metrics})
	go s.rpc.Serve(s.main.HTTP2())

	s.main.Ready()
	s.fetchOnly.Ready()
	s.admin.SetStore(store)
	return nil
}

func (s *service) drain(store *origin.Store) {
	draining, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	var drains errgroup.Group
	for _, shutdown := range []func(context.Context) error{s.main.Shutdown, s.fetchOnly.Shutdown, s.rpc.Shutdown} {
		drains.Go(func() error { return shutdown(draining) })
	}
	if errors.Is(drains.Wait(), context.DeadlineExceeded) {
		s.logger.Warn("transfers still under way are cut", "after", drainTimeout)
	}
	flushing, cancel := context.WithTimeout(context.Background(), backlogTimeout)
	defer cancel()
	store.Close(flushing)
}
