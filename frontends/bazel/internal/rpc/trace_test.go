package rpc

import (
	"testing"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/protobuf/proto"
)

func FuzzRequestMetadata(f *testing.F) {
	sample, _ := proto.Marshal(&repb.RequestMetadata{ToolDetails: &repb.ToolDetails{ToolName: "bazel"}, ToolInvocationId: "id", TargetId: "//a"})
	f.Add(sample)
	f.Fuzz(func(t *testing.T, message []byte) {
		got, want := scanClaims(message), &repb.RequestMetadata{}
		if proto.Unmarshal(message, want) != nil || len(want.ProtoReflect().GetUnknown()) > 0 || len(want.GetToolDetails().ProtoReflect().GetUnknown()) > 0 {
			return
		}
		if string(got.Build) != want.GetToolInvocationId() || string(got.Target) != want.GetTargetId() || string(got.Agent) != want.GetToolDetails().GetToolName() {
			t.Fatalf("got %q, want %v", got, want)
		}
	})
}
