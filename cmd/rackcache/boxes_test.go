package main

import (
	"errors"
	"net/http"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

func TestADeleteOrAPurgeTakesEffectOnEveryBox(t *testing.T) {
	s, disk, logins := newSite(t), newDisk(t, "16MiB"), newLogins(t)
	s.Put("copy", "video", []byte("old"))
	start := func(arguments ...string) box {
		return awaitReady(launch(t, command(origintest.Variables(s.URL), append(arguments, "--listen", "127.0.0.1:0", "--memory", "64MiB",
			"--origin", "s3://cache", "--auth-file", logins.path, "--anonymous", "write")...)))
	}
	first, second, stopped := start(), start(), start(disk...)
	content, name := []byte("poison"), nameOf([]byte("poison"))
	for _, p := range protocols {
		testbed.Must(t, p.put(first.link().as(logins.writer), content))
	}
	first.Put(actionPath(1), content).Is(200)
	first.Put("/kv/replaced", []byte("old")).Is(201)
	first.awaitBuckets()
	for _, b := range []box{second, stopped} {
		for _, p := range protocols {
			testbed.Must(t, failure(p.get(b.link().as(logins.writer), content)))
		}
		b.Get(actionPath(1)).Is(200)
		b.Get("/kv/replaced").Is(200)
		b.Get("/fetch/copy/video", "Range: bytes=0-2").Is(206)
	}
	stopped.stop()

	s.Put("copy", "video", []byte("new"))
	first.Do("DELETE", "/kv/"+name, nil).Is(204)
	first.Put("/kv/replaced", []byte("new")).Is(201)
	for _, path := range []string{
		cas(content), actionPath(1), "/artifacts/key/" + name, "/v8/artifacts/" + name, "/v1/cache/" + name,
		"/_apis/artifactcache/cache?version=v&keys=" + name, "/fetch/copy/video",
	} {
		first.Do("DELETE", "/purge"+path, nil, bearer(logins.admin)).Is(204)
	}
	began := time.Now()
	first.awaitBuckets()
	for _, b := range []box{second, start(disk...)} {
		for _, p := range protocols {
			l := b.link().as(logins.writer)
			testbed.Eventually(t, p.name+" misses", func() bool { return errors.Is(failure(p.get(l, content)), errMiss) })
		}
		b.comesTo(actionPath(1), nil)
		b.comesTo("/kv/replaced", []byte("new"))
		testbed.Eventually(t, "the page is read anew", func() bool { return string(b.Get("/fetch/copy/video", "Range: bytes=0-2").Body) == "new" })
		t.Logf("a box had caught up after %v", time.Since(began))
	}
}

func TestABacklogNeverUndoesALaterChange(t *testing.T) {
	for name, c := range map[string]struct{ held, unconditional bool }{
		"refused": {}, "held on the way": {held: true}, "held, by a server that ignores conditions": {true, true},
	} {
		t.Run(name, func(t *testing.T) {
			s, held := newSite(t), c.held
			slow, release := s.apart(), make(chan struct{})
			ignoreConditions := func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
				if c.unconditional {
					r.Header.Del("If-Match")
					r.Header.Del("If-None-Match")
				}
				pass(w)
			}
			slow.fail(anyRequest, ignoreConditions)
			behind, ahead := slow.box(), s.box()
			ahead.Put("/kv/rewritten", []byte("first")).Is(201)
			ahead.awaitBuckets()
			slow.fail(isWrite, func(w http.ResponseWriter, r *http.Request, pass func(http.ResponseWriter)) {
				if !held {
					origintest.Fail(w, r, pass)
					return
				} else if !origintest.IsHousekeeping(r) {
					<-release
				}
				ignoreConditions(w, r, pass)
			})
			behind.Put("/kv/replaced", []byte("early")).Is(201)
			behind.Put("/kv/deleted", []byte("early")).Is(201)
			behind.Do("DELETE", "/kv/rewritten", nil).Is(204)
			behind.Put("/kv/uncontested", []byte("early")).Is(201)
			if held {
				testbed.Eventually(t, "all are on their way", func() bool { return len(slow.Requests("PUT"))+len(slow.Requests("DELETE")) == 4 })
			}

			ahead.Put("/kv/replaced", []byte("late")).Is(201)
			ahead.Do("DELETE", "/kv/deleted", nil).Is(204)
			ahead.Put("/kv/rewritten", []byte("late")).Is(201)
			ahead.awaitBuckets()
			slow.heal()
			close(release)
			behind.awaitBuckets()
			if held { // This server ignores the condition of a delete too, so the later write has to be sent again.
				testbed.Eventually(t, "the bucket has the later writes", func() bool {
					replaced, _ := s.Get("cache", "kv/replaced")
					return s.has("/kv/rewritten") && string(replaced) == "late"
				})
				behind.comesTo("/kv/replaced", []byte("late"))
			}
			for _, b := range []box{s.box(), behind, ahead} {
				b.Get("/kv/replaced").Holds(200, []byte("late"))
				b.Get("/kv/deleted").Is(404)
				b.Get("/kv/rewritten").Holds(200, []byte("late"))
				b.Get("/kv/uncontested").Holds(200, []byte("early"))
			}
		})
	}
}

func TestAUseDoesNotBringBackWhatAnotherBoxHasDeleted(t *testing.T) {
	s := newSite(t)
	deaf := s.apart()
	deaf.fail(func(r *http.Request) bool { return r.URL.Query().Has("list-type") }, origintest.Fail)
	holder, deleter := deaf.box("--origin-refresh", "1ms"), s.box()
	holder.Put("/kv/k", []byte("old")).Is(201)
	holder.awaitBuckets()
	deleter.Do("DELETE", "/kv/k", nil).Is(204)
	deleter.awaitBuckets()
	holder.comesTo("/kv/k", nil)
	if holder.awaitBuckets(); len(s.Keys("cache")) > 0 {
		t.Fatal(s.Keys("cache"))
	}
}

func TestADeleteHoldsWhileOneBucketRefusesIt(t *testing.T) {
	s := newSite(t)
	both := []string{"--origin", s.Address("copy").String()}
	first, second := s.box(both...), s.box(both...)
	first.Put("/kv/k", []byte("old")).Is(201)
	first.awaitBuckets()
	second.Get("/kv/k").Is(200)
	s.SetFault("copy", origintest.When(isWrite, origintest.Fail))
	first.Do("DELETE", "/kv/k", nil).Is(204)
	second.comesTo("/kv/k", nil)
	if _, stays := s.Get("copy", "kv/k"); !stays {
		t.Fatal("the bucket that refuses has taken the delete")
	}
}

func TestAShardServesAResultWithoutItsBlobs(t *testing.T) {
	s, result := newSite(t), resultOf(t, []byte("on another shard"))
	shard := s.box("--bazel-completeness", "off")
	shard.Put(actionPath(1), result).Is(200)
	shard.Get(actionPath(1)).Holds(200, result)
	if shard.awaitBuckets(); !s.has(actionPath(1)) {
		t.Fatal("a shard's result does not reach the bucket")
	}
	s.box().Get(actionPath(1)).Is(404)
}
