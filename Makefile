# make            builds bin/pepd, bin/peplab and the manual
# make demo       shows pepd at work between three hosts; needs only Go and root
# make install    installs pepd under DESTDIR and PREFIX
# make uninstall  removes that, and leaves the config
# make dist       builds the packages of TARGETS in FORMATS, into dist/
# make test       installs what the tests need, then builds, vets, lints and tests
# make test-vm    runs integration tests on Debian's kernel, under qemu; needs root
# make test-mips  runs the unit tests as 32-bit big-endian code, under qemu
# make fuzz       runs every fuzz target for FUZZTIME
# make soak       upgrades from RELEASE, kills the daemon KILLS times, keeps it busy for SOAK_TIME,
#                 and tries ROUTERS routers and DRAWS policies; needs root

GO      ?= go
VERSION ?= $(shell scripts/version)
PREFIX  ?= /usr/local
TARGETS ?= amd64 arm64 armv7 mips mipsle
FORMATS ?= deb ipk apk

# Routers have no C library to count on. Setting these for every command also
# lets the build, the linter and the tests share one build cache.
export CGO_ENABLED := 0
export GOFLAGS     += -trimpath

GO_LDFLAGS := -s -w -X main.version=$(VERSION)
SOURCES    := go.mod go.sum $(shell find . \( -name '*.go' -o -name '*.toml' -o -name '*.html' \) -type f)

# The tools are built apart, which keeps their dependencies out of go.mod.
LINTER_VERSION := v2.15.0
LINTER         ?= bin/tools/$(LINTER_VERSION)/golangci-lint
NFPM_VERSION   := v2.48.0
NFPM           ?= bin/tools/$(NFPM_VERSION)/nfpm

export GO GO_LDFLAGS VERSION PREFIX DESTDIR FORMATS NFPM

FUZZTIME  ?= 10m
KILLS     ?= 200
SOAK_TIME ?= 10m
ROUTERS   ?= 200
DRAWS     ?= 1000000
SEED      ?= 1
RELEASE   ?= dbc373c

# The tests that need Debian's kernel, and those of the rest that lean most on the kernel.
VM_TESTS ?= ^Test(VM.*|BothWaysAtOnce|LossDuplicationAndReordering|RefusedPortIsRefused|ResetIsAReset|PortForward|$\
	NarrowHopBeyondTheGateway|BridgedLAN|TwoUplinksChosenByMark|ForeignConntrackMarksSurvive|FlowFollowsARouteChange|$\
	SIGTERMInMidTransfer|SIGKILLThenRestart|HungDaemonFreesTheNetwork|EveryTableFlushedInMidTransfer|$\
	ConntrackFlushInMidTransfer|RulesetSavedWhilePepdRunsLoadsAgain|KillSwitchHoldsForHeldBytes|$\
	DeviceThatDropsAllOfOursCostsNoConnection|FlowIsSplitWhateverBecomesOfItsConntrackMark|QueuesShareTheFlows|$\
	BusyFlowIsLoggedUntilItIsQuiet|LoggedFlowOutlastsItsDaemon)$$

# The lab is left out. It never runs on a router, and is slow to emulate.
MIPS_PACKAGES ?= $(shell $(GO) list ./... | grep -Ev '/(integration|testbed|bench|workload|experiment|delaymodel|plot|report|release|peplab)$$')

# A host for the tests, in a module of its own. It lacks the library for gocritic's rules, which are for protocol code.
PEER_MODULE := integration/peers/gvisor

.PHONY: build demo install uninstall dist test test-vm test-mips fuzz soak packages vet lint clean

build: bin/share
	$(GO) build -ldflags "$(GO_LDFLAGS)" -o bin/ ./cmd/pepd ./cmd/peplab
	touch bin/pepd bin/peplab

# These are files, so that `sudo make install` and `sudo make demo` after `make` need no Go.
bin/pepd bin/peplab: $(SOURCES)
	$(GO) build -ldflags "$(GO_LDFLAGS)" -o $@ ./cmd/$(@F)
	touch $@

bin/share: $(SOURCES)
	rm -rf $@
	GOOS= GOARCH= $(GO) run -tags manual -ldflags "$(GO_LDFLAGS)" ./cmd/pepd config/reference.toml $@
	mkdir -p $@/doc/pepd
	scripts/list-notices >$@/doc/pepd/notices || { rm -r $@; exit 1; }

demo: bin/pepd bin/peplab
	bin/peplab demo

install: bin/pepd bin/share
	scripts/install-files bin/pepd

uninstall:
	scripts/uninstall-files

dist: bin/share $(if $(filter apk,$(FORMATS)),$(NFPM))
	@set -e; for target in $(TARGETS); do scripts/make-packages $$target; done

# On a fresh machine, Debian's packages arrive while Go compiles. The Go steps take
# turns, or each would compile what they share. The integration tests depend on the
# kernel and on a binary that they build, neither of which Go's test cache sees.
test:
	scripts/install-test-packages & installer=$$!; \
	$(MAKE) --jobs=1 --no-print-directory build vet lint; checked=$$?; \
	wait $$installer && exit $$checked
	$(GO) test -count=1 ./...

test-vm: bin/vm/root.cpio
	scripts/install-test-packages vm
	$(MAKE) dist TARGETS=amd64 FORMATS=deb
	scripts/test-vm -test.v -test.parallel 1 -test.run '$(VM_TESTS)'

bin/vm/root.cpio: scripts/make-vm-image
	scripts/install-test-packages vm
	scripts/make-vm-image $(@D)

test-mips:
	scripts/install-test-packages mips
	GOARCH=mips GOMIPS=softfloat $(GO) test -exec qemu-mips -short -timeout 1h $(MIPS_PACKAGES)

# go test fuzzes one target of one package at a time.
fuzz:
	@set -e; for package in $$($(GO) list ./...); do \
		targets=$$($(GO) test -list '^Fuzz' $$package); \
		for target in $$(echo "$$targets" | grep '^Fuzz'); do \
			echo "$$package $$target"; \
			$(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) $$package; \
		done; \
	done

# The tests have deadlines of their own. With CI=true they fail rather than skip.
soak: bin/release/$(RELEASE)/pepd
	CI=true $(GO) test ./integration -count=1 -tags soak -run '^TestUpgradeFromTheRelease$$' -release "$(CURDIR)/$<"
	CI=true $(GO) test ./integration -count=1 -v -timeout 0 -parallel 1 \
		-run '^(TestKilledAtSeededMoments|TestSoak)$$' -kills $(KILLS) -soak $(SOAK_TIME) -seed $(SEED)
	CI=true $(GO) test ./integration -count=1 -timeout 0 -run '^TestSameAsPlainForwarding$$' -routers $(ROUTERS) -seed $(SEED)
	$(GO) test ./splitter -count=1 -timeout 0 -run '^TestEveryPolicyRecovers$$' -draws $(DRAWS)

bin/release/%/pepd:
	mkdir -p $(@D)/src
	git archive $* | tar -x -C $(@D)/src
	$(GO) build -C $(@D)/src -buildvcs=false -o ../pepd ./cmd/pepd
	rm -rf $(@D)/src

packages:
	scripts/install-test-packages

# mips stands for the routers that are 32-bit and big-endian.
vet:
	$(GO) vet -tags manual,soak,vm ./...
	GOARCH=mips GOMIPS=softfloat $(GO) vet -tags small $(MIPS_PACKAGES)
	$(GO) vet -C $(PEER_MODULE) ./...

lint: $(LINTER)
	$(LINTER) run ./...
	cd $(PEER_MODULE) && "$(abspath $(LINTER))" run --disable gocritic ./...

bin/tools/$(LINTER_VERSION)/golangci-lint:
	GOBIN="$(CURDIR)/$(@D)" $(GO) install -ldflags "-s -w" github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINTER_VERSION)

bin/tools/$(NFPM_VERSION)/nfpm:
	GOBIN="$(CURDIR)/$(@D)" $(GO) install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)

clean:
	rm -rf bin dist
