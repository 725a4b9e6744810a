VERSION ?= 0.1.$(shell git rev-list --count HEAD 2>/dev/null || echo 0)
BUILD = CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)'
TOOLS := $(CURDIR)/.tools
export PATH := $(TOOLS)/bin:$(TOOLS)/node_modules/.bin:$(PATH)

.PHONY: build helpers run test test-race test-clients test-package torture soak lint fuzz generate recipes bench stage stage-image image install package package-one clean

build:
	$(BUILD) -o bin/rackcache ./cmd/rackcache

# The server needs Linux. These have only the gocacheprog command.
helpers:
	for system in darwin/arm64 darwin/amd64 windows/amd64 windows/arm64; do \
		export GOOS=$${system%/*} GOARCH=$${system#*/}; \
		$(BUILD) -o dist/$$GOOS-$$GOARCH/rackcache$$(go env GOEXE) ./cmd/rackcache/helper || exit; \
	done

run: build
	mkdir -p .data
	bin/rackcache --disk-path .data --disk-capacity 1GiB --memory 256MiB

test:
	go test ./...

# The race detector needs a C compiler.
test-race:
	go test -race -timeout 30m ./...

test-clients:
	.ci/install clients
	go test -count=1 -timeout 30m -tags clients -run '^TestClient' -v ./cmd/rackcache

test-package: package
	.ci/install package-test
	$(MAKE) stage-image
	rm -rf dist/later
	$(MAKE) package-one ARCH=$(shell go env GOARCH) FORMATS=deb VERSION=999.0.0 OUT=dist/later
	go test -count=1 -timeout 40m -tags packages -v ./packaging

# The long forms of the tests of the promises. SEED=n makes a run's choices again.
torture:
	TORTURE=1 go test -count=1 -p 1 -timeout 40m -run '^TestTorture' -v ./pagecache ./cmd/rackcache

# It needs root, dpkg-deb and 16 GiB of free disk. For a short run: make soak SOAK_TIME=2m SOAK_DEVICE=512MiB
SOAK_TIME ?= 30m
SOAK_DEVICE ?= 8GiB
soak:
	rm -rf dist/soak
	$(MAKE) package-one ARCH=$(shell go env GOARCH) FORMATS=deb OUT=dist/soak
	dpkg-deb -x dist/soak/*.deb dist/soak/root
	TORTURE=1 SOAK_PROGRAM=$(CURDIR)/dist/soak/root/usr/bin/rackcache SOAK_TIME=$(SOAK_TIME) SOAK_DEVICE=$(SOAK_DEVICE) \
		go test -count=1 -timeout 2h -tags soak -run '^TestSoak' -v ./cmd/rackcache

lint:
	.ci/install lint
	go build ./...
	go vet -tags clients,packages,soak ./...
	for system in darwin windows; do GOOS=$$system go vet ./cmd/rackcache/helper || exit; done
	golangci-lint run
	cd cmd/rackcache/testdata/buildkit && go vet . && golangci-lint run

# Left to itself, the fuzzer spends most of a short run shrinking inputs.
FUZZTIME ?= 10s
fuzz:
	@set -e; git grep -o '^func Fuzz[A-Za-z0-9]*' | while IFS=': ' read -r file _ target; do \
		echo "$$target in $$file"; \
		go test -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 20x ./$$(dirname $$file); \
	done

# Needs Debian's thrift-compiler and protobuf-compiler. Buck tells an empty map from an unset one, so
# JSON must leave out only what is unset.
BUCKCACHE := frontends/buck/internal/buckcache
generate:
	thrift --gen go:skip_remote -out $(dir $(BUCKCACHE)) $(BUCKCACHE)/buckcache.thrift
	sed -i 's/,omitempty"/,omitzero"/' $(BUCKCACHE)/*.go
	gofmt -w $(BUCKCACHE)
	go build -o bin/protoc-gen-go google.golang.org/protobuf/cmd/protoc-gen-go
	protoc --plugin=bin/protoc-gen-go --go_out=. --go_opt=paths=source_relative frontends/actions/internal/cachepb/cache.proto

recipes:
	go test ./frontends/admin/internal/recipes -run Docs -update

# For example: make bench BENCH='-only GET -rounds 1'
bench: build
	go run ./bench $(BENCH)

# stage lays out under dist/root all that is installed, but for the settings.
ARCH ?= $(shell go env GOARCH)
USR := dist/root/usr
stage: build
	rm -rf dist/root
	GOOS=linux GOARCH=$(ARCH) $(BUILD) -o $(USR)/bin/rackcache ./cmd/rackcache
	install -Dm644 -t $(USR)/lib/systemd/system systemd/rackcache.service systemd/rackcache.socket
	install -Dm644 systemd/rackcache.sysusers $(USR)/lib/sysusers.d/rackcache.conf
	install -Dm644 -t $(USR)/lib/udev/rules.d systemd/90-rackcache.rules
	install -Dm644 -t $(USR)/share/doc/rackcache docs/*.md packaging/dashboard.json packaging/alerts.yml packaging/haproxy.cfg \
		packaging/bazel-remote-rules.yml frontends/admin/internal/recipes/preload.cjs
	mkdir -p $(USR)/share/man/man1 $(USR)/share/bash-completion/completions
	bin/rackcache generate man | gzip -9n >$(USR)/share/man/man1/rackcache.1.gz
	bin/rackcache generate bash >$(USR)/share/bash-completion/completions/rackcache
	chmod -R u=rwX,go=rX dist/root

# With DESTDIR it only copies. Without, it also does what installing a package does.
install: stage
	cd dist/root && find usr -type f | while read -r file; do \
		install -Dm"$$(stat -c %a $$file)" $$file "$(abspath $(DESTDIR))/$$file" || exit; \
	done
	test -e $(DESTDIR)/etc/rackcache/rackcache.toml || install -Dm644 -t $(DESTDIR)/etc/rackcache packaging/rackcache.toml
	test -n "$(DESTDIR)" || packaging/after-install.sh configure

package:
	rm -f dist/*.deb dist/*.rpm
	$(MAKE) package-one ARCH=amd64
	$(MAKE) package-one ARCH=arm64

# stage-image lays out under dist/image all that packaging/Containerfile copies.
CA_CERTIFICATES ?= /etc/ssl/certs/ca-certificates.crt
stage-image:
	rm -rf dist/image
	GOOS=linux GOARCH=$(ARCH) $(BUILD) -o dist/image/root/usr/bin/rackcache ./cmd/rackcache
	install -Dm644 $(CA_CERTIFICATES) dist/image/root/etc/ssl/certs/ca-certificates.crt
	mkdir -p dist/image/volume/data
	chmod -R u=rwX,go=rX dist/image

# For example: make image BUILDER=docker
BUILDER ?= buildah
image: stage-image
	$(BUILDER) build -f packaging/Containerfile -t rackcache:$(VERSION) -t rackcache:latest dist/image

FORMATS ?= deb rpm
OUT ?= dist
package-one: stage
	.ci/install package
	mkdir -p $(OUT)
	for format in $(FORMATS); do \
		VERSION=$(VERSION) GOARCH=$(ARCH) nfpm package -f packaging/nfpm.yaml -p $$format -t $(OUT)/ || exit; \
	done

clean:
	rm -rf bin dist
