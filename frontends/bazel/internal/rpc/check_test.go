package rpc

import (
	"strings"
	"testing"

	"google.golang.org/grpc"

	"rackcache/blockdev/testbed"
)

func TestTheLibraryOfThisBuildPasses(t *testing.T) { testbed.Must(t, CheckLibrary()) }

func TestALibraryThatGivesOtherCreditIsRefused(t *testing.T) {
	for want, changed := range map[string]func(transportStream, int){
		"credit for 0 bytes":       func(transportStream, int) {},
		"credit for 1048576 bytes": func(stream transportStream, bytes int) { addCredit(stream, 2*bytes) },
	} {
		if err := checkLibrary(changed); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), grpc.Version) {
			t.Errorf("got %v, want %q and the version", err, want)
		}
	}
}
