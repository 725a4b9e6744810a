package importer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"
)

// entryStatus is the part of /status/entry that matters here.
type entryStatus struct {
	// Where is empty if neither the box nor an origin has the result.
	Where      string `json:"where"`
	InUpstream bool   `json:"in_upstream"`
	Reason     string `json:"reason"`
	Withheld   bool   `json:"withheld"`
}

// resultPath escapes even the instance's first byte, or a name such as "kv" would lead to another protocol's route.
func resultPath(instance, hash string) string {
	if instance == "" {
		return "/ac/" + hash
	}
	return fmt.Sprintf("/%%%02X%s/ac/%s", instance[0], url.PathEscape(instance[1:]), hash)
}

// sendNewestResult sends the newest of a key's files that is whole, unless the box knows better.
func (i *Import) sendNewestResult(ctx context.Context, e *entry) error {
	path := resultPath(i.options.Instance, e.hash)
	objection := i.checkResult(ctx, path)
	if objection != nil && !errors.Is(objection, errPresent) && !errors.Is(objection, errPurged) {
		return objection
	}
	for decided := false; e != nil; e = e.older {
		var err error
		switch {
		case decided:
			err = errSuperseded
		case objection != nil:
			err, decided = objection, true
		default:
			err = i.sendResult(ctx, e, path)
			decided = err == nil
		}
		if err := i.settle(e, err); err != nil {
			return err
		}
	}
	return nil
}

// checkResult returns errPresent or errPurged for a key that must not be sent. A result that the box
// holds is from an earlier run or from a later build, so it stays even if it lacks an output.
//
// It asks as an operator does, so that the box's hit rate does not count a miss for each result.
// That look also copies to the device a result that only an origin has.
func (i *Import) checkResult(ctx context.Context, path string) error {
	known, err := getJSON[entryStatus](ctx, i.box, "/status/entry?path="+url.QueryEscape(path))
	switch {
	case err != nil:
		return err
	case known.Withheld, known.Reason == "purged":
		return errPurged
	case known.Where == "", known.InUpstream: // Only an upload takes an upstream's result to the backing buckets.
		return nil
	}
	if i.mayNotFit { // Only a client's look-up counts as a use, which keeps the result from the evictions to come.
		if _, err = i.box.request(ctx, http.MethodHead, path, nil, nil); err != nil && !refusedWith(err, codes.NotFound) {
			return err
		}
	}
	return errPresent
}

func (i *Import) sendResult(ctx context.Context, e *entry, path string) error {
	c, err := i.files.openContent(e)
	if err != nil {
		return err
	}
	defer c.close()
	body := c.section(c.start, c.end)
	if e.folder.kind == actionResults && e.fileBytes <= maxMessageBytes {
		encoded := make([]byte, e.fileBytes)
		if _, err := c.ReadAt(encoded, 0); err != nil {
			return err
		} else if proto.Unmarshal(encoded, &repb.ActionResult{}) != nil {
			return fmt.Errorf("%w: it is not an action result", errDamaged)
		}
		body = io.NewSectionReader(bytes.NewReader(encoded), 0, e.fileBytes)
	}
	_, err = i.box.request(ctx, http.MethodPut, path, nil, body)
	return err
}
