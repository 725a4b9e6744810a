package actions

import (
	"cmp"
	"encoding/json"
	"slices"

	"rackcache/frontends/internal/failure"

	"google.golang.org/protobuf/encoding/protowire"
)

// A twirpRequest has the fields of all three methods' requests.
type twirpRequest struct {
	key, version string
	restoreKeys  []string
	size         *int64
}

// requestFields are the numbers that differ among them. Zero is a field that is not there.
type requestFields struct{ version, size, restoreKeys protowire.Number }

const keyField = 2

// decodeJSON takes names in both of protobuf's spellings, and a size as a string or not.
func (r *twirpRequest) decodeJSON(body []byte) error {
	var sent struct {
		Key, Version     string
		RestoreKeys      []string
		SizeBytes        json.Number
		SnakeRestoreKeys []string    `json:"restore_keys"`
		SnakeSizeBytes   json.Number `json:"size_bytes"`
	}
	if err := decodeJSON(body, &sent); err != nil {
		return err
	}
	r.key, r.version, r.restoreKeys = sent.Key, sent.Version, slices.Concat(sent.SnakeRestoreKeys, sent.RestoreKeys)
	if text := cmp.Or(sent.SnakeSizeBytes, sent.SizeBytes); text != "" {
		size, err := text.Int64()
		if err != nil {
			return failure.Invalid.Errorf("size_bytes %.40q is not a whole number", text)
		}
		r.size = &size
	}
	return nil
}

func (r *twirpRequest) decodeProtobuf(body []byte, fields requestFields) error {
	for len(body) > 0 {
		number, kind, length := protowire.ConsumeField(body)
		if length < 0 {
			return failure.Invalid.Errorf("the body is not a protobuf message")
		}
		value := body[:length]
		_, _, tagBytes := protowire.ConsumeTag(value)
		text, _ := protowire.ConsumeBytes(value[tagBytes:])
		switch body = body[length:]; {
		case kind == protowire.VarintType && number == fields.size:
			size, _ := protowire.ConsumeVarint(value[tagBytes:])
			r.size = new(int64(size))
		case kind != protowire.BytesType:
		case number == keyField:
			r.key = string(text)
		case number == fields.version:
			r.version = string(text)
		case number == fields.restoreKeys && len(r.restoreKeys) <= maxLookupKeys:
			r.restoreKeys = append(r.restoreKeys, string(text))
		}
	}
	return nil
}

// A twirpReply is in snake case as JSON, which is all that BuildKit reads.
type twirpReply interface{ protobuf() []byte }

type createReply struct {
	OK      bool   `json:"ok"`
	URL     string `json:"signed_upload_url"`
	Message string `json:"message,omitempty"`
}

type finalizeReply struct {
	OK      bool   `json:"ok"`
	ID      uint64 `json:"entry_id,string"`
	Message string `json:"message,omitempty"`
}

type lookupReply struct {
	OK  bool   `json:"ok"`
	URL string `json:"signed_download_url"`
	Key string `json:"matched_key"`
}

func (r createReply) protobuf() []byte {
	return appendText(appendText(okField(r.OK), 2, r.URL), 3, r.Message)
}

func (r finalizeReply) protobuf() []byte {
	return appendText(appendNumber(okField(r.OK), 2, r.ID), 3, r.Message)
}

func (r lookupReply) protobuf() []byte {
	return appendText(appendText(okField(r.OK), 2, r.URL), 3, r.Key)
}

func okField(ok bool) []byte { return appendNumber(nil, 1, protowire.EncodeBool(ok)) }

func appendNumber(message []byte, field protowire.Number, value uint64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(message, field, protowire.VarintType), value)
}

func appendText(message []byte, field protowire.Number, value string) []byte {
	return protowire.AppendString(protowire.AppendTag(message, field, protowire.BytesType), value)
}
