package main

import (
	"fmt"
	"os"
)

// rackcache serves from a file beside the peers' directories, so that all pay
// for the same file system. Later flags win.
func (r *run) rackcache(flags ...string) product {
	return product{name: "rackcache", program: r.binary, readyPath: "/readyz", arguments: func(s *instance) ([]string, error) {
		return append([]string{"--listen", s.address, "--disk-path", s.path("store"), "--disk-capacity", "8GiB", "--memory", "1GiB"}, flags...), nil
	}}
}

// bazelRemote is at its best for incompressible blobs. stockBazelRemote stores zstd, as it does by default.
var bazelRemote, stockBazelRemote = bazelRemoteWith("bazel-remote", "--storage_mode", "uncompressed"), bazelRemoteWith("bazel-remote, zstd")

func bazelRemoteWith(name string, flags ...string) product {
	return product{name: name, program: "bazel-remote", readyPath: "/status", arguments: func(s *instance) (arguments []string, err error) {
		s.rpc, err = freeAddress()
		return append([]string{"--dir", s.path("cache"), "--max_size", "8", "--http_address", s.address, "--grpc_address", s.rpc, "--access_log_level", "none"}, flags...), err
	}}
}

const buildbarnSettings = `
local store(name, bytes) = { 'local': {
	keyLocationMapInMemory: { entries: 1000000 }, keyLocationMapMaximumGetAttempts: 16, keyLocationMapMaximumPutAttempts: 64,
	oldBlocks: 8, currentBlocks: 24, newBlocks: if name == 'ac' then 1 else 3,
	blocksOnBlockDevice: { source: { file: { path: '%[1]s/' + name, sizeBytes: bytes } }, spareBlocks: 3 },
} };
local anyone = { allow: {} };
{
	grpcServers: [{ listenAddresses: ['%[3]s'], authenticationPolicy: anyone }],
	maximumMessageSizeBytes: 16 * 1024 * 1024,
	global: { diagnosticsHttpServer: { httpServers: [{ listenAddresses: ['%[2]s'], authenticationPolicy: anyone }] } },
	contentAddressableStorage: { backend: store('cas', 8 * 1024 * 1024 * 1024), getAuthorizer: anyone, putAuthorizer: anyone, findMissingAuthorizer: anyone },
	actionCache: {
		backend: { completenessChecking: { backend: store('ac', 1024 * 1024 * 1024), maximumTotalTreeSizeBytes: 16 * 1024 * 1024 } },
		getAuthorizer: anyone, putAuthorizer: anyone,
	},
}
`

var buildbarn = product{name: "Buildbarn", program: "bb_storage", readyPath: "/-/healthy",
	arguments: func(s *instance) (arguments []string, err error) {
		if s.rpc, err = freeAddress(); err != nil {
			return nil, err
		}
		settings := fmt.Appendf(nil, buildbarnSettings, s.directory, s.address, s.rpc)
		return []string{s.path("settings.jsonnet")}, os.WriteFile(s.path("settings.jsonnet"), settings, 0o600)
	},
}

const nginxSettings = `
daemon off;
master_process off;
pid %[1]s/pid;
events { worker_connections 4096; }
http {
	access_log off;
	sendfile on;
	tcp_nopush on;
	keepalive_requests 1000000000;
	client_max_body_size 0;
	client_body_buffer_size 1m;
	open_file_cache max=10000;
	client_body_temp_path %[1]s/body;
	proxy_temp_path %[1]s/proxy;
	fastcgi_temp_path %[1]s/fastcgi;
	uwsgi_temp_path %[1]s/uwsgi;
	scgi_temp_path %[1]s/scgi;
	proxy_cache_path %[1]s/cache keys_zone=pages:16m use_temp_path=off;
	server {
		listen %[2]s%[4]s;
		location = /ready { return 200; }
		location / { root %[1]s/files; %[3]s }
	}
}
`

// nginx is one process, which handles every path by the given directives.
func nginx(directives string) product { return nginxListening("", directives) }

// nginxListening puts more after the address in the listen directive.
func nginxListening(more, directives string) product {
	return product{name: "nginx", program: "nginx", readyPath: "/ready", arguments: func(s *instance) ([]string, error) {
		settings := fmt.Appendf(nil, nginxSettings, s.directory, s.address, directives, more)
		return []string{"-e", "stderr", "-c", s.path("nginx.conf")}, os.WriteFile(s.path("nginx.conf"), settings, 0o600)
	}}
}

const webDAV = "dav_methods PUT; create_full_put_path on;"

var nginxWebDAV = nginx(webDAV)
