// Package gocache owns the GOCACHEPROG helper: the go command's side of its cache
// protocol, a bounded local directory, and a box behind that. Whatever the box
// does, the build goes on.
package gocache

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	parallelGets    = 32
	maxRequestBytes = 64 << 10
	maxIDBytes      = 64
)

// Options are the helper's settings.
type Options struct {
	// URL is the box, or a path below its /kv/.
	URL       *url.URL
	Token     string
	Directory string
	MaxBytes  int64
	// Warnings are for the user's terminal.
	Warnings io.Writer
	// TLS may be nil, for the system's authorities.
	TLS *tls.Config
}

type request struct {
	ID                 int64
	Command            string
	ActionID, OutputID []byte
	BodySize           int64
}

type response struct {
	ID            int64
	Err           string     `json:",omitempty"`
	KnownCommands []string   `json:",omitempty"`
	Miss          bool       `json:",omitempty"`
	OutputID      []byte     `json:",omitempty"`
	Size          int64      `json:",omitempty"`
	Time          *time.Time `json:",omitempty"`
	DiskPath      string     `json:",omitempty"`
}

type helper struct {
	local  *directory
	remote *remote

	mu  sync.Mutex // guards out
	out *json.Encoder
}

// Run serves the go command until it says close, or its pipe ends.
func Run(in io.Reader, out io.Writer, options Options) error {
	local, err := openDirectory(options.Directory, options.MaxBytes)
	if err != nil {
		return err
	}
	h := &helper{local: local, remote: newRemote(options, local), out: json.NewEncoder(out)}
	h.send(response{KnownCommands: []string{"get", "put", "close"}})
	closing, err := h.serve(bufio.NewReaderSize(in, maxRequestBytes))
	h.remote.finish()
	local.close()
	if closing != nil {
		h.send(response{ID: closing.ID})
	}
	return err
}

func (h *helper) send(r response) {
	h.mu.Lock()
	defer h.mu.Unlock()
	_ = h.out.Encode(r) // If the go command has gone, its pipe ends too.
}

func (h *helper) serve(in *bufio.Reader) (closing *request, err error) {
	var gets errgroup.Group
	gets.SetLimit(parallelGets)
	defer func() { _ = gets.Wait() }()
	for {
		r, body, err := readRequest(in)
		switch {
		case errors.Is(err, io.EOF):
			return nil, nil
		case err != nil:
			return nil, err
		case r.Command == "close":
			return &r, nil
		case r.Command == "get":
			gets.Go(func() error {
				h.send(h.get(r))
				return nil
			})
		case r.Command == "put":
			h.send(h.put(r, body))
		default:
			h.send(response{ID: r.ID, Err: fmt.Sprintf("unknown command %.40q", r.Command)})
		}
		if _, err := io.Copy(io.Discard, body); err != nil {
			return nil, fmt.Errorf("read the body of request %d: %w", r.ID, err)
		}
	}
}

// readRequest reads a line of JSON. Any body follows as a JSON string of base64,
// which is streamed because it may be a whole executable.
func readRequest(in *bufio.Reader) (r request, body io.Reader, err error) {
	var line []byte
	for len(line) == 0 {
		if line, err = in.ReadSlice('\n'); err != nil {
			return r, nil, err
		}
		line = bytes.TrimSpace(line)
	}
	if err := json.Unmarshal(line, &r); err != nil {
		return r, nil, fmt.Errorf("this program is to be run by the go command, through GOCACHEPROG: %w", err)
	}
	if max(len(r.ActionID), len(r.OutputID)) > maxIDBytes {
		return r, nil, fmt.Errorf("request %d has an id of over %d bytes", r.ID, maxIDBytes)
	}
	if r.BodySize <= 0 {
		return r, bytes.NewReader(nil), nil
	}
	if _, err := in.ReadSlice('"'); err != nil {
		return r, nil, io.ErrUnexpectedEOF
	}
	return r, base64.NewDecoder(base64.StdEncoding, &quoted{in: in}), nil
}

// quoted reads up to the next quotation mark, and consumes that.
type quoted struct {
	in    *bufio.Reader
	ended bool
}

func (q *quoted) Read(p []byte) (int, error) {
	if q.ended {
		return 0, io.EOF
	}
	if _, err := q.in.Peek(1); err != nil {
		return 0, io.ErrUnexpectedEOF
	}
	window, _ := q.in.Peek(min(len(p), q.in.Buffered()))
	text, _, ended := bytes.Cut(window, []byte(`"`))
	n := copy(p, text)
	_, _ = q.in.Discard(n)
	if q.ended = ended; ended {
		_, _ = q.in.Discard(1)
	}
	return n, nil
}

func (h *helper) get(r request) response {
	found, ok := h.local.find(r.ActionID)
	if ok {
		h.remote.offer(r.ActionID, found)
	} else {
		found, ok = h.remote.fetch(r.ActionID)
	}
	if !ok {
		return response{ID: r.ID, Miss: true}
	}
	return response{ID: r.ID, OutputID: found.OutputID, Size: found.Size, Time: &found.Time, DiskPath: h.local.outputPath(found)}
}

func (h *helper) put(r request, body io.Reader) response {
	stored, err := h.local.store(r.ActionID, result{OutputID: r.OutputID, Size: r.BodySize, Time: time.Now()}, body)
	if err != nil {
		return response{ID: r.ID, Err: err.Error()}
	}
	h.remote.enqueue(pendingUpload{action: r.ActionID, result: stored})
	return response{ID: r.ID, DiskPath: h.local.outputPath(stored)}
}
