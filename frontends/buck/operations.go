package buck

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"math"
	"strings"
	"time"

	"rackcache/frontends/buck/internal/buckcache"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/pagecache"
)

// maxLookupKeys bounds a multi-fetch, a contains and a delete.
const maxLookupKeys = 10_000

// keysOf returns an empty key for one that is unset.
func keysOf(ruleKeys []*buckcache.RuleKey) []string {
	keys := make([]string, len(ruleKeys))
	for i, key := range ruleKeys {
		if key != nil {
			keys[i] = key.GetHashString()
		}
	}
	return keys
}

func listedKeys(request *buckcache.KeysRequest, field string) ([]string, error) {
	if request == nil {
		return nil, errLacks(field)
	}
	if len(request.RuleKeys) > maxLookupKeys {
		return nil, fmt.Errorf("%w request: it has %d keys; the limit is %d", failure.ErrInvalid, len(request.RuleKeys), maxLookupKeys)
	}
	return keysOf(request.RuleKeys), nil
}

func (c *call) describe(key, target string) (summary, *buckcache.ArtifactMetadata, error) {
	found, err := c.find(key, target, thriftForm)
	if err != nil {
		return summary{}, nil, err
	}
	metadata := new(buckcache.ArtifactMetadata)
	if compact.decode(found.description, metadata) != nil {
		return summary{}, nil, pagecache.ErrNotFound
	}
	c.Trace.Hit(itemOf(key, cmp.Or(target, metadata.GetBuildTarget())), time.Duration(min(metadata.GetBuildTimeMs(), math.MaxInt32))*time.Millisecond)
	metadata.ArtifactPayloadMd5 = new(hex.EncodeToString(found.MD5[:]))
	return found.summary, metadata, nil
}

func (c *call) fetch() error {
	request := c.request.FetchRequest
	if request == nil || request.RuleKey == nil || request.RuleKey.HashString == nil {
		return errLacks("fetchRequest with a ruleKey")
	}
	found, metadata, err := c.describe(*request.RuleKey.HashString, request.GetBuildTarget())
	if err == nil {
		c.hits = []summary{found}
	} else if !failure.IsMiss(err) {
		return err
	}
	c.response.FetchResponse = &buckcache.FetchResponse{ArtifactExists: new(err == nil), Metadata: metadata}
	return nil
}

func (c *call) multiFetch() error {
	request := c.request.MultiFetchRequest
	if request == nil {
		return errLacks("multiFetchRequest")
	}
	keys, err := listedKeys(&buckcache.KeysRequest{RuleKeys: request.RuleKeys}, "")
	if err != nil {
		return err
	}
	targets := make([]string, len(keys))
	copy(targets, request.BuildTargets)
	results, found := make([]*buckcache.Outcome, len(keys)), make([]summary, len(keys))
	server.Parallel(len(keys), func(i int) {
		var err error
		result := &buckcache.Outcome{ResultType: new(int32(buckcache.RESULT_HIT))}
		if found[i], result.Metadata, err = c.describe(keys[i], targets[i]); failure.IsMiss(err) {
			*result.ResultType = buckcache.RESULT_MISS
		} else if err != nil {
			*result.ResultType = buckcache.RESULT_ERROR
		}
		results[i] = result
	})
	for i, result := range results {
		if result.Metadata != nil {
			c.hits = append(c.hits, found[i])
		}
	}
	c.response.MultiFetchResponse = &buckcache.KeysResponse{Results: results}
	return nil
}

func (c *call) contains() error {
	keys, err := listedKeys(c.request.MultiContainsRequest, "multiContainsRequest")
	if err != nil {
		return err
	}
	results := make([]*buckcache.Outcome, len(keys))
	server.Parallel(len(keys), func(i int) {
		results[i] = &buckcache.Outcome{ResultType: new(int32(buckcache.RESULT_CONTAINED))}
		if _, err := c.find(keys[i], "", presenceOnly); err != nil {
			*results[i].ResultType = buckcache.RESULT_NOT_CONTAINED
		}
	})
	c.response.MultiContainsResponse = &buckcache.KeysResponse{Results: results}
	return nil
}

// deleteArtifacts leaves the data, which other keys may name, to be evicted.
func (c *call) deleteArtifacts() error {
	keys, err := listedKeys(c.request.DeleteRequest, "deleteRequest")
	if err != nil {
		return err
	}
	failures := make([]error, len(keys))
	server.Parallel(len(keys), func(i int) {
		if isKey(keys[i]) {
			failures[i] = c.Store.Delete(entries.Key([]byte(keys[i])))
		}
	})
	c.response.DeleteResponse = &buckcache.Empty{}
	return cmp.Or(failures...)
}

func (c *call) storeArtifact() error {
	request, payloads := c.request.StoreRequest, c.request.Payloads
	if request == nil || request.Metadata == nil {
		return errLacks("storeRequest with metadata")
	}
	if len(payloads) != 1 || payloads[0] == nil || payloads[0].SizeBytes == nil || *payloads[0].SizeBytes < 0 {
		return fmt.Errorf("%w store: it must list one payload, with its size", failure.ErrInvalid)
	}
	size, wantMD5 := *payloads[0].SizeBytes, request.Metadata.ArtifactPayloadMd5
	u, err := c.uploadOf(request.Metadata)
	if err != nil {
		return err
	}
	c.request = buckcache.Request{Type: c.request.Type}
	c.keepOnly(u.value)

	c.response.StoreResponse = &buckcache.Empty{}
	return u.receive(size, func() error {
		if got := hex.EncodeToString(u.MD5[:]); wantMD5 != nil && !strings.EqualFold(got, *wantMD5) {
			return fmt.Errorf("%w payload: its MD5 is %s, not %.40q", failure.ErrInvalid, got, *wantMD5)
		}
		return nil
	})
}

func (c *call) uploadOf(metadata *buckcache.ArtifactMetadata) (*upload, error) {
	keys := keysOf(metadata.RuleKeys)
	if err := checkKeys(keys); err != nil {
		return nil, err
	}
	// Buck crashes on a hit whose map is unset, or whose target is empty.
	if metadata.Metadata == nil {
		metadata.Metadata = map[string]string{}
	}
	if metadata.GetBuildTarget() == "" {
		metadata.BuildTarget = nil
	}
	metadata.ArtifactPayloadMd5 = nil
	block, err := encodeBlock(keys, metadata.Metadata)
	if err != nil {
		return nil, err
	}
	return c.newUpload(keys, block, metadata)
}
