package main

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"rackcache/origin"
	"rackcache/systemd"
)

const (
	// While it still serves, a stop waits this long for transfers, and then for the buckets.
	drainTimeout, backlogTimeout = 30 * time.Second, 5 * time.Second
	// The same once the ports are closed. Clients are locked out meanwhile, or wait on
	// systemd's socket, so together these stay well under two seconds.
	closeTimeout, lastBacklogTimeout = time.Second, 250 * time.Millisecond
)

// stop ends all work on the store. The ports close as late as they can.
func (s *service) stop(store *origin.Store) {
	s.admin.Drain()
	s.rpc.Drain()
	s.Logger.Info("stopping")
	systemd.Stopping()
	if within(drainTimeout, s.Budget.AwaitTransfers) != nil {
		s.Logger.Warn("some transfers are too long to wait for", "waited", drainTimeout)
	}
	if within(backlogTimeout, store.AwaitBacklog) != nil {
		s.Logger.Info("the buckets are still behind")
	}

	var closes errgroup.Group
	for _, shutdown := range []func(context.Context) error{s.main.Shutdown, s.cachey.Shutdown, s.rpc.Shutdown} {
		closes.Go(func() error { return within(closeTimeout, shutdown) })
	}
	if errors.Is(closes.Wait(), context.DeadlineExceeded) {
		s.Logger.Warn("transfers that are silent or unfinished are cut")
	}
	patience := lastBacklogTimeout
	if len(s.Storage.DiskPath) == 0 {
		patience = backlogTimeout // Without a device, the backlog ends with the process.
	}
	flushing, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	store.Close(flushing)
}

func within(limit time.Duration, wait func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	return wait(ctx)
}
