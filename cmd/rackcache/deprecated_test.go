package main

import (
	"bytes"
	"context"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/actions"
	"rackcache/frontends/bazel"
	bazelgrpc "rackcache/frontends/bazel/grpc"
	bazelhttp "rackcache/frontends/bazel/http"
	"rackcache/frontends/buck"
	"rackcache/frontends/keyvalue"
	"rackcache/frontends/server"
	"rackcache/frontends/server/servertest"
)

func TestTheFirstReleasesWiringStillServes(t *testing.T) {
	b := servertest.New(t, 128*testbed.MiB)
	cache, intake := bazel.NewCache(b.Store, b.Metrics), server.NewIntake(b.Store.Local())
	b.Server.Mount(bazelhttp.Route(cache))
	b.Server.Mount(buck.Routes(b.Store, intake, b.Metrics)...)
	b.Server.Mount(keyvalue.New(b.Store, intake, b.Metrics).Routes()...)
	b.Server.Mount(actions.New(actions.Options{Store: b.Store, Intake: intake, Metrics: b.Metrics}).Routes()...)
	rpc := bazelgrpc.New(bazelgrpc.Options{Options: b.Options, Cache: cache, Intake: intake})
	go rpc.Serve(b.Server.HTTP2())
	t.Cleanup(func() { testbed.Must(t, rpc.Shutdown(context.Background())) })
	wired := box{&process{t: t}, b.Client}
	wired.servesEveryProtocol(wired.link(), 0)

	content := []byte("theirs")
	digest, err := bazel.ParseDigest(bazel.Inferred, nameOf(content), int64(len(content)))
	testbed.Must(t, err)
	testbed.Must(t, intake.Receive(t.Context(), bytes.NewReader(content), digest.Size, func(message []byte) error {
		return cache.For("team").PutBlob(digest, message)
	}))
	if cache.Holds(digest) || !bazel.NewCache(b.Store.For("team"), b.Metrics).Holds(digest) {
		t.Fatal("the blob is not the tenant's alone")
	}
}
