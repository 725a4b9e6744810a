package main

import "fmt"

// A row is one kind of work, done by several contenders. The first is ours, and
// the targets are ratios to those that follow.
type row struct {
	name       string
	access     access
	inFlight   int
	targets    []float64
	contenders []contender
}

// An access says whether a row's work changes the server.
type access int

const (
	readOnly access = iota
	writing
)

// readSizes are those at which reads are set beside nginx's.
var readSizes = []int{4 * kib, 128 * kib, 16 * mib}

type contender struct {
	product
	prepare preparer
}

func alike(prepare preparer, products ...product) []contender {
	contenders := make([]contender, len(products))
	for i, p := range products {
		contenders[i] = contender{p, prepare}
	}
	return contenders
}

func sized(name string, bytes int) string { return name + " " + size(bytes) }

func inFlight(size int) int {
	if size >= 16*mib {
		return 4
	}
	return 32
}

func (r *run) rows(logins, token string) []row {
	httpPeers := []product{r.rackcache(), bazelRemote, nginxWebDAV}
	grpcPeers := []product{r.rackcache(), bazelRemote, buildbarn}
	transfers := [...]func(dialer, int) preparer{readOnly: downloads, writing: uploads}
	transfer := func(name string, size int, target float64, a access, dial dialer, products []product) row {
		return row{sized(name, size), a, inFlight(size), []float64{target}, alike(transfers[a](dial, size), products...)}
	}
	// These rows set another of our protocols beside our own Bazel over HTTP.
	ownBazel := r.rackcache()
	ownBazel.name = "the same as Bazel's HTTP"
	beside := func(name string, size int, target float64, a access, dial dialer, flags ...string) row {
		return row{sized(name, size), a, inFlight(size), []float64{target},
			[]contender{{r.rackcache(flags...), transfers[a](dial, size)}, {ownBazel, transfers[a](bazelHTTP, size)}}}
	}
	return []row{
		// Reads beside nginx have a table of their own.
		transfer("HTTP GET", 4*kib, 3.4, readOnly, bazelHTTP, httpPeers[:2]),
		transfer("HTTP GET", 128*kib, 2.2, readOnly, bazelHTTP, httpPeers[:2]),
		transfer("HTTP GET", 16*mib, 1.5, readOnly, bazelHTTP, httpPeers[:2]),
		transfer("HTTP PUT", 4*kib, 8, writing, bazelHTTP, httpPeers),
		transfer("HTTP PUT", 128*kib, 2.3, writing, bazelHTTP, httpPeers),
		transfer("HTTP PUT", 16*mib, 1.5, writing, bazelHTTP, httpPeers),
		transfer("HTTP PUT, --sync always,", 4*kib, 2, writing, bazelHTTP, []product{r.rackcache("--sync", "always"), bazelRemote}),
		transfer("ByteStream Read", 4*kib, 1.7, readOnly, overByteStream, grpcPeers),
		transfer("ByteStream Read", 16*mib, 1.7, readOnly, overByteStream, grpcPeers),
		transfer("ByteStream Write", 4*kib, 4, writing, overByteStream, grpcPeers),
		transfer("ByteStream Write", 16*mib, 1.5, writing, overByteStream, grpcPeers),
		{"FindMissingBlobs, 1,000 digests", readOnly, 8, []float64{4}, alike(findMissing, grpcPeers...)},
		{"GetActionResult, 20 outputs", readOnly, 32, []float64{2.5}, alike(getResults, grpcPeers...)},
		{"UpdateActionResult, 20 outputs", writing, 32, []float64{3.5}, alike(updateResults, grpcPeers...)},
		beside("Actions save", 16*mib, 0.85, writing, overActions),
		beside("/kv/ PUT", 4*kib, 1, writing, overHTTP("/kv/", "")),
		beside("With a token, HTTP GET", 4*kib, 0.95, readOnly, overHTTP("/cas/", "Authorization: Bearer "+token+"\r\n"), "--auth-file", logins),
	}
}

// coldRows have no peer, so they are run only beside the build that -earlier names.
func (r *run) coldRows() (rows []row) {
	if r.earlier == "" {
		return nil
	}
	for _, size := range readSizes {
		box := r.rackcache("--memory", fmt.Sprint(coldMemory))
		rows = append(rows, row{sized("Cold GET", size), readOnly, inFlight(size), nil, alike(coldDownloads(bazelHTTP, size), box)})
	}
	return rows
}
