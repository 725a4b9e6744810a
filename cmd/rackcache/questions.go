package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"rackcache/frontends/admin"
	"rackcache/frontends/server"
)

// reportPatience allows for buckets that are slow, and for a first look at a large index.
const reportPatience = 2 * time.Minute

type buildsCommand struct {
	ID     string `arg:"" optional:"" help:"A build's id, or the start of it. Default: list the recent builds."`
	Target string `env:"-" placeholder:"TEXT" help:"Show the builds that have hit or missed a target whose name holds this, and the paths of those hits."`
	Limit  *uint  `env:"-" placeholder:"N" help:"Show at most so many builds. Default: 30, or all with --json."`
	boxFlags
}

func (c *buildsCommand) Run() error {
	const listedBuilds, listedResults = 30, 20
	query, text := url.Values{"id": {c.ID}, "target": {c.Target}}, admin.PrintBuilds
	if c.Limit != nil {
		query.Set("limit", strconv.FormatUint(uint64(*c.Limit), 10))
	} else if !c.JSON {
		query.Set("limit", strconv.Itoa(listedBuilds))
	}
	if c.Target != "" {
		text = func(w io.Writer, reply []byte) error { return admin.PrintBuildDetails(w, reply, math.MaxInt32) }
	} else if c.ID != "" {
		text = func(w io.Writer, reply []byte) error { return admin.PrintBuildDetails(w, reply, listedResults) }
	}
	return c.show(question{http.MethodGet, withQuery("/status/builds", query), reportPatience}, text)
}

// An entryPath is typed as the path that reads an entry, or as its whole URL.
type entryPath struct{ host, path string }

// actionsShorthand stands for the lookup of an Actions entry by the key that follows it.
const actionsShorthand = "actions:"

func (p *entryPath) UnmarshalText(text []byte) error {
	path := string(text)
	if key, isKey := strings.CutPrefix(path, actionsShorthand); isKey {
		path = "/_apis/artifactcache/cache?keys=" + url.QueryEscape(key)
	} else if scheme, rest, _ := strings.Cut(path, "://"); scheme == "http" || scheme == "https" {
		p.host, path, _ = strings.Cut(rest, "/")
	}
	if !strings.Contains(strings.Trim(path, "/"), "/") {
		return fmt.Errorf("%q is not the path that reads an entry, such as /ac/HASH or /kv/KEY, nor %sKEY", text, actionsShorthand)
	}
	// A request cannot hold these as they are, so a client has escaped them too.
	p.path = "/" + strings.NewReplacer(" ", "%20", "#", "%23").Replace(strings.TrimPrefix(path, "/"))
	return nil
}

// checkBox keeps a URL of one box from being used on another, and a token from being sent to a host in a pasted URL.
func (p *entryPath) checkBox(box webAddress) error {
	if host := p.host[strings.LastIndexByte(p.host, '@')+1:]; host != "" && !strings.EqualFold(host, box.Parsed.Host) {
		return fmt.Errorf("the entry's URL is of %s, but the box to ask is %v; name that box with --url, or give only the path", host, box)
	}
	return nil
}

type namespaceFlag struct {
	Namespace string `env:"-" placeholder:"NAME" help:"Look inside this namespace. It takes an admin who is confined to none."`
}

type entryCommand struct {
	Path entryPath `arg:"" help:"The path that reads the entry, such as /ac/HASH, or actions:KEY."`
	namespaceFlag
	boxFlags
}

func (c *entryCommand) Run() error {
	if err := c.Path.checkBox(c.URL); err != nil {
		return err
	}
	query := url.Values{"path": {c.Path.path}, "namespace": {c.Namespace}}
	return c.show(question{http.MethodGet, withQuery("/status/entry", query), reportPatience}, admin.PrintEntry)
}

type usageCommand struct{ boxFlags }

func (c *usageCommand) Run() error {
	return c.show(question{http.MethodGet, "/status/usage", reportPatience}, admin.PrintUsage)
}

// A pastTime is typed as a time, in the local zone unless it names one, or as how long ago that is.
type pastTime struct{ time.Time }

func (t *pastTime) UnmarshalText(text []byte) (err error) {
	var ago period
	if ago.UnmarshalText(text) == nil {
		t.Time = time.Now().Add(-time.Duration(ago))
		return nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", time.DateTime, "2006-01-02T15:04", "2006-01-02 15:04", time.DateOnly} {
		if t.Time, err = time.ParseInLocation(layout, string(text), time.Local); err == nil {
			return nil
		}
	}
	return fmt.Errorf("%q is neither a time such as 2030-01-31, \"2030-01-31 14:00\" or 2030-01-31T14:00:00Z, nor a time ago such as 90m or 2d", text)
}

type purgeCommand struct {
	Path   entryPath `arg:"" optional:"" help:"The path that reads one entry, such as /ac/HASH, or actions:KEY."`
	Writer string    `env:"-" placeholder:"LOGIN" help:"Remove all that this writer has stored, other than blobs that their hashes vouch for."`
	Since  pastTime  `env:"-" placeholder:"TIME" help:"Only what it has stored since then: a time, or a time ago such as 2d."`
	Yes    bool      `env:"-" help:"Remove the writer's entries. Without this, they are only counted."`
	namespaceFlag
	boxFlags
}

func (c *purgeCommand) Run() error {
	switch {
	case (c.Path.path == "") == (c.Writer == ""):
		return errors.New("give either the path of one entry, such as /ac/HASH, or --writer and a login")
	case c.Path.path != "" && !c.Since.IsZero():
		return errors.New("--since goes with --writer")
	case c.Path.path != "":
		return c.purgeEntry()
	}
	method, query := http.MethodGet, url.Values{"writer": {c.Writer}, "namespace": {c.Namespace}}
	if c.Yes {
		method = http.MethodDelete
	}
	if !c.Since.IsZero() {
		query.Set("since", c.Since.Format(time.RFC3339Nano))
	}
	return c.show(question{method: method, route: withQuery("/purge", query)}, admin.PrintPurge)
}

func (c *purgeCommand) purgeEntry() error {
	if err := c.Path.checkBox(c.URL); err != nil {
		return err
	}
	_, header, err := c.ask(question{http.MethodDelete, withQuery("/purge"+c.Path.path, url.Values{"namespace": {c.Namespace}}), reportPatience})
	switch confirmed := header.Get(server.UnconfirmedHeader) == ""; {
	case err != nil:
	case c.JSON:
		err = json.NewEncoder(os.Stdout).Encode(struct {
			Path    string `json:"path"`
			Removed bool   `json:"removed"`
		}{c.Path.path, confirmed})
	case confirmed:
		_, err = fmt.Println("Removed", c.Path.path)
	default:
		_, err = fmt.Printf("%s was not found, but an origin or another box that could not be asked may have it. It is removed from buckets and their boxes as soon as they can be reached, and is no longer read from any upstream.\n", c.Path.path)
	}
	return err
}
