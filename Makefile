CARGO ?= cargo
# Where the tests' servers are unpacked. The user "mail" must be able to reach it.
export GREYGATE_TEST_PACKAGES ?= /var/cache/greygate-tests

# The tests start MTAs in namespaces of their own and change users, which takes root.
ifneq ($(shell id -u),0)
SUDO = sudo
AS_ROOT = --config 'target."cfg(unix)".runner = "sudo --preserve-env"'
endif

SCRIPTS = .ci/run etc/demo $(wildcard tests/scripts/*)

.PHONY: build run demo test lint bench test-packages

build:
	$(CARGO) build --release --locked --package greygate

run: build
	target/release/greygate serve

demo: build
	etc/demo target/release/greygate

test: test-packages
	$(CARGO) build --locked --workspace --all-targets
	$(CARGO) test --locked --workspace $(AS_ROOT)

lint: test-packages
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	shellcheck $(SCRIPTS)

# All of them, or those named in BENCH, such as: make bench BENCH="speed pauses"
bench: build test-packages
	$(CARGO) bench --locked --package greygate-tests --bench bench $(AS_ROOT) -- $(BENCH)

test-packages:
	$(SUDO) tests/scripts/install-packages $(GREYGATE_TEST_PACKAGES)
