package buck

import (
	"encoding/binary"
	"fmt"
	"strings"

	"rackcache/frontends/auth"
	"rackcache/frontends/buck/internal/buckcache"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
)

// A body is a length of 4 bytes, a Thrift struct of that length, and the payloads
// that the struct lists. The status is always 200.
const (
	thriftType     = "application/x-hybrid-thrift-binary"
	protocolHeader = "X-Thrift-Protocol"
)

// A call is a Thrift exchange.
type call struct {
	*exchange
	request  buckcache.Request
	response buckcache.Response
	// hits are those whose data follows the response.
	hits []summary
}

type operation struct {
	needs auth.Role
	do    func(*call) error
}

var operations = map[int32]operation{
	buckcache.FETCH:           {auth.Read, (*call).fetch},
	buckcache.MULTI_FETCH:     {auth.Read, (*call).multiFetch},
	buckcache.CONTAINS:        {auth.Read, (*call).contains},
	buckcache.STORE:           {auth.Write, (*call).storeArtifact},
	buckcache.DELETE:          {auth.Write, (*call).deleteArtifacts},
	buckcache.MANIFEST_FETCH:  {auth.Read, (*call).fetchManifest},
	buckcache.MANIFEST_APPEND: {auth.Write, (*call).appendManifest},
	buckcache.MANIFEST_SET:    {auth.Write, (*call).setManifest},
	buckcache.MANIFEST_DELETE: {auth.Write, (*call).deleteManifest},
}

// encodingOf falls back to Buck's own, also for the reply to an unknown one.
func encodingOf(r *server.Request) (*encoding, error) {
	name := r.Header(protocolHeader)
	for _, e := range encodings {
		if len(name) == 0 || strings.EqualFold(string(name), e.name) {
			return e, nil
		}
	}
	return compact, fmt.Errorf("%w %s %.40q: it is compact, binary, json or simple_json", failure.ErrInvalid, protocolHeader, name)
}

func frame(r *server.Request, response *buckcache.Response) ([]byte, error) {
	e, _ := encodingOf(r)
	r.HTTP.Response.Header.Set(protocolHeader, e.name)
	framed, err := e.encode(make([]byte, 4, 512), response)
	binary.BigEndian.PutUint32(framed, uint32(len(framed)-4))
	return framed, err
}

func failThrift(r *server.Request, requestType *int32, message string) {
	framed, err := frame(r, &buckcache.Response{WasSuccessful: new(false), Type: requestType, ErrorMessage: new(strings.ToValidUTF8(message, "?"))})
	if err != nil {
		panic(err) // It only writes to memory.
	}
	r.SendBytes(thriftType, framed)
}

func refuseThrift(r *server.Request, _ int, message string) { failThrift(r, nil, message) }

func (f *frontend) serveThrift(r *server.Request) {
	if !r.HTTP.IsPost() {
		r.FailMethod("POST")
		return
	}
	c := &call{exchange: &exchange{frontend: f, Request: r}}
	if err := c.serve(); err != nil {
		server.CountAs(&r.Trace, server.StatusOf(err))
		failThrift(r, c.request.Type, err.Error())
	}
}

func (c *call) serve() error {
	e, err := encodingOf(c.Request)
	if err != nil {
		return err
	}
	prefix := fieldReader{source: c.Body()}
	size := prefix.number(4, maxSectionBytes, "the Thrift section's length")
	if prefix.err != nil {
		return prefix.err
	}
	err = c.receiveSection(int64(size), func(section []byte) error {
		if err := e.acquireParsed(c.Request, section); err != nil {
			return err
		}
		return e.decode(section, &c.request)
	})
	if err != nil {
		return err
	}
	c.Trace.Build = []byte(c.request.GetBuckBuildId())
	op, known := operations[c.request.GetType()]
	if !known {
		return fmt.Errorf("%w request: there is no type %d", failure.ErrInvalid, c.request.GetType())
	}
	if err := c.May(op.needs); err != nil {
		return err
	}
	err = c.answer(op)
	if len(c.hits) > 0 && failure.IsMiss(err) {
		c.hits = nil // The damaged data is a miss by now.
		return c.answer(op)
	}
	return err
}

func (c *call) answer(op operation) error {
	if err := op.do(c); err != nil {
		return err
	}
	c.response.WasSuccessful, c.response.Type = new(true), c.request.Type
	for i := range c.hits {
		c.response.Payloads = append(c.response.Payloads, &buckcache.PayloadInfo{SizeBytes: &c.hits[i].DataBytes})
	}
	framed, err := frame(c.Request, &c.response)
	if err != nil {
		return err
	}
	c.response = buckcache.Response{} // Only its encoded form waits for the client.
	return c.deliver(thriftType, framed, c.hits)
}

func errLacks(field string) error {
	return fmt.Errorf("%w request: it has no %s", failure.ErrInvalid, field)
}
