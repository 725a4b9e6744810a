package actions

import (
	"bytes"
	"net/http"
	"strings"

	"google.golang.org/protobuf/proto"

	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
)

const (
	twirpPrefix  = "/twirp/"
	cacheService = "github.actions.results.api.v1.CacheService/"
	createMethod = "CreateCacheEntry"
)

// refuseTwirp has no member named "message", which would hide the code from BuildKit.
func refuseTwirp(r *server.Request, class *failure.Class, message string) {
	server.SendJSON(r, apiStatus(class), struct {
		Code    string `json:"code"`
		Message string `json:"msg"`
	}{class.Twirp, message})
}

var twirpMethods = map[string]struct {
	decodeProtobuf func([]byte) (twirpRequest, error)
	handle         func(*caller, *server.Request, *twirpRequest) (twirpReply, error)
}{
	createMethod:               {decodeCreate, (*caller).createEntry},
	"FinalizeCacheEntryUpload": {decodeFinalize, (*caller).finalizeEntry},
	"GetCacheEntryDownloadURL": {decodeLookup, (*caller).getDownloadURL},
}

func (f *service) serveTwirp(r *server.Request) error {
	c, err := f.admit(r)
	route := string(r.After(twirpPrefix))
	name, ours := strings.CutPrefix(route, cacheService)
	if !ours && f.options.Upstream != nil && f.mayForward(r, err) {
		return f.forward(r, route)
	}
	if err != nil && name == createMethod {
		return refuseCreation(r, asDenial(writeDenied, err))
	} else if err != nil {
		return err
	}
	method, known := twirpMethods[name]
	if !ours || !known || !r.HTTP.IsPost() {
		return failure.NoRoute.Errorf("no such method; calls of other services need --actions-upstream")
	}

	var request twirpRequest
	err = r.Body().Receive(maxRequestBytes, func(body []byte) (err error) {
		if isProtobuf(r) {
			// At worst, every two bytes are an empty restore key.
			if err = r.Memory.AcquireParsed(r.Context(), int64(len(body))/2*budget.ValueBytes); err == nil {
				request, err = method.decodeProtobuf(body)
			}
			return err
		}
		if err := r.Memory.AcquireJSON(r.Context(), body); err != nil {
			return err
		}
		return request.decodeJSON(body)
	})
	if err != nil {
		return err
	}
	reply, err := method.handle(c, r, &request)
	if err == nil {
		sendTwirp(r, reply)
	} else if name == createMethod {
		return refuseCreation(r, err)
	}
	return err
}

func isProtobuf(r *server.Request) bool {
	return bytes.Contains(r.HTTP.Request.Header.ContentType(), []byte("protobuf"))
}

func sendTwirp(r *server.Request, reply twirpReply) {
	if isProtobuf(r) {
		encoded, _ := proto.Marshal(reply.protobuf()) // No field is required, and proto2 does not check text.
		r.SendBytes("application/protobuf", encoded)
	} else {
		server.SendJSON(r, http.StatusOK, reply)
	}
}

// refuseCreation answers with 200 and ok false where that gets the reason into a job's log, and
// else returns err. At any other status, actions/cache drops the reason and blames another job.
// That is right for a conflict, and it tries a failure of the box again.
func refuseCreation(r *server.Request, err error) error {
	class := failure.ClassOf(err)
	misleads := class.HTTP != http.StatusConflict && class.HTTP < http.StatusInternalServerError && bytes.HasPrefix(r.HTTP.UserAgent(), []byte("@actions/cache"))
	if class != failure.Denied && !misleads {
		return err
	}
	server.CountAs(&r.Trace, class.HTTP)
	sendTwirp(r, createReply{Message: err.Error()})
	return nil
}

func (c *caller) createEntry(r *server.Request, request *twirpRequest) (twirpReply, error) {
	id, err := c.reserve(request.key, request.version, nil)
	if err != nil {
		return nil, err
	}
	return createReply{OK: true, URL: c.uploadURL(r, id)}, nil
}

func (c *caller) finalizeEntry(r *server.Request, request *twirpRequest) (twirpReply, error) {
	wanted, err := c.writeTarget(request.key, request.version)
	if err != nil {
		return nil, err
	}
	id, _ := c.claimant(wanted.name())
	if c.unreadable != nil {
		return nil, c.unreadable
	}
	err = c.withUpload(id, func(u *upload) error { return c.finalize(u, request.size) })
	switch {
	case err == nil:
		return finalizeReply{OK: true, ID: id}, nil
	case server.StatusOf(err) == http.StatusServiceUnavailable: // Clients try that again.
		return nil, err
	}
	server.CountAs(&r.Trace, server.StatusOf(err))
	return finalizeReply{Message: err.Error()}, nil
}

func (c *caller) getDownloadURL(r *server.Request, request *twirpRequest) (twirpReply, error) {
	// BuildKit seeks by x-ms-range alone. S3 would ignore that, and it would not record.
	agent := strings.ToLower(string(r.HTTP.UserAgent()))
	direct := c.options.DirectDownloads && !strings.Contains(agent, "buildkit") && !strings.Contains(agent, "go-actions-cache")
	h, found, err := c.lookup(r, withoutEmptyRestoreKeys(append([]string{request.key}, request.restoreKeys...)), request.version, direct)
	return lookupReply{found, h.url, h.key}, err
}
