package wire

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"testing"
	"testing/iotest"

	"google.golang.org/protobuf/encoding/protowire"
)

func list(t *testing.T, f Fields) (fields []string) {
	for f.Next() {
		if f.IsVarint(f.number) {
			fields = append(fields, fmt.Sprint(f.number, f.Int()))
		} else if f.IsBytes(f.number) {
			value, err := io.ReadAll(&f)
			if err != nil {
				t.Fatal(err)
			}
			fields = append(fields, fmt.Sprintf("%d %q", f.number, value))
		}
	}
	return fields
}

// reference returns false for what is malformed, and for groups, which proto3 lacks.
func reference(message []byte) (fields []string, ok bool) {
	for len(message) > 0 {
		number, kind, n := protowire.ConsumeField(message)
		if n < 0 || kind == protowire.StartGroupType || number > protowire.MaxValidNumber {
			return fields, false
		}
		_, _, tagBytes := protowire.ConsumeTag(message)
		if value, _ := protowire.ConsumeVarint(message[tagBytes:]); kind == protowire.VarintType {
			fields = append(fields, fmt.Sprint(number, int64(value)))
		} else if value, _ := protowire.ConsumeBytes(message[tagBytes:]); kind == protowire.BytesType {
			fields = append(fields, fmt.Sprintf("%d %q", number, value))
		}
		message = message[n:]
	}
	return fields, true
}

func FuzzScanner(f *testing.F) {
	message := AppendBytes(AppendInt(AppendBytes(nil, 1, make([]byte, 100)), 2, -1), 70_000, "x")
	f.Add(message)
	f.Add(message[:50])
	f.Add([]byte("\xcc\xac\x0d1234\x0912345678"))
	f.Fuzz(func(t *testing.T, message []byte) {
		want, ok := reference(message)
		var whole, streamed Scanner
		for scanner, fields := range map[*Scanner]Fields{
			&whole:    whole.Scan(message),
			&streamed: streamed.Stream(iotest.HalfReader(bytes.NewReader(message)), int64(len(message)), make([]byte, 32)),
		} {
			if got := list(t, fields); !slices.Equal(got, want) || (scanner.Err() == nil) != ok {
				t.Fatalf("got %v and %v, want %v and soundness %v", got, scanner.Err(), want, ok)
			}
		}
	})
}
