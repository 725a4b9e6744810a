package main

// A row is one kind of work, done by several contenders. The first is ours, and
// the targets are ratios to those that follow.
type row struct {
	name       string
	inFlight   int
	targets    []float64
	contenders []contender
}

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

func (r *run) rows(origin *objectServer, logins, token string) []row {
	fetchPeers := []product{r.fetchingFrom(origin), nginxSlices(origin)}
	httpPeers := []product{r.rackcache(), bazelRemote, nginxWebDAV}
	grpcPeers := []product{r.rackcache(), bazelRemote, buildbarn}
	transfer := func(name string, size int, target float64, prepare func(dialer, int) preparer, dial dialer, products []product) row {
		return row{sized(name, size), inFlight(size), []float64{target}, alike(prepare(dial, size), products...)}
	}
	// These rows set another of our protocols beside our own Bazel over HTTP.
	ownBazel := r.rackcache()
	ownBazel.name = "the same as Bazel's HTTP"
	beside := func(name string, size int, target float64, prepare func(dialer, int) preparer, dial dialer, flags ...string) row {
		return row{sized(name, size), inFlight(size), []float64{target}, []contender{{r.rackcache(flags...), prepare(dial, size)}, {ownBazel, prepare(bazelHTTP, size)}}}
	}
	return []row{
		{"HTTP GET 4 KiB", 32, []float64{3.4, 1}, alike(downloads(bazelHTTP, 4*kib), httpPeers...)},
		transfer("HTTP GET", 128*kib, 2.2, downloads, bazelHTTP, httpPeers),
		transfer("HTTP GET", 16*mib, 1.5, downloads, bazelHTTP, httpPeers),
		transfer("HTTP PUT", 4*kib, 8, uploads, bazelHTTP, httpPeers),
		transfer("HTTP PUT", 128*kib, 2.3, uploads, bazelHTTP, httpPeers),
		transfer("HTTP PUT", 16*mib, 1.5, uploads, bazelHTTP, httpPeers),
		transfer("HTTP PUT, --sync always,", 4*kib, 2, uploads, bazelHTTP, []product{r.rackcache("--sync", "always"), bazelRemote}),
		transfer("ByteStream Read", 4*kib, 1.7, downloads, overByteStream, grpcPeers),
		transfer("ByteStream Read", 16*mib, 1.7, downloads, overByteStream, grpcPeers),
		transfer("ByteStream Write", 4*kib, 4, uploads, overByteStream, grpcPeers),
		transfer("ByteStream Write", 16*mib, 1.5, uploads, overByteStream, grpcPeers),
		{"FindMissingBlobs, 1,000 digests", 8, []float64{4}, alike(findMissing, grpcPeers...)},
		{"GetActionResult, 20 outputs", 32, []float64{2.5}, alike(getResults, grpcPeers...)},
		{"UpdateActionResult, 20 outputs", 32, []float64{3.5}, alike(updateResults, grpcPeers...)},
		{"/fetch 4 KiB", 32, []float64{1}, alike(warmRanges(origin, 4*kib), fetchPeers...)},
		{"/fetch 16 MiB", 4, []float64{1.5}, alike(warmRanges(origin, 16*mib), fetchPeers...)},
		beside("Buck Thrift fetch", 128*kib, 1/1.2, downloads, overBuck(true)),
		beside("Buck binary fetch", 128*kib, 1/1.2, downloads, overBuck(false)),
		beside("Buck Thrift fetch", 16*mib, 1/1.2, downloads, overBuck(true)),
		beside("Actions restore", 16*mib, 0.85, downloads, overActions),
		beside("Actions save", 16*mib, 0.85, uploads, overActions),
		beside("/kv/ GET", 4*kib, 1, downloads, overHTTP("/kv/", "")),
		beside("/kv/ PUT", 4*kib, 1, uploads, overHTTP("/kv/", "")),
		beside("With a token, HTTP GET", 4*kib, 0.95, downloads, overHTTP("/cas/", "Authorization: Bearer "+token+"\r\n"), "--auth-file", logins),
	}
}
