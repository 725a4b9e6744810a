module rackcache

go 1.26.0

require (
	github.com/dchest/siphash v1.2.3
	github.com/dustin/go-humanize v1.1.0
	github.com/ncw/directio v1.0.5
	golang.org/x/sys v0.50.0
	pgregory.net/rapid v1.3.0
)
