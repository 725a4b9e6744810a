package main

import (
	"regexp"
	"strings"
)

// bazelRemoteSettings says what takes the place of each setting of bazel-remote's, which
// is the cache that new users are likeliest to come from. docs/bazel-remote.md has the same table.
var bazelRemoteSettings = []struct{ names, advice string }{
	{`dir`, "use disk-path, with another directory, and copy this one with rackcache import"},
	{`max-size(-hard-limit)?`, "use disk-capacity, with a unit, as in 100GiB"},
	{`host|port|http-address|grpc-address|grpc-port`, "use listen, such as :8080, which serves HTTP and gRPC on one port"},
	{`config-file`, "use config, which is a TOML file"},
	{`htpasswd-file`, "use auth-file"},
	{`(allow-)?unauthenticated-reads`, `use anonymous, set to "read"`},
	{`tls-cert-file`, "use tls-cert"},
	{`tls-key-file`, "use tls-key"},
	{`tls-ca-file`, "use tls-client-ca"},
	{`storage-mode`, "use compress"},
	{`access-log-level`, "use access-log"},
	{`disable-grp[cs]-ac-deps-check`, `use bazel-completeness, set to "off"`},
	{`s3-.*`, "use origin, as in s3://bucket/prefix?endpoint=https://host, and add &layout=bazel-remote to read what it has written"},
	{`http-proxy(-.*)?`, "use origin, as in http://host:8080?layout=bazel-remote, which reads what it has written there, and writes nothing"},
	{`experimental-remote-asset-api`, "use asset-allow to name the hosts that may be downloaded from, as that API is always on"},
	{`enable-ac-key-instance-mangling`, `use bazel-instance-fallback, set to "mangled", to find the results that it has stored; instances are always apart here`},
	{`profile-(address|host|port)`, "remove it, as admins always have /debug/pprof/"},
	{`enable-endpoint-metrics|disable-http-ac-validation`, "remove it, as that is always so here"},
	{`(ldap|gcs|azblob|grpc-proxy)(-.*)?|(idle|http-read|http-write)-timeout|max-(proxy-)?blob-size|max-queued-uploads|num-uploaders|` +
		`zstd-implementation|min-tls-version|log-timezone|http-metrics-prefix`,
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
