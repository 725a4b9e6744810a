package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"rackcache/blockdev"
	"rackcache/pagecache"
	"rackcache/pagecache/volume"
)

const (
	usualMemory = 4 << 30
	minIndex    = 1 << 20
)

type storageFlags struct {
	DiskPath     string       `placeholder:"PATH" help:"A block device, a file, or a directory to hold the file. Without it the cache is in memory only."`
	DiskKind     diskKind     `placeholder:"block|fs" help:"What the path must be. Default: whatever it is."`
	DiskCapacity byteSize     `placeholder:"SIZE" help:"Size of a new store. Default: the device, the existing store, or 80% of the free space."`
	Memory       byteSize     `placeholder:"SIZE" help:"RAM for cached bytes. Default: 4GiB, or a quarter of a small machine."`
	IndexMemory  byteSize     `placeholder:"SIZE" help:"RAM that the index may grow to before objects are evicted. Default: a quarter of the machine."`
	Sync         syncInterval `placeholder:"100ms|always" default:"100ms" help:"How much of the latest uploads a crash may lose. Default: 100ms."`
	Iouring      bool         `hidden:"" help:"Accepted for Cachey's sake. It has no effect."`
}

func (f *storageFlags) validate() error {
	switch {
	case f.DiskPath == "" && (f.DiskKind != "" || f.DiskCapacity != 0):
		return errors.New("--disk-kind and --disk-capacity need --disk-path")
	case f.DiskPath == "" && f.Memory != 0 && f.Memory < 2*pagecache.MinCapacity:
		return fmt.Errorf("without --disk-path, --memory must be at least %v", byteSize(2*pagecache.MinCapacity))
	case f.IndexMemory != 0 && f.IndexMemory < minIndex:
		return fmt.Errorf("--index-memory must be at least %v", byteSize(minIndex))
	}
	return nil
}

func (f *storageFlags) memory() (tier, index byteSize) {
	share := byteSize(machineMemory() / 4 &^ (1<<20 - 1))
	return cmp.Or(f.Memory, min(usualMemory, share)), cmp.Or(f.IndexMemory, share)
}

func (f *storageFlags) open(logger *slog.Logger, progress pagecache.Progress) (*pagecache.Store, error) {
	tier, index := f.memory()
	options := pagecache.Options{
		MemoryBytes: int64(tier - tier/heapShare), IndexBytes: int64(index), SyncInterval: time.Duration(f.Sync), Logger: logger, Progress: progress,
	}
	var device blockdev.Device
	var err error
	if f.DiskPath != "" {
		device, err = volume.Volume{Path: f.DiskPath, Kind: volume.Kind(f.DiskKind), Capacity: int64(f.DiskCapacity)}.Provision(logger)
	} else {
		logger.Warn("there is no --disk-path; the cache is in memory, and ends with the process")
		capacity := blockdev.AlignDown(int64(tier) / 4 * 3)
		options.MemoryBytes -= capacity
		device, err = formatMemory(capacity)
	}
	if err != nil {
		return nil, err
	}

	began := time.Now()
	store, err := pagecache.Open(device, options)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", f.DiskPath, err), device.Close())
	}
	debug.FreeOSMemory()
	stats := store.Stats()
	logger.Info("the store is loaded", "path", f.DiskPath, "capacity", byteSize(stats.CapacityBytes).rounded(),
		"objects", stats.Objects, "memory", tier.rounded(), "took", time.Since(began).Round(time.Millisecond))
	return store, nil
}

func formatMemory(capacity int64) (blockdev.Device, error) {
	device, err := blockdev.NewMemory(capacity)
	if err != nil {
		return nil, err
	}
	return device, pagecache.Format(device, capacity)
}

// machineMemory returns the RAM of the machine, or of the container if that is less.
func machineMemory() int64 {
	var info unix.Sysinfo_t
	if err := unix.Sysinfo(&info); err != nil {
		return usualMemory
	}
	total := int64(info.Totalram) * int64(info.Unit)
	text, _ := os.ReadFile("/sys/fs/cgroup/memory.max")
	if limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil {
		return min(total, limit)
	}
	return total
}
