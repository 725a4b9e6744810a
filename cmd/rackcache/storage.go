package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"rackcache/blockdev"
	"rackcache/pagecache"
	"rackcache/pagecache/volume"
	"rackcache/systemd"
)

const (
	usualMemory = 4 << 30
	minIndex    = 1 << 20
)

type storageFlags struct {
	DiskPath     []string     `placeholder:"PATH" sep:"none" help:"A block device, a file, or a directory to hold the file. Repeat it for up to 32. Without it the cache is in memory only."`
	DiskKind     diskKind     `placeholder:"block|fs" help:"What each path must be. Default: whatever it is."`
	DiskCapacity byteSize     `placeholder:"SIZE" help:"Size of each new file. With one path, also of a store on a device, or one that is to grow. Default: the device, the existing file, or 80% of the free space."`
	Memory       byteSize     `placeholder:"SIZE" help:"RAM for cached bytes. Default: 4GiB, or a quarter of a small machine."`
	IndexMemory  byteSize     `placeholder:"SIZE" help:"RAM that the index may grow to before objects are evicted. Default: a quarter of the machine."`
	Sync         syncInterval `placeholder:"100ms|always" default:"100ms" help:"How much of the latest uploads a crash may lose. Default: 100ms."`
	Compress     compression  `placeholder:"auto|always|never" default:"auto" help:"Whether plain uploads are compressed at rest. Default: auto, which is while cores are idle."`
	Iouring      bool         `hidden:"" help:"Accepted for Cachey's sake. It has no effect."`
}

func (f *storageFlags) validate() error {
	f.DiskPath = diskPaths(f.DiskPath).split()
	for _, path := range f.DiskPath {
		if err := new(filePath).UnmarshalText([]byte(path)); err != nil {
			return fmt.Errorf("--disk-path: %w", err)
		}
	}
	switch {
	case f.DiskCapacity != 0 && f.DiskCapacity < pagecache.MinCapacity:
		return fmt.Errorf("--disk-capacity is %s, and must be at least %v", describeSmall(f.DiskCapacity, "GiB"), byteSize(pagecache.MinCapacity))
	case len(f.DiskPath) > pagecache.MaxDevices:
		return fmt.Errorf("--disk-path is given %d times; the most is %d", len(f.DiskPath), pagecache.MaxDevices)
	case len(f.DiskPath) == 0 && (f.DiskKind != "" || f.DiskCapacity != 0):
		return errors.New("--disk-kind and --disk-capacity need --disk-path")
	case len(f.DiskPath) == 0 && f.Memory != 0 && f.Memory < 2*pagecache.MinCapacity:
		return fmt.Errorf("--memory is %s, and without --disk-path must be at least %v", describeSmall(f.Memory, "MiB"), byteSize(2*pagecache.MinCapacity))
	case f.IndexMemory != 0 && f.IndexMemory < minIndex:
		return fmt.Errorf("--index-memory is %s, and must be at least %v", describeSmall(f.IndexMemory, "MiB"), byteSize(minIndex))
	}
	return nil
}

// describeSmall names the likely cause of a size that is too small: a missing unit.
func describeSmall(size byteSize, likelyUnit string) string {
	if size >= minIndex {
		return size.Rounded()
	}
	return fmt.Sprintf("%[1]d bytes (a number without a unit is bytes; was %[1]d%s meant?)", int64(size), likelyUnit)
}

func (f *storageFlags) warnings() (warnings []string) {
	tier, _ := f.memory()
	if machine := byteSize(machineMemory()); tier > machine {
		warnings = append(warnings, fmt.Sprintf("--memory is %s, and this machine has %s, so the box will be killed as it fills; lower it", tier.Rounded(), machine.Rounded()))
	} else if tier < minIndex {
		warnings = append(warnings, fmt.Sprintf("--memory is %s, so every read goes to the device", describeSmall(tier, "MiB")))
	}
	if len(f.DiskPath) == 0 {
		warnings = append(warnings, "there is no --disk-path; the cache is in memory, and ends with the process")
	}
	return warnings
}

func (f *storageFlags) volumes() []volume.Volume {
	return diskPaths(f.DiskPath).volumes(volume.Kind(f.DiskKind), int64(f.DiskCapacity))
}

// review returns what a start would say of the devices. It only reads.
func (f *storageFlags) review() (warnings []string, refusal error) {
	if len(f.DiskPath) == 0 {
		return nil, nil
	}
	failures, refusal := volume.Review(f.volumes())
	for _, failure := range failures {
		if errors.Is(failure, fs.ErrPermission) {
			warnings = append(warnings, "a device is not checked: "+withAdvice(failure))
		} else {
			warnings = append(warnings, "the box would start without a device: "+failure.Error())
		}
	}
	return warnings, refusal
}

func (f *storageFlags) memory() (tier, index byteSize) {
	share := byteSize(machineMemory() / 4 &^ (1<<20 - 1))
	return cmp.Or(f.Memory, min(usualMemory, share)), cmp.Or(f.IndexMemory, share)
}

func (f *storageFlags) open(logger *slog.Logger) (*pagecache.Store, error) {
	tier, index := f.memory()
	options := pagecache.Options{
		MemoryBytes: int64(tier-tier/heapShare) - activityShare(tier), IndexBytes: int64(index), SyncInterval: time.Duration(f.Sync),
		Compression: compressions[f.Compress], StateDirectory: stateDirectory(), Logger: logger,
		Progress: everySecond(func(percent int) { systemd.Progress(fmt.Sprintf("Loading the index: %d%%", percent)) }),
	}
	var members []pagecache.Member
	var err error
	if len(f.DiskPath) > 0 {
		members, err = f.provision(logger)
	} else {
		capacity := blockdev.AlignDown(int64(tier) / 4 * 3)
		options.MemoryBytes -= capacity
		members, err = formatMemory(capacity)
	}
	if err != nil {
		return nil, err
	}

	began := time.Now()
	systemd.Progress("Loading the index")
	store, err := pagecache.OpenSet(members, options)
	if err != nil {
		return nil, err // The process ends, which closes the devices without waiting for one that hangs.
	}
	debug.FreeOSMemory()
	stats := store.Stats()
	logger.Info("the store is loaded", "path", strings.Join(f.DiskPath, " "), "capacity", byteSize(stats.CapacityBytes).Rounded(),
		"objects", stats.Objects, "memory", tier.Rounded(), "took", time.Since(began).Round(time.Millisecond))
	return store, nil
}

// provision keeps systemd waiting for as long as it takes, as each of its steps has a time limit.
func (f *storageFlags) provision(logger *slog.Logger) ([]pagecache.Member, error) {
	done := make(chan struct{})
	defer close(done)
	go func() {
		for ticker := time.Tick(time.Second); ; {
			select {
			case <-ticker:
				systemd.Progress("Preparing the devices")
			case <-done:
				return
			}
		}
	}()
	return volume.ProvisionSet(f.volumes(), logger)
}

// stateDirectory is the one that systemd gives the service, or else the user's.
func stateDirectory() string {
	if directories := filepath.SplitList(os.Getenv("STATE_DIRECTORY")); len(directories) > 0 {
		return directories[0]
	}
	if state := os.Getenv("XDG_STATE_HOME"); state != "" {
		return filepath.Join(state, "rackcache")
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local/state/rackcache")
	}
	return ""
}

func formatMemory(capacity int64) ([]pagecache.Member, error) {
	device, err := blockdev.NewMemory(capacity)
	if err != nil {
		return nil, err
	}
	return []pagecache.Member{{Name: "memory", Device: device}}, pagecache.Format(device, capacity)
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
