package main

import (
	"regexp"
	"strings"
)

// bazelRemoteSettings says what takes the place of each setting of bazel-remote's, which
// is the cache that new users are likeliest to come from.
var bazelRemoteSettings = []struct{ names, advice string }{
	{`dir`, "use disk-path"},
	{`max-size(-hard-limit)?`, "use disk-capacity, with a unit, as in 100GiB"},
	{`host|http-address|grpc-address|grpc-port`, "use listen, such as :8080, which serves HTTP and gRPC on one port"},
	{`config-file`, "use config, which is a TOML file"},
	{`htpasswd-file`, "use auth-file"},
	{`(allow-)?unauthenticated-reads`, `use anonymous, set to "read"`},
	{`tls-cert-file`, "use tls-cert"},
	{`tls-key-file`, "use tls-key"},
	{`tls-ca-file`, "use tls-client-ca"},
	{`storage-mode`, "use compress"},
	{`access-log-level`, "use access-log"},
	{`disable-grp[cs]-ac-deps-check`, `use bazel-completeness, set to "off"`},
	{`s3-.*`, "use origin, as in s3://bucket/prefix?endpoint=https://host"},
	{`profile-(address|host|port)`, "remove it, as admins always have /debug/pprof/"},
	{`enable-endpoint-metrics|enable-ac-key-instance-mangling`, "remove it, as that is always on"},
	{`(ldap|gcs|azblob|http-proxy|grpc-proxy)(-.*)?|(idle|http-read|http-write)-timeout|max-(proxy-)?blob-size|max-queued-uploads|num-uploaders|` +
		`zstd-implementation|min-tls-version|log-timezone|disable-http-ac-validation|http-metrics-prefix|experimental-remote-asset-api`,
		"remove it, as there is no such setting here"},
}

// bazelRemoteAdvice takes a name as a flag, a key or a variable spells it. It returns
// nothing for one that is not bazel-remote's.
func bazelRemoteAdvice(name string) string {
	name = strings.NewReplacer("_", "-", ".", "-").Replace(strings.ToLower(name))
	for _, setting := range bazelRemoteSettings {
		if regexp.MustCompile("^(" + setting.names + ")$").MatchString(name) {
			return "it is a setting of bazel-remote's; " + setting.advice
		}
	}
	return ""
}
