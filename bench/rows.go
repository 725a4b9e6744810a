package main

// A row is one kind of work, done by several contenders. The first is ours, and
// the target is a ratio to the second.
type row struct {
	name       string
	inFlight   int
	target     float64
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

func (r *run) rows(origin *objectServer) []row {
	overFetch := []product{r.fetchingFrom(origin), nginxSlices(origin)}
	overHTTP := []product{r.rackcache(), bazelRemote, nginxWebDAV}
	overGRPC := []product{r.rackcache(), bazelRemote}
	transfer := func(name string, size int, target float64, prepare func(dialer, int) preparer, dial dialer, products []product) row {
		return row{sized(name, size), inFlight(size), target, alike(prepare(dial, size), products...)}
	}
	return []row{
		transfer("HTTP GET", 4*kib, 3.4, downloads, bazelHTTP, overHTTP),
		transfer("HTTP GET", 128*kib, 2.2, downloads, bazelHTTP, overHTTP),
		transfer("HTTP GET", 16*mib, 1.5, downloads, bazelHTTP, overHTTP),
		transfer("HTTP PUT", 4*kib, 8, uploads, bazelHTTP, overHTTP),
		transfer("HTTP PUT", 128*kib, 2.3, uploads, bazelHTTP, overHTTP),
		transfer("HTTP PUT", 16*mib, 1.5, uploads, bazelHTTP, overHTTP),
		transfer("HTTP PUT, --sync always,", 4*kib, 2, uploads, bazelHTTP, []product{r.rackcache("--sync", "always"), bazelRemote}),
		transfer("ByteStream Read", 4*kib, 1.7, downloads, overByteStream, overGRPC),
		transfer("ByteStream Read", 16*mib, 1.7, downloads, overByteStream, overGRPC),
		transfer("ByteStream Write", 4*kib, 4, uploads, overByteStream, overGRPC),
		transfer("ByteStream Write", 16*mib, 1.5, uploads, overByteStream, overGRPC),
		{"FindMissingBlobs, 1,000 digests", 8, 4, alike(findMissing, overGRPC...)},
		{"GetActionResult, 20 outputs", 32, 2.5, alike(getResults, overGRPC...)},
		{"UpdateActionResult, 20 outputs", 32, 3.5, alike(updateResults, overGRPC...)},
		{"/fetch 4 KiB", 32, 1, alike(warmRanges(origin, 4*kib), overFetch...)},
		{"/fetch 16 MiB", 4, 1.5, alike(warmRanges(origin, 16*mib), overFetch...)},
	}
}
