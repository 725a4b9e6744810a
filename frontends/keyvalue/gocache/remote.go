package gocache

import (
	"bufio"
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A transfer may take answerTime, and as long again as slowestRate needs.
	answerTime  = 2 * time.Second
	slowestRate = 2 << 20 // bytes a second
	// The box is left alone for restTime after a failure, or after maxSlowAnswers
	// in a row that each took slowAnswer.
	restTime       = time.Minute
	slowAnswer     = 300 * time.Millisecond
	maxSlowAnswers = 8

	// Of the workers, most only ask what the box has; uploaders of them send at once.
	workers, uploaders = 32, 8
	maxWaiting         = 1 << 15
	// closeTime is how long the go command's exit waits for uploads.
	closeTime = 15 * time.Second
)

type pendingUpload struct {
	action []byte
	result
	// ifAbsent is for an output of an earlier build, which the box may well have.
	ifAbsent bool
}

type remote struct {
	options Options
	base    *url.URL
	local   *directory
	client  *http.Client

	ctx     context.Context
	cancel  context.CancelFunc
	waiting chan pendingUpload
	workers sync.WaitGroup
	sending chan struct{} // has a slot for each uploader

	mu sync.Mutex // guards settled
	// settled has up to maxWaiting actions that were fetched or queued, and so need no offer.
	settled map[string]bool

	restUntil   atomic.Int64 // Unix nanoseconds
	slowAnswers atomic.Int64
	readOnly    atomic.Bool
	warning     sync.Once
}

func newRemote(options Options, local *directory) *remote {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.MaxIdleConnsPerHost, transport.DisableCompression = parallelGets+workers, true
	transport.TLSClientConfig = options.TLS
	r := &remote{options: options, base: options.URL, local: local, client: &http.Client{Transport: transport}}
	r.waiting, r.sending, r.settled = make(chan pendingUpload, maxWaiting), make(chan struct{}, uploaders), map[string]bool{}
	if !strings.Contains(r.base.Path+"/", "/kv/") {
		r.base = r.base.JoinPath("kv", "go")
	}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	for range workers {
		r.workers.Go(func() {
			for u := range r.waiting {
				if r.takesUploads() && (!u.ifAbsent || r.lacks(u.action)) {
					r.note(r.upload(u))
				}
			}
		})
	}
	return r
}

func (r *remote) resting() bool { return time.Now().UnixNano() < r.restUntil.Load() }

func (r *remote) takesUploads() bool { return !r.resting() && !r.readOnly.Load() }

func (r *remote) note(err error) {
	if err == nil {
		return
	}
	r.restUntil.Store(time.Now().Add(restTime).UnixNano())
	if failure, ok := errors.AsType[*url.Error](err); ok {
		err = failure.Err // Its URL may hold a token.
	}
	r.warning.Do(func() { fmt.Fprintf(r.options.Warnings, "rackcache: going on without %s: %v\n", r.base.Host, err) })
}

// refusal has the box's own words, such as that it wants TLS, or that a token has expired.
func refusal(reply *http.Response) error {
	text, _ := io.ReadAll(io.LimitReader(reply.Body, 200))
	reason, _, _ := strings.Cut(string(text), "\n")
	return fmt.Errorf("%s: %q", reply.Status, reason)
}

func transferTime(bytes int64) time.Duration {
	return answerTime + time.Duration(bytes/slowestRate)*time.Second
}

var errSlow = errors.New("it is too slow")

// exchange lends use a response that is no error of the box.
func (r *remote) exchange(method string, action []byte, body io.Reader, size int64, use func(*http.Response) error) error {
	ctx, cancel := context.WithCancelCause(r.ctx)
	defer cancel(nil)
	timer := time.AfterFunc(transferTime(size), func() { cancel(errSlow) })
	defer timer.Stop()
	request, err := http.NewRequestWithContext(ctx, method, r.base.JoinPath(hex.EncodeToString(action)).String(), body)
	if err != nil {
		return err
	}
	if request.ContentLength = size; r.options.Token != "" {
		request.Header.Set("Authorization", "Bearer "+r.options.Token)
	}
	reply, err := r.client.Do(request)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	timer.Reset(transferTime(reply.ContentLength))
	err = use(reply)
	_, _ = io.CopyN(io.Discard, reply.Body, 4096) // Keeps the connection.
	return err
}

// lookUp reports a miss, and lends use the response for a hit.
func (r *remote) lookUp(method string, action []byte, use func(*http.Response) error) (absent bool) {
	began := time.Now()
	r.note(r.exchange(method, action, nil, 0, func(reply *http.Response) error {
		if time.Since(began) < slowAnswer {
			r.slowAnswers.Store(0)
		} else if r.slowAnswers.Add(1) >= maxSlowAnswers {
			return errSlow
		}
		if absent = reply.StatusCode == http.StatusNotFound; absent {
			return nil
		} else if reply.StatusCode != http.StatusOK && method == http.MethodHead {
			// The reason is in a body, which only the answer to a GET has.
			return r.exchange(http.MethodGet, action, nil, 0, func(again *http.Response) error {
				if again.StatusCode == reply.StatusCode {
					return refusal(again)
				}
				return refusal(reply)
			})
		} else if reply.StatusCode != http.StatusOK {
			return refusal(reply)
		}
		return use(reply)
	}))
	return absent
}

func (r *remote) lacks(action []byte) bool {
	return r.lookUp(http.MethodHead, action, func(*http.Response) error { return nil })
}

func (r *remote) fetch(action []byte) (found result, ok bool) {
	if r.resting() {
		return found, false
	}
	r.lookUp(http.MethodGet, action, func(reply *http.Response) error {
		value := bufio.NewReader(reply.Body)
		if line, err := value.ReadSlice('\n'); err == nil && json.Unmarshal(line, &found) == nil && found.SHA256 != nil {
			found, err = r.local.store(action, found, value)
			ok = err == nil
		}
		// A bad value is only a miss, which the build then replaces.
		return context.Cause(reply.Request.Context())
	})
	if ok {
		r.settle(action)
	}
	return found, ok
}

// settle reports whether this is the first that the helper has to do with an action.
func (r *remote) settle(action []byte) (first bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if first = !r.settled[string(action)]; first && len(r.settled) < maxWaiting {
		r.settled[string(action)] = true
	}
	return first
}

// offer has a local hit uploaded if the box lacks it. Otherwise a machine whose
// directory is warm would never fill a new box, or replace what the box has evicted.
func (r *remote) offer(action []byte, found result) {
	if r.settle(action) {
		r.enqueue(pendingUpload{action, found, true})
	}
}

// enqueue drops an upload sooner than have the build wait.
func (r *remote) enqueue(u pendingUpload) {
	r.settle(u.action)
	select {
	case r.waiting <- u:
	default:
	}
}

func (r *remote) upload(u pendingUpload) error {
	r.sending <- struct{}{}
	defer func() { <-r.sending }()
	if !r.takesUploads() {
		return nil
	}
	output, err := os.Open(r.local.outputPath(u.result))
	if err != nil {
		return nil // Someone has cleared the directory; the box is not at fault.
	}
	defer output.Close()
	line := u.line()
	return r.exchange(http.MethodPut, u.action, io.MultiReader(bytes.NewReader(line), output), int64(len(line))+u.Size, func(reply *http.Response) error {
		switch reply.StatusCode {
		case http.StatusUnauthorized, http.StatusForbidden:
			r.readOnly.Store(true)
		case http.StatusOK, http.StatusCreated, http.StatusNoContent, http.StatusRequestEntityTooLarge:
		default:
			return refusal(reply)
		}
		return nil
	})
}

func (r *remote) finish() {
	close(r.waiting)
	defer time.AfterFunc(closeTime, r.cancel).Stop()
	r.workers.Wait()
	r.cancel()
}
