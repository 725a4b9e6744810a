package recipes

import (
	_ "embed"
	"text/template"

	"rackcache/frontends/internal/credential"
)

// A client's lines never hold a token. They read it from RACKCACHE_TOKEN, and a writer's
// also work while that is empty, as it is in a fork's pull request. Files that are
// committed are the same for writers and readers.
type client struct {
	name  string
	parts []part
	note  *template.Template
	// These say what the lines can do about TLS.
	skipsVerification, showsCertificate bool
	// ignoresPath is for a client that calls the root of the host, whatever the path of the box's URL.
	ignoresPath bool
}

type part struct {
	// where is the path of a file, or one of the places below.
	where string
	lines *template.Template
}

const (
	environment = "the environment"
	flags       = "each command's flags"
	shell       = "a shell"
)

func in(where, lines string) part { return part{where, parse(lines)} }

//go:embed preload.cjs
var preload string

// needsToken is for clients of the Actions routes that no runner vouches for.
const needsToken = `{{if .Logins}}Readers need a token too, of the role read.
{{else if .IdentifiesJobs}}The box takes only its runners' jobs, so this needs a token and --auth-file.{{end}}`

const needsSecret = `{{if .SharesSecret}}SECRET is what the box's --actions-secret-file holds.
{{else if .IdentifiesJobs}}The box refuses these jobs until it has SECRET in --actions-secret-file.
{{else}}All jobs share their entries until the box has SECRET in --actions-secret-file.{{end}}`

// buildKitCache names both versions, as buildx fills in the one that is missing from a job's variables.
const buildKitCache = `type=gha,url={{.HTTP}}/,url_v2={{.HTTP}}/,token={{if .Logins}}$RACKCACHE_TOKEN{{else}}{{anonymousJWT}}{{end}}`

// tunnelPort is where a client without TLS finds socat, on its own machine.
const tunnelPort = "18079"

// gradleReaders and gradleProperties are the same for both languages of Gradle's settings.
var (
	gradleProperties = in("gradle.properties", `org.gradle.caching=true`)
	gradleReaders    = in(environment, `{{if and .Logins (not .Writes)}}RACKCACHE_READ_ONLY=1{{end}}`)
)

var clients = []client{
	{name: "Bazel", ignoresPath: true, showsCertificate: true, parts: []part{
		in(".bazelrc", `build --remote_cache={{.GRPC}}
{{if not .EveryoneWrites}}build --noremote_upload_local_results{{end}}
{{if .Downloads}}build --experimental_remote_downloader={{.GRPC}} --experimental_remote_downloader_local_fallback{{end}}
{{if .ClientCertificates}}build --tls_client_certificate=client.crt --tls_client_key=client.key{{end}}
{{if .Logins}}try-import %workspace%/.rackcache.bazelrc{{end}}`),
		in(".gitignore", `{{if .Logins}}/.rackcache.bazelrc{{end}}`),
		// An rc file cannot read a variable, and some wrappers of Bazel split a flag at its space.
		in(shell, `{{if .Token}}echo "build --remote_header='Authorization=Bearer $RACKCACHE_TOKEN'
{{- if .Writes}} ${RACKCACHE_TOKEN:+--remote_upload_local_results}{{end}}" >.rackcache.bazelrc{{end}}`),
	}},
	{name: "Buck", parts: []part{
		in(".buckconfig", `[cache]
mode = thrift_over_http
http_url = {{.HTTP}}
hybrid_thrift_endpoint = /hybrid_thrift
multi_fetch = enabled
{{if not .EveryoneWrites}}http_mode = readonly{{end}}`),
		in(flags, `{{if and .Token .Writes}}--config "cache.http_write_headers=Authorization: Bearer $RACKCACHE_TOKEN" ${RACKCACHE_TOKEN:+--config cache.http_mode=readwrite}
{{else if .Token}}--config "cache.http_read_headers=Authorization: Bearer $RACKCACHE_TOKEN"{{end}}`),
	}},
	{name: "Buck2", ignoresPath: true, parts: []part{
		in(".buckconfig", `[buck2_re_client]
engine_address = {{.GRPC}}
action_cache_address = {{.GRPC}}
cas_address = {{.GRPC}}
tls = {{.TLS}}`),
		in(".buckconfig.local", `{{if .Token}}[buck2_re_client]
http_headers = Authorization: Bearer $RACKCACHE_TOKEN{{end}}`),
	}},
	{name: "moon", ignoresPath: true, parts: []part{
		// auth.token would turn the cache off on a machine without a token.
		in(".moon/workspace.yml", `remote:
  host: '{{.GRPC}}'
  cache: {compression: zstd}
{{if .Logins}}  auth: {headers: {Authorization: 'Bearer ${RACKCACHE_TOKEN:-{{anonymous}}}'}}{{end}}`),
		in(environment, `{{if not .Writes}}MOON_REMOTE_CACHE_LOCAL_READ_ONLY=true{{end}}`),
	}},
	{name: "GitHub Actions", ignoresPath: true, parts: []part{
		in("the runner's .env", `NODE_OPTIONS=--require /opt/rackcache/preload.cjs
RACKCACHE_URL={{.HTTP}}`),
		in("/opt/rackcache/preload.cjs", preload),
		in("a job that has a container", `container:
  volumes: ['/opt/rackcache:/opt/rackcache:ro']
  env:
    NODE_OPTIONS: --require /opt/rackcache/preload.cjs
    RACKCACHE_URL: {{.HTTP}}`),
	}, note: parse(`{{if and .IdentifiesJobs (not .VerifiesJobs)}}The box refuses these jobs until it has --actions-jwks.{{end}}
{{if not .ForwardsArtifacts}}Artifacts fail until the box has --actions-upstream.{{end}}`)},
	{name: "Gitea", note: parse(needsSecret), parts: []part{
		in("the runner's config.yaml", `cache:
  enabled: true
  external_server: {{.HTTP}}/
  external_secret: SECRET`),
	}},
	{name: "Forgejo", note: parse(needsSecret), parts: []part{
		in("the runner's config.yml", `cache:
  enabled: true
  external_server: {{.HTTP}}/
  secret: SECRET`),
	}},
	{name: "act", note: parse(needsToken), parts: []part{
		in(flags, `--env ACTIONS_CACHE_URL={{.HTTP}}/{{if .Logins}} --env ACTIONS_RUNTIME_TOKEN="$RACKCACHE_TOKEN"{{end}}`),
	}},
	{name: "BuildKit", note: parse(needsToken), parts: []part{
		in(flags, `--cache-from "`+buildKitCache+`"{{if .Writes}} --cache-to "`+buildKitCache+`,mode=max,ignore-error=true"{{end}}`),
	}},
	{name: "Gradle", skipsVerification: true, parts: []part{
		// Gradle turns the cache off at the first upload that is refused.
		in("settings.gradle", `buildCache { remote(HttpBuildCache) {
  url = '{{.HTTP}}/kv/gradle/'
{{if not .TLS}}  allowInsecureProtocol = true{{else if .SelfSigned}}  allowUntrustedServer = true{{end}}
{{if .Logins}}  def token = System.getenv('RACKCACHE_TOKEN')
  if (token) credentials { username = '{{user}}'; password = token }{{end}}
  push = {{if and .Logins (not .EveryoneWrites)}}token && !System.getenv('RACKCACHE_READ_ONLY'){{else}}{{.Writes}}{{end}}
} }`),
		gradleProperties, gradleReaders,
	}},
	{name: "Gradle with Kotlin", skipsVerification: true, parts: []part{
		in("settings.gradle.kts", `buildCache { remote<HttpBuildCache> {
  url = uri("{{.HTTP}}/kv/gradle/")
{{if not .TLS}}  isAllowInsecureProtocol = true{{else if .SelfSigned}}  isAllowUntrustedServer = true{{end}}
{{if .Logins}}  val token = System.getenv("RACKCACHE_TOKEN").orEmpty()
  if (token != "") credentials { username = "{{user}}"; password = token }{{end}}
  isPush = {{if and .Logins (not .EveryoneWrites)}}token != "" && System.getenv("RACKCACHE_READ_ONLY").isNullOrEmpty(){{else}}{{.Writes}}{{end}}
} }`),
		gradleProperties, gradleReaders,
	}},
	{name: "Maven", parts: []part{
		in(".mvn/maven.config", `-Dmaven.build.cache.remote.url={{.HTTP}}/kv/maven
-Dmaven.build.cache.remote.enabled=true
{{if .EveryoneWrites}}-Dmaven.build.cache.remote.save.enabled=true{{end}}`),
		in("the servers of ~/.m2/settings.xml", `{{if .Token}}<server><id>cache</id><username>{{user}}</username><password>${env.RACKCACHE_TOKEN}</password></server>{{end}}`),
		in(flags, `{{if and .Writes (not .EveryoneWrites)}}${RACKCACHE_TOKEN:+-Dmaven.build.cache.remote.save.enabled=true}{{end}}`),
	}},
	{name: "ccache", showsCertificate: true, note: parse(`{{if .TLS}}ccache has no TLS, so socat adds it, and must run for as long as builds do.{{end}}`), parts: []part{
		// An https URL would fail every compile.
		in(shell, `{{if .TLS}}socat TCP4-LISTEN:`+tunnelPort+`,bind=127.0.0.1,fork,reuseaddr,backlog=128,nodelay 'OPENSSL:{{.HostAndPort}},nodelay{{if .ClientCertificates}},cert=client.crt,key=client.key{{end}}' &{{end}}`),
		in(environment, `CCACHE_REMOTE_STORAGE="{{if .TLS}}http://127.0.0.1:`+tunnelPort+`{{.Path}}{{else}}{{.HTTP}}{{end}}/kv/ccache{{if .Token}}|bearer-token=$RACKCACHE_TOKEN{{end}}{{if not .Writes}}|read-only{{end}}"`),
	}},
	{name: "sccache", parts: []part{
		in(environment, `SCCACHE_WEBDAV_ENDPOINT={{.HTTP}}/kv/sccache
{{if .Token}}SCCACHE_WEBDAV_TOKEN=$RACKCACHE_TOKEN{{end}}`),
	}},
	{name: "Turborepo", parts: []part{
		// Without a token, Turborepo leaves the cache alone.
		in(environment, `TURBO_API={{.HTTP}}
TURBO_TEAM=`+credential.TurboTeam+`
TURBO_TEAMID=`+credential.TurboTeamID+`
TURBO_TOKEN={{if .Token}}${RACKCACHE_TOKEN:-{{anonymous}}}{{else}}{{anonymous}}{{end}}
{{if not .Writes}}TURBO_CACHE=local:rw,remote:r{{end}}`),
	}},
	{name: "Nx", parts: []part{
		in(environment, `NX_SELF_HOSTED_REMOTE_CACHE_SERVER={{.HTTP}}
{{if .Token}}NX_SELF_HOSTED_REMOTE_CACHE_ACCESS_TOKEN=$RACKCACHE_TOKEN{{end}}`),
	}},
	{name: "Go", skipsVerification: true, note: parse(`{{if .Logins}}The helper reads RACKCACHE_TOKEN by itself.{{end}}`), parts: []part{
		in(environment, `GOCACHEPROG="rackcache gocacheprog --url {{.HTTP}}{{if .SelfSigned}} --insecure{{end}}"`),
	}},
	{name: "Nix", parts: []part{
		in("nix.conf", `extra-substituters = {{.HTTP}}/kv/nix
extra-trusted-public-keys = PUBLIC_KEY
fallback = true`),
		in("/etc/nix/netrc", `{{if .Token}}machine {{.URL.Hostname}} login {{user}} password TOKEN{{end}}`),
		in(shell, `{{if .Writes}}nix --extra-experimental-features nix-command copy --to '{{.HTTP}}/kv/nix?compression=zstd&secret-key=nix.secret' ./result || true{{end}}`),
	}, note: parse(`Make the keys once, with "nix-store --generate-binary-cache-key rackcache-1 nix.secret nix.public". PUBLIC_KEY is what nix.public holds.
{{if .Logins}}TOKEN is the token itself.{{end}}`)},
	{name: "Please", parts: []part{
		in(".plzconfig", `[cache]
httpurl = {{.HTTP}}/kv/please
httpwriteable = {{.EveryoneWrites}}`),
		in(environment, `{{if .Token}}PLZ_OVERRIDES="cache.httpurl:{{.URL.Scheme}}://{{user}}:$RACKCACHE_TOKEN@{{.HostAndPath}}/kv/please{{if .Writes}};cache.httpwriteable:true{{end}}"{{end}}`),
	}},
	{name: "S3 reads", skipsVerification: true, showsCertificate: true, parts: []part{
		in(shell, `curl {{if .SelfSigned}}--insecure {{end}}{{if .ClientCertificates}}--cert client.crt --key client.key {{end}}
{{- if not .EveryoneReads}}-H "Authorization: Bearer $RACKCACHE_TOKEN" {{end}}-H 'Range: bytes=0-1023' {{.HTTP}}/fetch/BUCKET/KEY`),
	}},
}
