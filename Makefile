PREFIX ?= /usr/local
MNT ?= /mnt/rl
# sudo drops Go's usual directory from PATH.
export PATH := $(PATH):/usr/local/go/bin
GO ?= $(shell command -v go || echo /usr/local/go/bin/go)
DEB_DIR ?= build
DEB_ARCHES ?= amd64 arm64
VM_ARCHES ?= amd64 arm64
BINARY ?= build/rlfs

LINTER_VERSION = v2.15.0
APIDIFF_VERSION = v0.0.0-20261121134650-e1094eeca1b5
LINTER = build/tools/golangci-lint-$(LINTER_VERSION)
# Go compiles every package anew for each setting of these, so all builds and tests have the same.
export CGO_ENABLED = 0
export GOFLAGS := $(GOFLAGS) -trimpath -buildvcs=false
BUILD = $(GO) build -ldflags='-s -w'
SCRIPTS = .ci/run dist/deb dist/rlfs-generator test/check test/layers test/needs $(wildcard dist/debian/* test/common/* test/*/[0-9][0-9][0-9]) \
	$(filter-out %.service,$(wildcard test/vm/*))
ROOT = $(DESTDIR)$(PREFIX)
COMPLETIONS = bash-completion/completions/rlfs zsh/vendor-completions/_rlfs fish/vendor_completions.d/rlfs.fish

TEST_PACKAGES = procps acl attr binutils btrfs-progs default-jdk-headless e2fsprogs fio fuse3 g++ gcc git gunicorn iproute2 libc6-dev libcap2-bin \
	liblucene8-java man-db python3 python3-venv python3-lmdb python3-plyvel python3-tdb rocksdb-tools qemu-utils sqlite3 strace stress-ng systemd tmux

.PHONY: all crashing vm run test test-cross soak bench lint share install uninstall deb clean
.NOTPARALLEL:

all:
	$(BUILD) -o build/rlfs ./cmd/rlfs

# The same program with crash points, for tests.
crashing:
	$(BUILD) -tags=rlfs_crash -o build/rlfs-crashing ./cmd/rlfs

run: all
	@[ "$$(id -u)" = 0 ] || test/needs fuse3
	@if findmnt -t fuse.rlfs -M '$(MNT)' >/dev/null && stat -f '$(MNT)' >/dev/null 2>&1; then :; else build/rlfs mount '$(MNT)'; fi
	@echo "$(MNT) is mounted. To undo: build/rlfs unmount $(MNT)"

# The tests of limits and of scale are too large for the race detector, and run without it. make lint runs go vet.
test: all crashing
	@test/needs $(TEST_PACKAGES)
	CGO_ENABLED=1 GORACE=atexit_sleep_ms=0 $(GO) test -race -vet=off -count=1 -p=4 ./...
	$(GO) test -vet=off -count=1 ./internal/table ./test/scale
	test/check

test-cross: all
	test/check -g cross

soak: all crashing
	@test/needs $(TEST_PACKAGES) glusterfs-client glusterfs-server
	RLFS_SOAK=1 $(GO) test -count=1 -p=1 -timeout=1h ./...
	$(GO) test -run='^$$' -fuzz=FuzzTable -fuzztime=1m -fuzzminimizetime=1s ./internal/table
	RLFS_SOAK=1 test/check -g soak

# VM_STEPS chooses tests; see test/vm/run.
vm: crashing deb
	@test/needs cpio e2fsprogs mmdebstrap qemu-system-arm qemu-system-x86 systemd
	$(MAKE) $(VM_ARCHES:%=build/vm/%/kernel)
	for arch in $(VM_ARCHES); do test/vm/run $$arch $(VM_STEPS) || exit; done

build/vm/%/kernel: test/vm/image test/vm/guest.service test/vm/init-arm64
	test/vm/image $* $(@D)

bench: all
	@test/needs bindfs git lsof python3 sqlite3 strace
	$(BUILD) -o build/bench ./test/bench
	build/bench -chart build/ranges.svg $(BENCH_FLAGS)

$(LINTER):
	GOBIN='$(CURDIR)/build/tools' $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINTER_VERSION)
	mv build/tools/golangci-lint $@

# Earlier releases are built from this repository's history, for the tests of upgrades.
RELEASE_0.2.0 = bef3db1
RELEASE_0.3.0 = a50b3ee
RELEASE_0.4.0 = c362b80
RELEASE_0.5.0 = 7b5384c
RELEASE_0.6.0 = cb73546
RELEASE_0.6.1 = faa1519
build/releases/%/rlfs:
	rm -rf $(@D) && mkdir -p $(@D)
	git archive --output=$(@D).tar $(RELEASE_$*)
	tar -xf $(@D).tar -C $(@D) && rm $(@D).tar
	cd $(@D) && $(BUILD) -o rlfs.new ./cmd/rlfs
	find $(@D) -mindepth 1 ! -name rlfs.new -delete
	mv $@.new $@

# test/promises has the API of each release, as 'apidiff -w' wrote it.
build/tools/apidiff:
	GOBIN='$(CURDIR)/build/tools' $(GO) install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)

# Debian has no DuckDB.
build/tools/duckdb/bin/python:
	micromamba create --quiet --yes --prefix '$(CURDIR)/build/tools/duckdb' --channel conda-forge python-duckdb

# Debian 12's Node is older than the audit knows.
build/tools/node/bin/node:
	micromamba create --quiet --yes --prefix '$(CURDIR)/build/tools/node' --channel conda-forge nodejs

lint: $(LINTER)
	@test/needs shellcheck
	$(GO) vet ./...
	$(GO) vet -tags=man,rlfs_crash ./...
	GOARCH=arm64 $(GO) vet ./...
	GO=$(GO) test/layers
	$(LINTER) run
	$(LINTER) run --build-tags=man,rlfs_crash
	shellcheck $(SCRIPTS)

# Manual pages and completions, generated from the commands.
share: all
	rm -rf build/share
	mkdir -p build/share/man/man1 $(addprefix build/share/,$(dir $(COMPLETIONS)))
	$(GO) run -tags=man ./cmd/rlfs man build/share/man/man1
	for file in $(COMPLETIONS); do build/rlfs completion $${file%%[-/]*} >build/share/$$file || exit; done

install: share
	install -D -m 755 $(BINARY) '$(ROOT)/bin/rlfs'
	for file in $$(cd build && find share -type f); do install -D -m 644 build/$$file '$(ROOT)'/$$file || exit; done
	sed 's|@BINDIR@|$(PREFIX)/bin|' dist/rlfs@.service.in >build/rlfs@.service
	install -D -m 644 build/rlfs@.service '$(ROOT)/lib/systemd/system/rlfs@.service'
	install -D -m 755 dist/rlfs-generator '$(ROOT)/lib/systemd/system-generators/rlfs-generator'

uninstall:
	rm -f '$(ROOT)/bin/rlfs' '$(ROOT)/lib/systemd/system/rlfs@.service' '$(ROOT)'/share/man/man1/rlfs.1 '$(ROOT)'/share/man/man1/rlfs-*.1
	rm -f '$(ROOT)/lib/systemd/system-generators/rlfs-generator'
	for file in $(COMPLETIONS); do rm -f '$(ROOT)'/share/$$file; done

deb: all
	for arch in $(DEB_ARCHES); do \
		rm -rf build/deb-$$arch && GOARCH=$$arch $(BUILD) -o build/rlfs-$$arch ./cmd/rlfs && \
		$(MAKE) install BINARY=build/rlfs-$$arch DESTDIR=build/deb-$$arch PREFIX=/usr && \
		dist/deb build/deb-$$arch $$arch '$(DEB_DIR)' || exit; \
	done

clean:
	rm -rf build
