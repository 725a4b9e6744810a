package main

import (
	"fmt"
	"net"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"rackcache/frontends/auth"
	"rackcache/origin"
)

// warnings names the settings that work, but are unlikely to do what was meant. The
// addresses are those that serve all protocols.
func (s *settings) warnings(listening []address) (warnings []string) {
	warn := func(text string) { warnings = append(warnings, text) }
	if len(listening) == 0 {
		warn("--port and --fetch-listen serve only Cachey's routes, so no build tool can use this box; for those, use --listen, as in --listen :8080")
	}
	for _, a := range listening {
		if socket, err := a.resolve(); err == nil && s.isOpenToAll(socket.Addr().AsSlice()) {
			warn(fmt.Sprintf("anonymous writes are allowed beyond loopback: anyone who reaches %s can poison builds; see --auth-file", a))
		}
	}
	if slices.ContainsFunc(s.Network.TrustedProxy, func(n network) bool { return n.Bits() == 0 }) {
		warn("--trusted-proxy covers every address, so any client can claim to be another; name only the proxies")
	}
	for _, pattern := range s.Buckets.FetchAllow {
		if literal, _ := path.Match(string(pattern), string(pattern)); literal && !origin.IsBucketName(strings.NewReplacer("*", "x", "?", "x").Replace(string(pattern))) {
			warn(fmt.Sprintf("--fetch-allow %q can match no bucket; write a bucket's bare name, or a pattern such as media-*", pattern))
		}
	}
	if s.Config != "" {
		for _, name := range slices.Concat(s.Storage.DiskPath, []string{string(s.Access.AuthFile), string(s.Assets.AssetNetrc), string(s.Network.TLS.Cert), string(s.Network.TLS.Key), string(s.Network.TLS.ClientCA)}) {
			if name != "" && !filepath.IsAbs(name) && filepath.Dir(string(s.Config)) != "." {
				warn(fmt.Sprintf("the path %q depends on the directory that the box is started in, and not on that of %s; write the full path", name, s.Config))
			}
		}
	}
	return append(warnings, s.Storage.warnings()...)
}

func (s *settings) isOpenToAll(listening net.IP) bool {
	reachable := !listening.IsLoopback() || len(s.Network.TrustedProxy) > 0
	return reachable && s.Access.anonymous() >= auth.Write && s.Network.TLS.ClientCA == ""
}
