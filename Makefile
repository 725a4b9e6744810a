VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo development)
TOOLS := $(CURDIR)/.tools
export PATH := $(TOOLS)/bin:$(TOOLS)/node_modules/.bin:$(PATH)

.PHONY: build run test test-race test-clients lint fuzz generate bench clean

build:
	CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)' -o bin/rackcache ./cmd/rackcache

run: build
	mkdir -p .data
	bin/rackcache --disk-path .data --disk-capacity 1GiB --memory 256MiB

test:
	go test ./...

# The race detector needs a C compiler.
test-race:
	go test -race -short -timeout 30m ./...

test-clients:
	.ci/install clients
	go test -count=1 -timeout 30m -tags clients -run '^TestClient' -v ./cmd/rackcache

lint:
	.ci/install lint
	go build ./...
	go vet -tags clients ./...
	golangci-lint run

FUZZTIME ?= 10s
fuzz:
	@set -e; git grep -o '^func Fuzz[A-Za-z0-9]*' | while IFS=': ' read -r file _ target; do \
		echo "$$target in $$file"; \
		go test -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) ./$$(dirname $$file); \
	done

# Needs Debian's thrift-compiler. Buck tells an empty map from an unset one, so
# JSON must leave out only what is unset.
BUCKCACHE := frontends/buck/internal/buckcache
generate:
	thrift --gen go:skip_remote -out $(dir $(BUCKCACHE)) $(BUCKCACHE)/buckcache.thrift
	sed -i 's/,omitempty"/,omitzero"/' $(BUCKCACHE)/*.go
	gofmt -w $(BUCKCACHE)

# For example: make bench BENCH='-only GET -rounds 1'
bench: build
	go run ./bench $(BENCH)

clean:
	rm -rf bin dist
