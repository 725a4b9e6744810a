// Command buildkit drives BuildKit's cache code against a box. It is a module of its
// own to keep BuildKit and Azure's SDK out of ours.
//
//	buildkit transfer URL TOKEN v1|v2
//	buildkit build [--cache-from ATTRIBUTES] [--cache-to ATTRIBUTES]
package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	actionscache "github.com/tonistiigi/go-actions-cache"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func check(holds bool, what string) {
	if !holds {
		log.Fatal("it is not so that ", what)
	}
	fmt.Println("ok:", what)
}

func contentOf(ctx context.Context, entry *actionscache.Entry) []byte {
	var whole bytes.Buffer
	return must(&whole, entry.WriteTo(ctx, &whole)).Bytes()
}

func main() {
	if ctx := context.Background(); os.Args[1] == "build" {
		build(ctx, os.Args[2:])
	} else {
		transfer(ctx, os.Args[2], os.Args[3], os.Args[4])
	}
}

// transfer fails unless every byte comes back through the client below the importer and exporter.
func transfer(ctx context.Context, url, token, version string) {
	cache := must(actionscache.New(token, url, version == "v2", actionscache.Opt{}))
	check(must(cache.Load(ctx, "absent")) == nil, "a miss is no error")

	for _, size := range []int{1000, 70 << 20} {
		key, layer := fmt.Sprintf("buildkit-blob-%s-sha256:%d.", version, size), make([]byte, size)
		rand.Read(layer)
		must(0, cache.Save(ctx, key, actionscache.NewBlob(layer)))
		check(errors.Is(cache.Save(ctx, key, actionscache.NewBlob(layer)), os.ErrExist), "a duplicate is recognised")
		entry := must(cache.Load(ctx, key))
		check(bytes.Equal(contentOf(ctx, entry), layer), "a layer comes back")

		seeker := entry.Download(ctx)
		for _, offset := range []int{size / 2, 7, size - 100} {
			part := must(io.ReadAll(io.NewSectionReader(seeker, int64(offset), 100)))
			check(bytes.Equal(part, layer[offset:][:100]), "a seek finds its bytes")
		}
		must(0, seeker.Close())
	}

	for range 12 {
		must(0, cache.SaveMutable(ctx, "index-"+version, time.Minute, func(old *actionscache.Entry) (actionscache.Blob, error) {
			if old == nil {
				return actionscache.NewBlob([]byte("+")), nil
			}
			return actionscache.NewBlob(append(contentOf(ctx, old), '+')), nil
		}))
	}
	check(len(contentOf(ctx, must(cache.Load(ctx, "index-"+version)))) == 12, "the newest index is found")
}
