package wire

import "google.golang.org/protobuf/encoding/protowire"

// AppendInt appends an integer field.
func AppendInt(message []byte, number protowire.Number, value int64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(message, number, protowire.VarintType), uint64(value))
}

// AppendLength appends what comes before a string, bytes or message of that length.
func AppendLength(message []byte, number protowire.Number, length int) []byte {
	return protowire.AppendVarint(protowire.AppendTag(message, number, protowire.BytesType), uint64(length))
}

// AppendBytes appends a string, bytes or message field.
func AppendBytes[Text string | []byte](message []byte, number protowire.Number, value Text) []byte {
	return append(AppendLength(message, number, len(value)), value...)
}
