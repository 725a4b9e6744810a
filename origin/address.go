package origin

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"path"
	"regexp"
	"strconv"
	"strings"

	"rackcache/origin/internal/bucket"
)

const maxPrefixBytes = 200

// An Address locates a backing bucket, or an upstream, which is only read. It is typed as one of
//
//	s3://bucket/prefix?endpoint=…&region=…&path-style=true&profile=…
//	s3://bucket/prefix?layout=bazel-remote&namespace=…, with the same options
//	https://user:password@host:port/prefix?ca=…&cert=…&key=…&layout=bazel-remote&namespace=…
type Address struct {
	// name is the bucket's, and empty for an HTTP cache.
	name string
	// prefix is empty or ends in a slash.
	prefix   string
	settings bucket.Settings
	http     bucket.HTTPSettings
	// bazelRemote says that the keys and bodies are those of that program's back end.
	bazelRemote bool
	// tenant is the only one that reads an upstream.
	tenant string
}

const bazelRemoteLayout = "bazel-remote"

// ReadOnly reports whether the address is that of an upstream.
func (a Address) ReadOnly() bool { return a.isHTTP() || a.bazelRemote }

func (a Address) isHTTP() bool { return a.http.Server != "" }

// IsBucketName reports whether a name can stand in a host or a path as it is.
func IsBucketName(name string) bool {
	for i, c := range []byte(name) {
		if !isAlphanumeric(c) && (i == 0 || c != '.' && c != '_' && c != '-') {
			return false
		}
	}
	return name != ""
}

var errCredentials = errors.New("a bucket's URL cannot hold credentials; use the AWS variables or a profile")

// UnmarshalText implements encoding.TextUnmarshaler. Its errors repeat no part of
// the URL that might be a secret.
func (a *Address) UnmarshalText(text []byte) error {
	scheme, _, _ := strings.Cut(strings.ToLower(string(text)), "://")
	parse := a.parseBucket
	if scheme == "http" || scheme == "https" {
		parse = a.parseHTTP
	}
	parsed, err := parse(string(text))
	if err != nil {
		return err
	}
	if prefix := strings.Trim(parsed.Path, "/"); prefix != "" {
		if a.prefix = prefix + "/"; len(prefix) > maxPrefixBytes || path.Clean("/"+prefix) != "/"+prefix {
			return fmt.Errorf("an origin's prefix has at most %d bytes, and no empty, . or .. segment", maxPrefixBytes)
		}
	}
	query, err := url.ParseQuery(parsed.RawQuery)
	if err != nil {
		return errors.New("an origin's options are written as ?name=value&name=value, with %25 for a % and %3B for a ;")
	}
	for option := range query {
		if err := a.set(option, query.Get(option)); err != nil {
			return err
		}
	}
	switch {
	case a.tenant != "" && !a.ReadOnly():
		return errors.New("namespace is an option of an origin that is only read; a backing bucket serves all namespaces")
	case (a.http.Cert == "") != (a.http.Key == ""):
		return errors.New("an HTTP cache's cert and key go together")
	case a.http.CA+a.http.Cert != "" && parsed.Scheme != "https":
		return errors.New("an HTTP cache's ca, cert and key need https://")
	}
	return nil
}

func (a *Address) parseBucket(text string) (*url.URL, error) {
	parsed, err := url.Parse(text)
	if err == nil && parsed.User != nil {
		return nil, errCredentials
	}
	if strings.Count(text, "s3://") > 1 {
		return nil, errors.New(`each bucket is a value of its own: repeat the flag, or write a list, as in ["s3://a", "s3://b"]`)
	}
	if err != nil || parsed.Scheme != "s3" || !IsBucketName(parsed.Host) || parsed.Fragment != "" {
		return nil, errors.New("a bucket is written as s3://bucket/prefix, and a server as ?endpoint=https://host:port after it; another cache is http://host:port/prefix")
	}
	*a = Address{name: parsed.Host}
	return parsed, nil
}

func (a *Address) parseHTTP(text string) (*url.URL, error) {
	parsed, err := url.Parse(text)
	// After a password with a "/" or a "?" in it, the rest would pass for a path, and be shown.
	if err != nil || !hostAndPort.MatchString(parsed.Host) || parsed.Fragment != "" || strings.Contains(parsed.Path+parsed.RawQuery, "@") {
		return nil, errors.New("an HTTP cache is written as http://host:port/prefix, or https://user:password@host:port/prefix; in a password, write each sign as % and two hex digits")
	}
	if prefix := strings.Trim(parsed.Path, "/"); prefix != "" && !isPlainPath(strings.ReplaceAll(prefix, "~", "-")) {
		return nil, errors.New("an HTTP cache's prefix has only letters, digits and - _ . ~ between its slashes, and no segment starts with a dot")
	}
	*a = Address{http: bucket.HTTPSettings{Server: parsed.Scheme + "://" + parsed.Host, User: parsed.User.Username()}}
	a.http.Password, _ = parsed.User.Password()
	return parsed, nil
}

var hostAndPort = regexp.MustCompile(`^([A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?$`)

func (a *Address) set(option, value string) error {
	switch {
	case option == "layout":
		if a.bazelRemote = value == bazelRemoteLayout; !a.bazelRemote {
			return errors.New("an origin's layout is bazel-remote, or is left out")
		}
	case option == "namespace":
		a.tenant = value
	case !a.isHTTP():
		return a.setForBucket(option, value)
	case option == "ca":
		a.http.CA = value
	case option == "cert":
		a.http.Cert = value
	case option == "key":
		a.http.Key = value
	default:
		return errors.New("an HTTP cache's options are ca, cert, key, layout and namespace")
	}
	return nil
}

func (a *Address) setForBucket(option, value string) (err error) {
	switch option {
	case "endpoint":
		endpoint, err := url.Parse(value)
		if err != nil || endpoint.Scheme != "http" && endpoint.Scheme != "https" || endpoint.Host == "" {
			return errors.New("a bucket's endpoint is written as http://host:port or https://host:port")
		}
		if endpoint.User != nil {
			return errCredentials
		}
		a.settings.Endpoint = strings.TrimRight(value, "/")
	case "region":
		a.settings.Region = value
	case "profile":
		a.settings.Profile = value
	case "path-style":
		if a.settings.PathStyle, err = strconv.ParseBool(value); err != nil {
			return errors.New("a bucket's path-style is true or false")
		}
	default:
		return fmt.Errorf("a bucket's options are endpoint, region, path-style, profile, layout and namespace, not %q", option)
	}
	return nil
}

// String returns the URL, without a user or a password.
func (a Address) String() string {
	query := url.Values{}
	for option, value := range map[string]string{
		"endpoint": a.settings.Endpoint, "region": a.settings.Region, "profile": a.settings.Profile,
		"ca": a.http.CA, "cert": a.http.Cert, "key": a.http.Key, "namespace": a.tenant,
	} {
		if value != "" {
			query.Set(option, value)
		}
	}
	if a.settings.PathStyle {
		query.Set("path-style", "true")
	}
	if a.bazelRemote {
		query.Set("layout", bazelRemoteLayout)
	}
	scheme, host := "s3", a.name
	if a.isHTTP() {
		scheme, host, _ = strings.Cut(a.http.Server, "://")
	}
	readable := strings.NewReplacer("%3A", ":", "%2F", "/").Replace(query.Encode())
	return (&url.URL{Scheme: scheme, Host: host, Path: strings.TrimSuffix("/"+a.prefix, "/"), RawQuery: readable}).String()
}

// place is what tells one backing bucket from another, whatever the way to it.
func (a Address) place() string { return a.settings.Endpoint + " " + a.name + "/" + a.prefix }

// id starts the names of the origin's records on the device.
func (a Address) id() bucketID {
	if !a.ReadOnly() {
		return idOf("2 " + a.place()) // The first release's id lacks the number, which tells its entries from ours.
	}
	id := idOf(fmt.Sprintln(a.http.Server, a.place(), a.bazelRemote, a.tenant))
	copy(id[:], upstreamIDStart)
	return id
}

func (a Address) newClient() (*bucket.Client, error) {
	if a.isHTTP() {
		return bucket.NewHTTPClient(a.http)
	}
	return bucket.NewClient(context.Background(), a.settings)
}

// covers reports whether an object may lie under the address. It allows for
// servers that clean keys as paths, and for any endpoint being the same server.
func (a Address) covers(bucket, key string) bool {
	if a.isHTTP() {
		return false
	}
	ours, named := strings.ToLower("/"+a.name+"/"+a.prefix), strings.ToLower("/"+bucket+"/"+key)
	return strings.HasPrefix(named, ours) || strings.HasPrefix(path.Clean(named), ours) ||
		strings.HasPrefix(strings.ToLower("/"+bucket+path.Clean("/"+key)), ours)
}
