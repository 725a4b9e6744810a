package bazel

import (
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"rackcache/frontends/internal/budget"
)

// decodedUnchecked is the size of a message that is not worth counting the items of.
const decodedUnchecked = 4 << 10

// Decode parses a message with the generated code, once the budget has room for its items.
func (c *Cache) Decode(encoded []byte, into proto.Message, options proto.UnmarshalOptions) error {
	if len(encoded) > decodedUnchecked {
		if err := c.memory.AcquireParsed(c.store.Context(), parsedBytes(encoded, into.ProtoReflect().Descriptor())); err != nil {
			return err
		}
	}
	if err := options.Unmarshal(encoded, into); err != nil {
		return fmt.Errorf("%w %s: %w", ErrInvalid, into.ProtoReflect().Descriptor().Name(), err)
	}
	return nil
}

// parsedBytes stops where the generated code would fail. No message that is decoded
// contains its own kind, so the schema bounds the depth.
func parsedBytes(encoded []byte, schema protoreflect.MessageDescriptor) (total int64) {
	for len(encoded) > 0 {
		number, kind, length := protowire.ConsumeField(encoded)
		if length < 0 {
			break
		}
		switch field := schema.Fields().ByNumber(number); {
		case field == nil || kind != protowire.BytesType:
		case field.Message() != nil:
			_, _, tagLength := protowire.ConsumeTag(encoded)
			value, _ := protowire.ConsumeBytes(encoded[tagLength:])
			total += budget.StructBytes + parsedBytes(value, field.Message())
		case field.IsList():
			total += budget.ValueBytes
		}
		encoded = encoded[length:]
	}
	return total
}
