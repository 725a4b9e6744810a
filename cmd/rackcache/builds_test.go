package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"rackcache/blockdev/testbed"
)

// ask runs a command against a box, and decodes its JSON.
func ask[T any](b box, token string, arguments ...string) (reply T) {
	b.t.Helper()
	testbed.Must(b.t, json.Unmarshal([]byte(b.run(token, append(arguments, "--json")...)), &reply))
	return reply
}

func (b box) run(token string, arguments ...string) string {
	b.t.Helper()
	return succeeds(b.t, append(arguments, "--url", b.URL, "--token="+token)...)
}

type (
	action struct {
		Path, Target, Reason, Detail string
		Since                        time.Time
		Size                         int64
	}
	build struct {
		ID, Tool, Login, Namespace string
		Hits, Misses               int
		Work                       float64  `json:"work_avoided_seconds"`
		SentBytes                  int      `json:"sent_bytes"`
		FirstMisses                []action `json:"first_misses"`
		LargestUploads             []action `json:"largest_uploads"`
		Results                    []action
	}
	entry struct {
		action
		Present bool
		Writer  string
		Written time.Time
		LastUse time.Time `json:"last_use"`
		Outputs []struct{ Name, Path string }
		Matches []entry
	}
	usage struct {
		Namespace, Login, Tool string
		StoredBytes            int `json:"stored_bytes"`
		SentBytes              int `json:"sent_bytes"`
	}
)

// An invocation is one run of Bazel. Each target has one action, and that has one output.
type invocation struct {
	link
	t                    *testing.T
	id, instance, header string
}

func (i invocation) call(target string) context.Context {
	described, err := proto.Marshal(&repb.RequestMetadata{ToolDetails: &repb.ToolDetails{ToolName: "bazel"}, ToolInvocationId: i.id, TargetId: target})
	testbed.Must(i.t, err)
	return metadata.AppendToOutgoingContext(i.context(), cmp.Or(i.header, "build.bazel.remote.execution.v2.requestmetadata-bin"), string(described))
}

func outputOf(target string) []byte { return []byte("the output of " + target) }

func (i invocation) upload(target string) {
	output := outputOf(target)
	_, err := repb.NewContentAddressableStorageClient(i.rpc).BatchUpdateBlobs(i.call(target),
		&repb.BatchUpdateBlobsRequest{Requests: []*repb.BatchUpdateBlobsRequest_Request{{Digest: digestOf(output), Data: output}}})
	testbed.Must(i.t, err)
	_, err = repb.NewActionCacheClient(i.rpc).UpdateActionResult(i.call(target), &repb.UpdateActionResultRequest{
		InstanceName: i.instance, ActionDigest: digestOf([]byte(target)), ActionResult: &repb.ActionResult{
			OutputFiles: []*repb.OutputFile{{Path: "out/file", Digest: digestOf(output)}},
			ExecutionMetadata: &repb.ExecutedActionMetadata{
				WorkerStartTimestamp: &timestamppb.Timestamp{Seconds: 1}, WorkerCompletedTimestamp: &timestamppb.Timestamp{Seconds: 100},
				ExecutionStartTimestamp: &timestamppb.Timestamp{Seconds: 10}, ExecutionCompletedTimestamp: &timestamppb.Timestamp{Seconds: 17, Nanos: 5e8},
			},
		},
	})
	testbed.Must(i.t, err)
}

func (i invocation) hits(target string) bool {
	_, err := repb.NewActionCacheClient(i.rpc).GetActionResult(i.call(target), &repb.GetActionResultRequest{InstanceName: i.instance, ActionDigest: digestOf([]byte(target))})
	return err == nil
}

func resultPath(target string) string { return "/ac/" + nameOf([]byte(target)) }

func TestABuildSaysWhyEachActionMissed(t *testing.T) {
	t.Parallel()
	l := newLogins(t)
	flags := append(newDisk(t, "32MiB"), "--auth-file", l.path, "--access-log")
	b := serve(t, flags...)
	ci := invocation{link: b.link().as(l.writer), t: t, id: "first"}
	ci.upload("//evicted")
	for seed := range 50 {
		b.Put(fmt.Sprint("/kv/", seed), testbed.Content(seed, testbed.MiB), bearer(l.writer)).Is(201)
	}
	for _, target := range []string{"//hit", "//purged", "//incomplete"} {
		ci.upload(target)
	}
	invocation{link: ci.link, t: t, id: "first", instance: "other/name"}.upload("//elsewhere")
	says(t, b.run(l.admin, "purge", resultPath("//purged")), "Removed")
	b.run(l.admin, "purge", b.URL+cas(outputOf("//incomplete")))

	laptop := invocation{link: b.link().as(l.reader), t: t, id: "second", header: "google.devtools.remoteexecution.v1test.requestmetadata-bin"}
	reasons := [][2]string{
		{"//new\x1b[2J", "never stored"}, {"//evicted", "evicted"}, {"//purged", "purged"},
		{"//incomplete", "an output is gone"}, {"//elsewhere", "stored under another instance name"},
	}
	for _, want := range reasons {
		if got := ask[entry](b, l.reader, "entry", resultPath(want[0])); laptop.hits(want[0]) || got.Present || got.Reason != want[1] {
			t.Errorf("%q: %+v", want[0], got)
		}
	}
	if !laptop.hits("//hit") {
		t.Fatal("a miss")
	}
	b.awaitLog(`caller=laptop namespace="" tool=bazel build=second key=` + resultPath("//hit"))
	b.awaitLog(`build=first instance=other/name key=/other/name` + resultPath("//elsewhere"))

	b.stop()
	b = serve(t, flags...)
	got := ask[[]build](b, l.reader, "builds", "second")[0]
	if got.Hits != 1 || got.Misses != len(reasons) || got.Work != 7.5 || got.Login != "laptop" || got.FirstMisses[1].Since.IsZero() {
		t.Fatalf("%+v", got)
	}
	for i, miss := range got.FirstMisses {
		if miss.Reason != reasons[i][1] || miss.Target != strings.ReplaceAll(reasons[i][0], "\x1b", "?") {
			t.Errorf("got %+v, want %q", miss, reasons[i])
		}
	}
	says(t, b.run(l.reader, "builds", "sec"), "//incomplete", cas(outputOf("//incomplete"))+" was purged", `the instance "other/name" has it`)
	says(t, b.run(l.reader, "builds"), "first", "second", "kv-")
	// A store that has evicted cannot tell, after a restart, what it has never had.
	if got := ask[entry](b, l.reader, "entry", "/kv/new"); got.Reason != "not known" {
		t.Errorf("%+v", got)
	}

	poisoned := ask[[]build](b, l.reader, "builds", "--target", "//hit")[0].Results[0].Path
	e := ask[entry](b, l.reader, "entry", poisoned)
	if e.Writer != "ci" || time.Since(e.Written) > time.Hour || e.Size == 0 || len(e.Outputs) != 1 || e.Outputs[0].Path != cas(outputOf("//hit")) {
		t.Fatalf("%+v", e)
	}
	says(t, b.run(l.reader, "entry", poisoned), "ci, bazel", "out/file")
	b.Get("/status/history", bearer(l.reader)).Is(200, `"action_hits":1,"action_misses":5`)
}

func TestEveryProtocolNamesItsWriterAndItsBuild(t *testing.T) {
	t.Parallel()
	l := newLogins(t)
	flags := append(newDisk(t, "128MiB"), "--auth-file", l.path, "--access-log")
	b := serve(t, flags...)
	const size = 300_000
	for i, p := range everyProtocol {
		content, logged := testbed.Content(i, size), len(b.log.String())
		testbed.Must(t, p.put(b.link().as(l.confined), content))
		testbed.Must(t, failure(p.get(b.link().as(l.confined), content)))
		line := regexp.MustCompile(`caller=guest namespace=guests .*key="?(\S*` + nameOf(content) + `[^\s"]*)`)
		testbed.Eventually(t, p.name+" is logged", func() bool { return line.MatchString(b.log.String()[logged:]) })
		path := line.FindStringSubmatch(b.log.String())[1]
		if e := ask[entry](b, l.admin, "entry", path, "--namespace=guests"); e.Writer != "guest" || e.Size != size || e.LastUse.Before(e.Written) {
			t.Errorf("%s: %+v", p.name, e)
		}
		if e := ask[entry](b, l.reader, "entry", path); e.Present || e.Reason != "never stored" {
			t.Errorf("%s, from another namespace: %+v", p.name, e)
		}
	}
	b.stop()

	b = serve(t, flags...)
	stored, sent, tools := 0, 0, []string{}
	for _, row := range ask[[]usage](b, l.admin, "usage") {
		if row.Login != "guest" || row.Namespace != "guests" {
			t.Errorf("%+v", row)
		}
		stored, sent, tools = stored+row.StoredBytes, sent+row.SentBytes, append(tools, row.Tool)
	}
	if want := len(everyProtocol) * size; stored < want || stored > want*101/100 || sent < want || !slices.Equal(slices.Sorted(slices.Values(tools)), []string{"actions", "bazel", "buck", "kv", "nx", "turborepo"}) {
		t.Errorf("%d bytes are stored and %d were sent, by %v", stored, sent, tools)
	}
	for _, got := range ask[[]build](b, l.confined, "builds") {
		if uploads := ask[[]build](b, l.admin, "builds", got.ID)[0].LargestUploads; got.SentBytes < size || uploads[0].Size != size {
			t.Errorf("%+v has uploaded %+v", got, uploads)
		}
		fails(t, "no build", "builds", got.ID, "--url", b.URL, "--token", l.writer)
	}
	if len(ask[[]build](b, l.writer, "builds"))+len(ask[[]usage](b, l.writer, "usage")) != 0 {
		t.Error("a login sees another namespace")
	}
	fails(t, "may not reach", "entry", "/kv/k", "--namespace=guests", "--url", b.URL, "--token", l.writer)
}

func TestToolsAndRunsAreToldApart(t *testing.T) {
	t.Parallel()
	b := serve(t)
	b.Put("/kv/a", []byte("1"), "User-Agent: Gradle/9.3.1 (Linux)").Is(201)
	b.Put("/kv/b", []byte("1"), "User-Agent: ccache/4.7").Is(201)
	b.Put("/kv/sccache/c", []byte("1")).Is(201)
	b.Put("/v8/artifacts/h", []byte("1"), "x-artifact-duration: 2500").Is(200)
	b.Get("/v8/artifacts/h").Is(200)
	for _, request := range []string{
		`"type":101,"payloads":[{"sizeBytes":0}],"storeRequest":{"metadata":{"ruleKeys":[{"hashString":"aa"}],"buildTimeMs":4000}}`,
		`"type":102,"multiFetchRequest":{"ruleKeys":[{"hashString":"aa"},{"hashString":"bb"}],"buildTargets":["//a","//b"]}`,
	} {
		testbed.Must(t, failure(b.link().callThrift(`{"buckBuildId":"buck-run",`+request+`}`, nil)))
	}
	encode := func(text string) string { return base64.RawURLEncoding.EncodeToString([]byte(text)) }
	job := b.link().as(encode(`{"alg":"HS256"}`) + "." + encode(`{"scp":"Actions.GenericRead:0 Actions.Results:run:job"}`) + ".")
	testbed.Must(t, job.saveByTwirp([]byte("archive")))
	testbed.Must(t, failure(job.restoreByTwirp([]byte("archive"))))

	var got []string
	for _, build := range ask[[]build](b, "", "builds") {
		got = append(got, fmt.Sprint(strings.Split(build.ID, "-")[0], " ", build.Tool, " ", build.Hits, build.Misses, build.Work))
	}
	want := []string{"run:job actions 1 0 0", "buck buck 1 1 4", "turborepo turborepo 1 0 2.5", "sccache sccache 0 0 0", "ccache ccache 0 0 0", "gradle gradle 0 0 0"}
	if buck := ask[[]build](b, "", "builds", "buck-run")[0]; !slices.Equal(got, want) || buck.FirstMisses[0].Target != "//b" || buck.Results[0].Path != "/artifacts/key/aa" {
		t.Fatalf("got %q and %+v", got, buck)
	}
}

func TestActionHitsLatenciesAndErrorsAreCountedApart(t *testing.T) {
	t.Parallel()
	b := serve(t)
	run := invocation{link: b.link(), t: t}
	run.upload("//a")
	run.hits("//a")
	run.hits("//b")
	b.Get(cas(outputOf("//a"))).Is(200)
	b.Put(cas([]byte("one thing")), []byte("another")).Is(400)
	_, _ = b.link().callThrift(`{"type":1}`, nil)
	b.Get("/status").Is(200, `"action_hits":1,"action_misses":1,"blob_hits":1,"blob_misses":0`)
	testbed.Eventually(t, "Buck's refusal is counted", func() bool {
		return strings.Contains(string(b.Get("/metrics").Body), `rackcache_request_errors_total{frontend="buck",transport="http",outcome="refused"} 1`)
	})
	b.Get("/metrics").Is(200, `rackcache_request_duration_seconds_count{frontend="bazel",transport="grpc"} 4`,
		`rackcache_request_errors_total{frontend="bazel",transport="http",outcome="refused"} 1`, `rackcache_estimated_hit_ratio{kind="action",capacity="2"} 0.5`)
}

func TestAFullIndexIsNotBlamedOnTheDevice(t *testing.T) {
	t.Parallel()
	b := serve(t, append(newDisk(t, "256MiB"), "--index-memory", "1MiB")...)
	for i := 0; i < 40_000; i++ {
		b.Put(fmt.Sprint("/kv/", i), []byte("v")).Is(201)
	}
	b.Get("/status").Is(200, `"index_is_full":true,"too_small":"index"`, `{"up_to_seconds":60,"objects":`)
	b.Get("/metrics").Is(200, `rackcache_store_too_small{limit="index"} 1`, `rackcache_store_too_small{limit="device"} 0`)
	says(t, b.run("", "status"), "because the index is full; raise --index-memory")
}

func TestAJobOrACertificateIsAWriterToo(t *testing.T) {
	t.Parallel()
	certificate, secret := filepath.Join(t.TempDir(), "both.pem"), filepath.Join(t.TempDir(), "secret")
	client := writeCertificate(t, certificate)
	testbed.Must(t, os.WriteFile(secret, []byte("the runners' own long secret"), 0o600))
	b := serve(t, "--tls-cert", certificate, "--tls-key", certificate, "--tls-client-ca", certificate, "--actions-secret-file", secret).
		overTLS(&tls.Config{InsecureSkipVerify: true, Certificates: []tls.Certificate{client}})
	b.Put("/kv/k", []byte("v")).Is(201)
	b.Get("/status/entry?path=/kv/k").Is(200, `"writer":"cert:test"`)
	b.Do("POST", "/_internal/register", []byte(`{"token":"job","repo":"owner/name"}`), bearer("the runners' own long secret")).Is(200)
	testbed.Must(t, link{url: b.URL, http: b.HTTP, token: "job"}.saveByTwirp(testbed.Content(1, 100_000)))
	b.Get("/status/entry?path=/_apis/artifactcache/cache?keys="+nameOf(testbed.Content(1, 100_000))).Is(200, `"writer":"job:gitea:owner/name"`)
	b.Get("/status/usage").Is(200, `[{"namespace":"","login":"job:gitea:owner/name","tool":"actions","requests":3`)
}

func TestTheListedPathLeadsToTheResultUnderAnyInstanceName(t *testing.T) {
	t.Parallel()
	disks := append(newDisk(t, "64MiB"), newDisk(t, "64MiB")...)
	b := serve(t, disks...)
	for _, instance := range []string{"kv", "purge", "fetch/a", "v8/artifacts", "v1/cache", "artifacts/key", "upload", "a b?c", "x/cas"} {
		run := invocation{link: b.link(), t: t, id: instance, instance: instance}
		run.hits("//a")
		run.upload("//a")
		run.hits("//a")
		got := ask[[]build](b, "", "builds", instance)[0]
		if e := ask[entry](b, "", "entry", got.Results[0].Path); !e.Present || len(e.Outputs) != 1 || got.FirstMisses[0].Reason == "not known" {
			t.Errorf("%s: %+v leads to %+v", instance, got, e)
		}
	}
}
