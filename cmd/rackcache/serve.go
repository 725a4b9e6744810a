package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/VictoriaMetrics/metrics"
	"github.com/alecthomas/kong"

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

type serveCommand struct{ settings }

// A service is the running program.
type service struct {
	// settings are those in force. Only a reload changes any, and only it reads those later.
	*settings
	environment *environment
	checksOnly  bool
	// listening are the addresses that serve all protocols, which may be systemd's.
	listening []address
	state     atomic.Pointer[reloadState]
	server.Options
	// main has all routes, and cachey has those of Cachey alone.
	main, cachey *server.Server
	admin        *admin.Frontend
	rpc          *bazelgrpc.Server
	jobs         *actions.Verifier
	runners      *actions.RunnerSecret
	// assetCredentials are those of the last netrc file that could be read.
	assetCredentials bazelgrpc.AssetCredentials
}

func (c *serveCommand) Run(started *kong.Context, variables *environment) error {
	stopping, restoreSignals := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	defer restoreSignals()
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	s := &service{settings: &c.settings, environment: variables}
	if err := s.load(systemd.NewLogger()); err != nil {
		printWarnings(variables.warnings)
		return err
	}

	// Our own ports open first, so that probes can tell loading from dead. On
	// systemd's, clients wait instead.
	inherited, err := systemd.Sockets()
	if err = errors.Join(err, s.listen(inherited)); err != nil {
		return err
	}
	s.publish(reloadState{})
	local, err := c.Storage.open(s.Logger)
	if err != nil {
		return err
	}
	go s.tendHeap(local)
	saveActivity := s.keepActivity(local)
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

	go s.admin.Record(context.Background())
	go systemd.Watch(stopping, func() (string, error) { return summary(local) + s.state.Load().summary(), s.admin.Health() })
	for stopping.Err() == nil {
		select {
		case <-hangUps:
			s.reload(started)
		case <-stopping.Done():
		}
	}
	restoreSignals() // A second signal ends the process at once.
	s.stop(store)
	var saving sync.WaitGroup // Clients are locked out by now, so the two overlap.
	saving.Go(saveActivity)
	defer saving.Wait()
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

// load reads the files that the settings name. It opens no port and no device.
func (s *service) load(logger *slog.Logger) error {
	c := s.settings
	s.Options = server.Options{
		Logger: logger, Metrics: metrics.NewSet(), AccessLog: c.Access.AccessLog,
		Budget: server.NewBudget(s.budgetBytes()), Proxies: c.Network.proxies(),
	}
	s.Activity = server.NewActivity(s.Metrics, s.activityBytes())
	s.listening, _ = c.Network.addresses()
	s.state.Store(new(reloadState))
	var certificateError, gateError, jobsError, runnersError error
	if c.Network.TLS.enabled() {
		s.TLS, certificateError = server.LoadCertificates(s.tlsFiles(c))
	}
	s.Gate, gateError = auth.NewGate(string(c.Access.AuthFile), c.Access.anonymous())
	if errors.Is(gateError, fs.ErrNotExist) {
		gateError = fmt.Errorf("--auth-file: %w; rackcache token add makes one", gateError)
	}
	s.jobs, jobsError = c.Actions.verifier(s.Logger)
	s.runners, runnersError = c.Actions.runnerSecret()
	if err := errors.Join(certificateError, gateError, jobsError, runnersError, s.loadAssetCredentials(c.Assets.AssetNetrc), bazelgrpc.CheckLibrary(), origin.Check(c.Buckets.Origin, nil)); err != nil {
		return err
	}
	bridged := s.Options
	bridged.RoutesOverHTTP2 = true
	bridged.NoRouteMessage = "no such route; this port serves only Cachey's, and build tools need the port of --listen"
	s.main, s.cachey, s.admin = server.New(s.Options), server.New(bridged), admin.New(version, s.Metrics)
	s.admin.SetBudget(s.Budget)
	s.admin.WatchSettings(s.describeSettings)
	s.admin.SetClientSettings(c.forClients())
	s.main.Mount(s.admin.Routes()...)
	s.cachey.Mount(s.admin.CacheyRoutes()...)
	return nil
}

func (s *service) mount(store *origin.Store, results *bazel.Service) error {
	pages, err := origin.NewPages(store, s.Buckets.allowedBuckets())
	if err != nil {
		return err
	}
	// The status page lists the frontends in this order.
	routes := slices.Concat(
		bazelhttp.Routes(results),
		buck.NewRoutes(s.Metrics),
		actions.Routes(s.Metrics, actions.Settings{
			Jobs: s.jobs, Runners: s.runners, PublicURL: s.Actions.PublicURL.Parsed,
			Upstream: s.Actions.ActionsUpstream.Parsed, DirectDownloads: s.Actions.ActionsDirectDownloads,
		}),
		keyvalue.Routes(s.Metrics),
	)
	cachey := fetch.New(pages, s.Metrics, func() int { return s.main.Connections() + s.cachey.Connections() })
	s.cachey.Mount(cachey.Routes()...)
	s.main.Mount(server.Serving(store, slices.Concat(routes, cachey.Routes(), []server.Route{s.main.EntryRoute(), s.main.PurgeRoute(), s.main.PurgeWriterRoute()})...)...)
	s.rpc = bazelgrpc.NewServer(results, store, s.Options)
	s.rpc.AllowAssets(s.Assets.AssetAllow, s.assetCredentials)
	go s.rpc.Serve(s.main.HTTP2())

	s.main.Ready()
	s.cachey.Ready()
	s.admin.SetActivity(s.Activity)
	s.admin.SetStore(store)
	return nil
}
