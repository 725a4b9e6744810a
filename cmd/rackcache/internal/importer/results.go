package importer

import (
	"bytes"
	"context"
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
	// Present is false for a result that lacks an output.
	Present bool   `json:"present"`
	Where   string `json:"where"`
}

// resultPath escapes even the instance's first byte, or a name such as "kv" would lead to another protocol's route.
func resultPath(instance, hash string) string {
	if instance == "" {
		return "/ac/" + hash
	}
	return fmt.Sprintf("/%%%02X%s/ac/%s", instance[0], url.PathEscape(instance[1:]), hash)
}

// sendNewestResult sends the newest of a key's files that is whole. It never replaces a
// result that the box can serve, as that is from an earlier run or from a later build.
func (i *Import) sendNewestResult(ctx context.Context, e *entry) error {
	path := resultPath(i.options.Instance, e.hash)
	present, err := i.hasResult(ctx, path)
	if err != nil {
		return err
	}
	for stored := false; e != nil; e = e.older {
		switch {
		case stored:
			err = errSuperseded
		case present:
			err, stored = errPresent, true
		default:
			err = i.sendResult(ctx, e, path)
			stored = err == nil
		}
		if err := i.settle(e, err); err != nil {
			return err
		}
	}
	return nil
}

// hasResult asks as an operator does, so that the box's hit rate does not count a miss for each result.
func (i *Import) hasResult(ctx context.Context, path string) (bool, error) {
	known, err := getJSON[entryStatus](ctx, i.box, "/status/entry?path="+url.QueryEscape(path))
	if err != nil || !known.Present || known.Where != "device" {
		return false, err
	}
	if i.mayNotFit { // Only a client's look-up counts as a use, which keeps the result from the evictions to come.
		if _, err = i.box.request(ctx, http.MethodHead, path, nil, nil); refusedWith(err, codes.NotFound) {
			return false, nil
		}
	}
	return true, err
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
