// Command buildkit drives BuildKit's cache client against a box, and fails unless
// every byte comes back. It is a module of its own to keep Azure's SDK out of ours.
//
//	buildkit URL TOKEN v1|v2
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

func content(ctx context.Context, entry *actionscache.Entry) []byte {
	var whole bytes.Buffer
	return must(&whole, entry.WriteTo(ctx, &whole)).Bytes()
}

func main() {
	ctx, version := context.Background(), os.Args[3]
	cache := must(actionscache.New(os.Args[2], os.Args[1], version == "v2", actionscache.Opt{}))
	check(must(cache.Load(ctx, "absent")) == nil, "a miss is no error")

	for _, size := range []int{1000, 70 << 20} {
		key, layer := fmt.Sprintf("buildkit-blob-%s-sha256:%d.", version, size), make([]byte, size)
		rand.Read(layer)
		must(0, cache.Save(ctx, key, actionscache.NewBlob(layer)))
		check(errors.Is(cache.Save(ctx, key, actionscache.NewBlob(layer)), os.ErrExist), "a duplicate is recognised")
		entry := must(cache.Load(ctx, key))
		check(bytes.Equal(content(ctx, entry), layer), "a layer comes back")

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
			return actionscache.NewBlob(append(content(ctx, old), '+')), nil
		}))
	}
	check(len(content(ctx, must(cache.Load(ctx, "index-"+version)))) == 12, "the newest index is found")
}
