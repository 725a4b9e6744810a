package main

import (
	"fmt"

	bazelgrpc "rackcache/frontends/bazel/grpc"
)

type assetFlags struct {
	AssetAllow wordList[bazelgrpc.AssetHost] `placeholder:"HOST[:PORT]" help:"A host, or a pattern such as *.example.com, that Bazel's remote downloader may have the box download from. A private address must be listed itself. Repeatable. Default: none."`
	AssetNetrc filePath                      `placeholder:"FILE" help:"The box's credentials for those hosts, as a netrc file."`
}

// loadAssetCredentials keeps those in force if the file has a mistake.
func (s *service) loadAssetCredentials(path filePath) error {
	credentials, err := bazelgrpc.LoadAssetCredentials(string(path))
	if err != nil {
		return fmt.Errorf("--asset-netrc: %w", err)
	}
	s.Assets.AssetNetrc, s.assetCredentials = path, credentials
	return nil
}

// reloadAssets takes up the hosts even if the credentials cannot be read, so that one can always be shut out.
func (s *service) reloadAssets(wanted assetFlags) error {
	err := s.loadAssetCredentials(wanted.AssetNetrc)
	s.Assets.AssetAllow = wanted.AssetAllow
	s.rpc.AllowAssets(s.Assets.AssetAllow, s.assetCredentials)
	return err
}

func (f *assetFlags) warnings() []string {
	if f.AssetNetrc != "" && len(f.AssetAllow) == 0 {
		return []string{"--asset-netrc has no effect, as the box downloads only from the hosts in --asset-allow"}
	}
	return nil
}
