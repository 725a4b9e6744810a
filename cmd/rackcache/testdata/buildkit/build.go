package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"flag"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/containerd/containerd/v2/core/content"
	"github.com/containerd/containerd/v2/pkg/labels"
	"github.com/moby/buildkit/cache"
	"github.com/moby/buildkit/cache/remotecache/gha"
	"github.com/moby/buildkit/solver"
	"github.com/moby/buildkit/util/contentutil"
	"github.com/moby/buildkit/worker"
	digest "github.com/opencontainers/go-digest"
	ocispecs "github.com/opencontainers/image-spec/specs-go/v1"
)

// step is the cache key of the one step that is built.
var step = digest.FromString("RUN make-noise")

// build stands in for buildkitd, which needs containers. It has BuildKit's own importer
// look for a layer, makes a random one if there is none, and has the exporter save it.
// The layer goes to the file "out".
func build(ctx context.Context, arguments []string) {
	flags := flag.NewFlagSet("build", flag.ExitOnError)
	from, to := flags.String("cache-from", "", ""), flags.String("cache-to", "", "")
	must(0, flags.Parse(arguments))

	layer := importLayer(ctx, attributes(*from))
	if layer == nil {
		layer = make([]byte, 3<<20)
		rand.Read(layer)
	} else {
		fmt.Println("CACHED")
	}
	must(0, os.WriteFile("out", layer, 0o600))
	if *to == "" {
		return
	}
	if err := exportLayer(ctx, attributes(*to), layer); err != nil {
		fmt.Println("the export failed:", err)
		check(attributes(*to)["ignore-error"] == "true", "buildkitd would go on")
	}
}

func attributes(list string) map[string]string {
	parsed := map[string]string{}
	for pair := range strings.SplitSeq(list, ",") {
		name, value, _ := strings.Cut(pair, "=")
		parsed[name] = value
	}
	return parsed
}

// A downloader is a worker that only reads the layer that it is to unpack.
type downloader struct {
	worker.Worker
	layer []byte
}

func (*downloader) ID() string { return "downloader" }

func (d *downloader) FromRemote(ctx context.Context, remote *solver.Remote) (cache.ImmutableRef, error) {
	// The client's ReadAt can return less than it was asked for, which content.ReadBlob misses.
	blob := must(remote.Provider.ReaderAt(ctx, remote.Descriptors[0]))
	d.layer = must(io.ReadAll(content.NewReader(blob)))
	return nil, blob.Close()
}

func importLayer(ctx context.Context, attributes map[string]string) []byte {
	importer, descriptor, err := gha.ResolveCacheImporterFunc(nil, nil)(ctx, nil, attributes)
	var d downloader
	manager := must(must(importer, err).Resolve(ctx, descriptor, "box", &d))
	for _, key := range must(manager.Query(nil, 0, step, 0)) {
		for _, record := range must(manager.Records(ctx, key)) {
			must(manager.Load(ctx, record))
		}
	}
	return d.layer
}

func exportLayer(ctx context.Context, attributes map[string]string, layer []byte) error {
	descriptor := ocispecs.Descriptor{MediaType: ocispecs.MediaTypeImageLayer, Digest: digest.FromBytes(layer), Size: int64(len(layer))}
	descriptor.Annotations = map[string]string{labels.LabelUncompressed: descriptor.Digest.String()}
	blobs := contentutil.NewBuffer()
	must(0, content.WriteBlob(ctx, blobs, "layer", bytes.NewReader(layer), descriptor))

	exporter := must(gha.ResolveCacheExporterFunc(nil, nil)(ctx, nil, attributes))
	result := solver.CacheExportResult{CreatedAt: time.Now(), Result: &solver.Remote{Descriptors: []ocispecs.Descriptor{descriptor}, Provider: blobs}}
	// The solver names a record by its step and the number of the output.
	_, _, err := exporter.Add(digest.FromString(step.String()+"@0"), nil, []solver.CacheExportResult{result})
	if err == nil {
		_, err = exporter.Finalize(ctx)
	}
	return err
}
