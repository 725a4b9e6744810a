package buck

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"sync"

	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"

	"github.com/apache/thrift/lib/go/thrift"
)

// maxJSONBytes is lower than maxSectionBytes, as JSON declares no count to check.
const maxJSONBytes = 2 << 20

// An encoding is one value of X-Thrift-Protocol.
type encoding struct {
	name string
	// newProtocol is nil for simple_json, which the library cannot read back.
	newProtocol func(thrift.TTransport, *thrift.TConfiguration) thrift.TProtocol
	codecs      sync.Pool
}

var (
	compact = &encoding{name: "compact", newProtocol: func(t thrift.TTransport, c *thrift.TConfiguration) thrift.TProtocol {
		return thrift.NewTCompactProtocolConf(t, c)
	}}
	encodings = []*encoding{
		compact,
		{name: "binary", newProtocol: func(t thrift.TTransport, c *thrift.TConfiguration) thrift.TProtocol {
			return thrift.NewTBinaryProtocolConf(t, c)
		}},
		{name: "json", newProtocol: func(t thrift.TTransport, c *thrift.TConfiguration) thrift.TProtocol {
			protocol := thrift.NewTJSONProtocol(t)
			protocol.SetTConfiguration(c)
			return protocol
		}},
		{name: "simple_json"},
	}
)

// A codec reads from memory, so the library checks each declared length against
// what is left.
type codec struct {
	buffer   bytes.Buffer
	protocol thrift.TProtocol
}

// use keeps a codec only after a success, as a protocol cannot be reset.
func (e *encoding) use(over []byte, work func(*codec) error) error {
	c, _ := e.codecs.Get().(*codec)
	if c == nil {
		c = new(codec)
		c.protocol = e.newProtocol(&thrift.TMemoryBuffer{Buffer: &c.buffer},
			&thrift.TConfiguration{MaxMessageSize: maxSectionBytes, MaxContainerSize: maxItems})
	}
	c.buffer = *bytes.NewBuffer(over)
	if err := work(c); err != nil {
		return err
	}
	// JSON's protocol reads ahead into a buffer of its own.
	if c.buffer = (bytes.Buffer{}); e.name != "json" {
		e.codecs.Put(c)
	}
	return nil
}

// acquireParsed allows for the longest list that a section of its size can hold. An item
// takes a byte at least.
func (e *encoding) acquireParsed(r *server.Request, section []byte) error {
	if e.newProtocol == nil {
		return r.Memory.AcquireJSON(r.Context(), section)
	}
	return r.Memory.AcquireParsed(r.Context(), int64(min(len(section), maxItems))*budget.ValueBytes)
}

func (e *encoding) decode(section []byte, into thrift.TStruct) (err error) {
	switch {
	case e.newProtocol != nil:
		err = e.use(section, func(c *codec) error { return into.Read(context.Background(), c.protocol) })
	case len(section) > maxJSONBytes:
		err = fmt.Errorf("the limit is %d bytes", maxJSONBytes)
	default:
		err = json.Unmarshal(section, into)
	}
	if err != nil {
		return fmt.Errorf("%w request in the protocol %s: %.300s", failure.ErrInvalid, e.name, err.Error())
	}
	return nil
}

// encode appends to dst.
func (e *encoding) encode(dst []byte, message thrift.TStruct) ([]byte, error) {
	if e.newProtocol == nil {
		text, err := json.Marshal(message)
		return append(dst, text...), err
	}
	err := e.use(dst, func(c *codec) error {
		if err := message.Write(context.Background(), c.protocol); err != nil {
			return err
		}
		err := c.protocol.Flush(context.Background())
		dst = c.buffer.Bytes()
		return err
	})
	return dst, err
}
