package origin

import (
	"errors"
	"fmt"
	"net/url"
	"path"
	"strconv"
	"strings"

	"rackcache/origin/internal/bucket"
)

const maxPrefixBytes = 200

// An Address locates a backing bucket. It is typed as
// s3://bucket/prefix?endpoint=…&region=…&path-style=true&profile=….
type Address struct {
	name string
	// prefix is empty or ends in a slash.
	prefix   string
	settings bucket.Settings
}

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
	parsed, err := url.Parse(string(text))
	if err == nil && parsed.User != nil {
		return errCredentials
	}
	if strings.Count(string(text), "s3://") > 1 {
		return errors.New(`each bucket is a value of its own: repeat the flag, or write a list, as in ["s3://a", "s3://b"]`)
	}
	if err != nil || parsed.Scheme != "s3" || !IsBucketName(parsed.Host) || parsed.Fragment != "" {
		return errors.New("a bucket is written as s3://bucket/prefix, and a server as ?endpoint=https://host:port after it")
	}
	*a = Address{name: parsed.Host}
	if prefix := strings.Trim(parsed.Path, "/"); prefix != "" {
		if a.prefix = prefix + "/"; len(prefix) > maxPrefixBytes || path.Clean("/"+prefix) != "/"+prefix {
			return fmt.Errorf("a bucket's prefix has at most %d bytes, and no empty, . or .. segment", maxPrefixBytes)
		}
	}
	query, err := url.ParseQuery(parsed.RawQuery)
	for option := range query {
		if err == nil {
			err = a.set(option, query.Get(option))
		}
	}
	return err
}

func (a *Address) set(option, value string) (err error) {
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
		return fmt.Errorf("a bucket's options are endpoint, region, path-style and profile, not %q", option)
	}
	return nil
}

// String returns the URL.
func (a Address) String() string {
	query := url.Values{}
	for option, value := range map[string]string{"endpoint": a.settings.Endpoint, "region": a.settings.Region, "profile": a.settings.Profile} {
		if value != "" {
			query.Set(option, value)
		}
	}
	if a.settings.PathStyle {
		query.Set("path-style", "true")
	}
	readable := strings.NewReplacer("%3A", ":", "%2F", "/").Replace(query.Encode())
	return (&url.URL{Scheme: "s3", Host: a.name, Path: strings.TrimSuffix("/"+a.prefix, "/"), RawQuery: readable}).String()
}

// place is what tells one backing bucket from another, whatever the way to it.
func (a Address) place() string { return a.settings.Endpoint + " " + a.name + "/" + a.prefix }

// covers reports whether an object may lie under the address. It allows for
// servers that clean keys as paths, and for any endpoint being the same server.
func (a Address) covers(bucket, key string) bool {
	ours, named := strings.ToLower("/"+a.name+"/"+a.prefix), strings.ToLower("/"+bucket+"/"+key)
	return strings.HasPrefix(named, ours) || strings.HasPrefix(path.Clean(named), ours) ||
		strings.HasPrefix(strings.ToLower("/"+bucket+path.Clean("/"+key)), ours)
}
