package asset

import (
	"fmt"
	"strings"

	"rackcache/frontends/bazel/internal/mirror"
)

// A Failure says that neither the store nor a mirror has given an asset. It is no fault of the box.
type Failure struct {
	Cause mirror.Cause
	Text  string
}

func (f *Failure) Error() string { return f.Text }

// A failedAttempt is what came of one mirror.
type failedAttempt struct {
	url string // redacted
	*mirror.Error
	// actual is the checksum of content that did not match.
	actual string
}

type failedAttempts []failedAttempt

func (failedAttempts) Error() string { return "every mirror has failed" }

// maxFailureBytes keep a message within the 8 KiB of trailers that gRPC's clients take.
const maxFailureBytes = 4 << 10

// explain tells the actual checksum only to a client that may write. A reader could
// otherwise ask again with it, and so download what it had no checksum for.
func (attempts failedAttempts) explain(mayWrite bool) *Failure {
	var cause mirror.Cause
	var text strings.Builder
	leftOut := 0
	for i, a := range attempts {
		if cause = max(cause, a.Cause); text.Len() > maxFailureBytes {
			leftOut++
			continue
		}
		if i > 0 {
			text.WriteString("; ")
		}
		fmt.Fprintf(&text, "%s: %s", a.url, a.Text)
		if mayWrite && a.actual != "" {
			fmt.Fprintf(&text, " but %s", a.actual)
		}
	}
	if leftOut > 0 {
		fmt.Fprintf(&text, "; and %d more mirrors", leftOut)
	}
	return &Failure{cause, "the cache could not download " + text.String()}
}
