package actions

import (
	"cmp"
	"encoding/json"
	"slices"

	"google.golang.org/protobuf/proto"

	"rackcache/frontends/actions/internal/cachepb"
	"rackcache/frontends/internal/failure"
)

// A twirpRequest has the fields of all three methods' requests.
type twirpRequest struct {
	key, version string
	restoreKeys  []string
	size         *int64
}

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

func decodeCreate(body []byte) (twirpRequest, error) {
	var sent cachepb.CreateRequest
	err := decodeProtobuf(body, &sent)
	return twirpRequest{key: sent.GetKey(), version: sent.GetVersion()}, err
}

func decodeFinalize(body []byte) (twirpRequest, error) {
	var sent cachepb.FinalizeRequest
	err := decodeProtobuf(body, &sent)
	return twirpRequest{key: sent.GetKey(), version: sent.GetVersion(), size: sent.SizeBytes}, err
}

func decodeLookup(body []byte) (twirpRequest, error) {
	var sent cachepb.LookupRequest
	err := decodeProtobuf(body, &sent)
	return twirpRequest{key: sent.GetKey(), version: sent.GetVersion(), restoreKeys: sent.GetRestoreKeys()}, err
}

func decodeProtobuf(body []byte, into proto.Message) error {
	if (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(body, into) != nil {
		return failure.Invalid.Errorf("the body is not a protobuf message")
	}
	return nil
}

// A twirpReply is in snake case as JSON, which is all that BuildKit reads.
type twirpReply interface{ protobuf() proto.Message }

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

func (r createReply) protobuf() proto.Message {
	return &cachepb.CreateReply{Ok: &r.OK, SignedUploadUrl: &r.URL, Message: &r.Message}
}

func (r finalizeReply) protobuf() proto.Message {
	return &cachepb.FinalizeReply{Ok: &r.OK, EntryId: &r.ID, Message: &r.Message}
}

func (r lookupReply) protobuf() proto.Message {
	return &cachepb.LookupReply{Ok: &r.OK, SignedDownloadUrl: &r.URL, MatchedKey: &r.Key}
}
