package grpc

import (
	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"github.com/bazelbuild/remote-apis/build/bazel/semver"

	"rackcache/frontends/auth"
	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/fastcdc"
	"rackcache/frontends/bazel/internal/rpc"
)

func (c call) getCapabilities([]byte) (rpc.Message, error) {
	zstd := []repb.Compressor_Value{repb.Compressor_ZSTD}
	return rpc.Encode(&repb.ServerCapabilities{
		LowApiVersion: &semver.SemVer{Major: 2},
		// Bazel's action keys depend on this number, so it must never fall.
		HighApiVersion: &semver.SemVer{Major: 2, Minor: 12},
		CacheCapabilities: &repb.CacheCapabilities{
			DigestFunctions:                 bazel.Functions(),
			ActionCacheUpdateCapabilities:   &repb.ActionCacheUpdateCapabilities{UpdateEnabled: c.Role >= auth.Write},
			MaxBatchTotalSizeBytes:          advertisedBatchBytes,
			MaxCasBlobSizeBytes:             c.cache.MaxBlobBytes(),
			SymlinkAbsolutePathStrategy:     repb.SymlinkAbsolutePathStrategy_ALLOWED,
			SupportedCompressors:            zstd,
			SupportedBatchUpdateCompressors: zstd,
			SplitBlobSupport:                true,
			SpliceBlobSupport:               true,
			FastCdc_2020Params:              &repb.FastCdc2020Params{AvgChunkSizeBytes: uint64(fastcdc.Advised.AverageBytes)},
		},
	})
}
