package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server"
)

const setValues = 120

func setValue(i, edition int) []byte { return testbed.Content(1000*edition+i, 100_000) }

func onDisks(paths ...string) (flags []string) {
	for _, path := range paths {
		flags = append(flags, "--disk-path", path)
	}
	return flags
}

// newFiles returns blank files of those sizes in MiB, each in a directory of its own.
func newFiles(t *testing.T, sizes ...int64) (paths []string) {
	for i, size := range sizes {
		paths = append(paths, filepath.Join(t.TempDir(), fmt.Sprintf("disk,%d", i)))
		testbed.Must(t, testbed.NewFile(paths[i], size*testbed.MiB))
	}
	return paths
}

func (b box) putValues(edition int) {
	for i := range setValues {
		b.Put(fmt.Sprint("/kv/", i), setValue(i, edition)).Is(201)
	}
}

// countValues fails on any other edition.
func (b box) countValues(edition int) (hits int) {
	for i := range setValues {
		if reply := b.Get(fmt.Sprint("/kv/", i)); reply.Status != 404 {
			reply.Holds(200, setValue(i, edition))
			hits++
		}
	}
	return hits
}

func (b box) hasAllValues(edition int) {
	b.t.Helper()
	if hits := b.countValues(edition); hits != setValues {
		b.t.Fatalf("%d of %d values are left", hits, setValues)
	}
}

func TestDevicesAreAddedAndGrownWithoutLoss(t *testing.T) {
	disks := newFiles(t, 32, 64)
	b := serve(t, onDisks(disks[0])...)
	b.putValues(1)
	b.stop()

	created := filepath.Join(t.TempDir(), "created")
	testbed.Must(t, os.Truncate(disks[0], 48*testbed.MiB))
	b = serve(t, append(onDisks(disks[1], created, disks[0]), "--disk-capacity", "16MiB")...)
	b.hasAllValues(1)
	b.Get("/metrics").Is(200, "rackcache_store_capacity_bytes 134217728", fmt.Sprintf("rackcache_disk_objects{device=%s} %d", server.Label(disks[0]), setValues))
	b.putValues(2)
	b.stop()

	renamed, config := disks[1]+" renamed", filepath.Join(t.TempDir(), "rackcache.toml")
	testbed.Must(t, os.Rename(disks[1], renamed))
	testbed.Must(t, os.WriteFile(config, fmt.Appendf(nil, "disk-path = [%q, %q, %q]", disks[0], renamed, created), 0o600))
	b = serve(t, "--config", config)
	b.hasAllValues(2)
	says(t, succeeds(t, "status", "--url", b.URL), disks[0], renamed, created)
	b.stop()

	var reports []struct{ Path, Set string }
	testbed.Must(t, json.Unmarshal([]byte(succeeds(t, "check", "--json", disks[0], renamed, created)), &reports))
	if len(reports) != 3 || reports[1].Path != renamed || reports[0].Set != reports[2].Set {
		t.Fatalf("check reports %+v", reports)
	}
	fails(t, "of 3 devices", "inspect", disks[0], disks[1])
}

func TestALostDeviceCostsItsShareAndBringsNothingBack(t *testing.T) {
	disks := newFiles(t, 32, 32, 32)
	b := serve(t, onDisks(disks...)...)
	b.putValues(1)
	b.stop()

	mount := filepath.Dir(disks[1])
	testbed.Must(t, os.Rename(mount, mount+".away"))
	b = serve(t, onDisks(disks...)...)
	if hits := b.countValues(1); hits < setValues*6/10 || hits > setValues*3/4 {
		t.Fatalf("%d of %d values are left on two devices of three", hits, setValues)
	}
	b.awaitLog("a device is lost")
	b.Get("/readyz").Is(200)
	b.Get("/metrics").Is(200, fmt.Sprintf("rackcache_disk_up{device=%s} 0", server.Label(disks[1])), fmt.Sprintf("rackcache_disk_up{device=%s} 1", server.Label(disks[2])))
	says(t, succeeds(t, "status", "--url", b.URL), "lost: ")
	b.putValues(2)
	b.stop()

	testbed.Must(t, os.Rename(mount+".away", mount))
	b = serve(t, onDisks(disks...)...)
	b.hasAllValues(2)
	b.stop()
}

func TestDevicesThatDoNotBelongTogetherAreRefusedUntouched(t *testing.T) {
	disks := newFiles(t, 32, 32, 32)
	for _, disk := range disks[:2] {
		b := serve(t, onDisks(disk)...)
		b.putValues(1)
		b.stop()
	}
	testbed.Must(t, os.Truncate(disks[1], 40*testbed.MiB))
	testbed.Must(t, os.Symlink(disks[0], disks[0]+"link"))
	contents := func() (all []byte) {
		for _, disk := range disks {
			content, err := os.ReadFile(disk)
			testbed.Must(t, err)
			all = append(all, content...)
		}
		return all
	}
	before := contents()
	refused := func(words string, paths ...string) {
		fails(t, words, append(onDisks(paths...), "--listen", "127.0.0.1:0")...)
	}
	refused(disks[1]+" holds the data of another store", disks...)
	refused("given twice", disks[2], disks[0], disks[0]+"link")
	refused("given twice", disks[0]+"new", filepath.Dir(disks[0])+"/./"+filepath.Base(disks[0])+"new")
	if !bytes.Equal(before, contents()) {
		t.Fatal("a device was changed")
	}
}

func TestDiskPathsFromAVariable(t *testing.T) {
	first, second := filepath.Join(t.TempDir(), "a,b"), filepath.Join(t.TempDir(), "c")
	output, err := command([]string{"RACKCACHE_DISK_PATH=" + first + "\n" + second}, "config", "check", "--disk-capacity=1GiB").Output()
	testbed.Must(t, err)
	says(t, string(output), fmt.Sprintf("disk-path = [%q, %q]", first, second))
}
