package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/VictoriaMetrics/metrics"
	"golang.org/x/sync/errgroup"

	"rackcache/frontends/actions"
	"rackcache/frontends/admin"
	"rackcache/frontends/auth"
	"rackcache/frontends/bazel"
	bazelgrpc "rackcache/frontends/bazel/grpc"
	bazelhttp "rackcache/frontends/bazel/http"
	"rackcache/frontends/buck"
	"rackcache/frontends/fetch"
	"rackcache/frontends/keyvalue"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
	"rackcache/systemd"
)

const (
	// drainTimeout is how long a stop waits for transfers under way, and
	// backlogTimeout how long then for uploads to the buckets.
	drainTimeout   = 30 * time.Second
	backlogTimeout = 5 * time.Second
)

type serveCommand struct{ settings }

// A service is the running program.
type service struct {
	*settings
	server.Options
	// main has all routes, and cachey has those of Cachey alone.
	main, cachey *server.Server
	admin        *admin.Frontend
	rpc          *bazelgrpc.Server
	jobs         *actions.Verifier
	runners      *actions.RunnerSecret
}

func (c *serveCommand) Run() error {
	stopping, restoreSignals := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	defer restoreSignals()
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	s, err := newService(&c.settings, systemd.NewLogger())
	if err != nil {
		return err
	}

	// Our own ports open first, so that probes can tell loading from dead. On
	// systemd's, clients wait instead.
	inherited, err := systemd.Sockets()
	if err = errors.Join(err, s.listen(inherited)); err != nil {
		return err
	}
	local, err := c.Storage.open(s.Logger)
	if err != nil {
		return err
	}
	go s.tendHeap(stopping, local)
	memory, _ := c.Storage.memory()
	results := c.Bazel.service(s.Metrics)
	store, err := origin.NewStore(local, c.Buckets.options(results, memory, s.Logger))
	if err == nil {
		err = errors.Join(s.mount(store, results), s.adopt(inherited))
	}
	if err != nil {
		return errors.Join(err, local.Close())
	}
	s.Logger.Info("ready", "version", version)
	systemd.Ready()

	go s.admin.Record(stopping)
	go systemd.Watch(stopping, func() (string, error) { return summary(local), s.admin.Health() })
	for stopping.Err() == nil {
		select {
		case <-hangUps:
			s.reload()
		case <-stopping.Done():
		}
	}
	restoreSignals() // A second signal ends the process at once.
	s.Logger.Info("stopping")
	systemd.Stopping()
	s.drain(store)
	return local.Close()
}

// summary is the line that systemctl status shows.
func summary(store *pagecache.Store) string {
	stats := store.Stats()
	line := fmt.Sprintf("Serving %d objects; the store is %d%% full", stats.Objects, 100*stats.RecordBytes/max(stats.CapacityBytes, 1))
	for _, device := range store.Devices() {
		if device.Problem != nil {
			line += "; " + device.Name + " is lost"
		}
	}
	return line
}

// newService reads the files that the settings name. It opens no port and no device.
func newService(c *settings, logger *slog.Logger) (*service, error) {
	s := &service{settings: c, Options: server.Options{Logger: logger, Metrics: metrics.NewSet(), AccessLog: c.Access.AccessLog}}
	s.Budget = server.NewBudget(s.budgetBytes())
	var certificateError, gateError, jobsError, runnersError error
	s.TLS, certificateError = c.Network.certificates()
	s.Gate, gateError = auth.NewGate(c.Access.AuthFile, c.Access.anonymous())
	s.jobs, jobsError = c.Actions.verifier(s.Logger)
	s.runners, runnersError = c.Actions.runnerSecret()
	if err := errors.Join(certificateError, gateError, jobsError, runnersError, origin.Check(c.Buckets.Origin, c.Buckets.FetchAllow)); err != nil {
		return nil, err
	}
	bridged := s.Options
	bridged.RoutesOverHTTP2 = true
	s.main, s.cachey, s.admin = server.New(s.Options), server.New(bridged), admin.New(version, s.Metrics)
	s.admin.SetBudget(s.Budget)
	s.admin.SetClientSettings(c.forClients())
	s.main.Mount(s.admin.Routes()...)
	s.cachey.Mount(s.admin.CacheyRoutes()...)
	return s, nil
}

func (s *service) mount(store *origin.Store, results *bazel.Service) error {
	pages, err := origin.NewPages(store, s.Buckets.FetchAllow)
	if err != nil {
		return err
	}
	// The status page lists the frontends in this order.
	routes := slices.Concat(
		bazelhttp.Routes(results),
		buck.NewRoutes(s.Metrics),
		actions.Routes(s.Metrics, actions.Settings{
			Jobs: s.jobs, Runners: s.runners, NeedsLogin: s.Gate.HasFile(), PublicURL: s.Actions.PublicURL.Parsed,
			Upstream: s.Actions.ActionsUpstream.Parsed, DirectDownloads: s.Actions.ActionsDirectDownloads,
		}),
		keyvalue.Routes(s.Metrics),
	)
	cachey := fetch.New(pages, s.Metrics, func() int { return s.main.Connections() + s.cachey.Connections() })
	s.cachey.Mount(cachey.Routes()...)
	s.main.Mount(server.Serving(store, slices.Concat(routes, cachey.Routes(), []server.Route{s.main.PurgeRoute()})...)...)
	s.rpc = bazelgrpc.NewServer(results, store, s.Options)
	go s.rpc.Serve(s.main.HTTP2())

	s.main.Ready()
	s.cachey.Ready()
	s.admin.SetStore(store)
	return nil
}

func (s *service) reload() {
	err := s.Gate.Reload()
	if s.TLS != nil {
		err = errors.Join(err, s.TLS.Reload())
	}
	if s.runners != nil {
		err = errors.Join(err, s.runners.Reload())
	}
	if err != nil {
		s.Logger.Error("a file cannot be reloaded; what it held before stays in force", "error", err)
		return
	}
	s.Logger.Info("reloaded")
}

func (s *service) drain(store *origin.Store) {
	draining, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	var drains errgroup.Group
	for _, shutdown := range []func(context.Context) error{s.main.Shutdown, s.cachey.Shutdown, s.rpc.Shutdown} {
		drains.Go(func() error { return shutdown(draining) })
	}
	if errors.Is(drains.Wait(), context.DeadlineExceeded) {
		s.Logger.Warn("transfers still under way are cut", "after", drainTimeout)
	}
	flushing, cancel := context.WithTimeout(context.Background(), backlogTimeout)
	defer cancel()
	store.Close(flushing)
}
