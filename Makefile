.PHONY: demo test test-prelude test-matrix test-oldest lint format docs soak bench package check-install

WITH_SERVERS := scripts/with-servers
TARGET := $(or $(CARGO_TARGET_DIR),target)
JAVASCRIPT := js-prelude tests/prelude packaging/*.mjs packaging/npm/*.js eslint.config.mjs

demo:
	cargo build --locked
	@$(WITH_SERVERS) scripts/demo $(TARGET)/debug/miri

# `make test ONLY=indexes` runs the tests whose names hold that word.
# Tests wait on servers as much as they compute, so three at a time suit even two cores.
test: export RUST_TEST_THREADS ?= 3
test: node_modules tests/drivers/node_modules tests/apps/node_modules $(if $(ONLY),,test-prelude)
	scripts/install-sshd
	$(WITH_SERVERS) cargo test --locked --no-fail-fast $(ONLY)

# The prelude's unit tests need neither a server nor mongosh.
test-prelude: node_modules
	node --test tests/prelude/*.test.js

# The whole suite on each other supported server, on a new Node.js, and on the oldest mongosh.
# The pinned 4.4 has no mongos.
test-matrix:
	TEST_MONGOD=4.4.2 $(MAKE) test ONLY='-- --skip deploy::shards --skip what_the_shard_key_would_refuse'
	for version in 5.0.3 7.0.34 8.0.23; do TEST_MONGOD=$$version $(MAKE) test || exit; done
	TEST_MONGOD=8.3.7 TEST_NODE=24 $(MAKE) test
	TEST_MONGOSH=2.0.2 $(MAKE) test

# The part of that which CI has time for.
test-oldest:
	TEST_MONGOD=4.4.2 $(MAKE) test ONLY='--test it -- indexes:: rollback_follows the_demo_runs a_copied_lock a_document_twice'

lint: node_modules
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	npx --no-install eslint .
	npx --no-install prettier --log-level warn --check $(JAVASCRIPT)
	npx --no-install tsc --project js-prelude

format: node_modules
	cargo fmt
	npx --no-install prettier --log-level warn --write $(JAVASCRIPT)

docs:
	UPDATE_DOCS=1 cargo test --locked --lib -- command_reference node_typings
	scripts/install-sshd
	UPDATE_DOCS=1 $(WITH_SERVERS) cargo test --locked --test it -- docs::

# `make soak SEED=7 KILLS=500`
soak:
	$(WITH_SERVERS) cargo bench --locked --bench soak --bench background_soak

# `make bench ONLY=commands`, or `scans`, `trials`, `tenants`, `loops`, `growth`, `backfill`, `background`, `undo`, `inspect` or `examples`
bench: node_modules
	$(WITH_SERVERS) cargo bench --locked $(addprefix --bench ,$(or $(ONLY),commands scans trials tenants loops growth backfill background undo inspect examples))

# `make package BINARY=<miri>` packs that binary, and builds none. `GLIBC=any` accepts one that needs a new glibc.
package:
	binary=$(if $(BINARY),"$(BINARY)",$$(scripts/build-release)) && scripts/package "$$binary" "$(or $(DIST),dist)"

check-install: tests/apps/node_modules
	$(WITH_SERVERS) scripts/check-install

node_modules: package-lock.json
	npm ci --loglevel=error --ignore-scripts --no-audit --no-fund
	@touch $@

# Their optional packages, such as the AWS SDK, are larger than all the drivers together.
tests/drivers/node_modules: tests/drivers/package.json
	cd tests/drivers && npm install --loglevel=error --ignore-scripts --no-audit --no-fund --no-package-lock --omit=optional --omit=peer
	@touch $@

tests/apps/node_modules: tests/apps/package.json
	cd tests/apps && npm install --loglevel=error --ignore-scripts --no-audit --no-fund --no-package-lock
	@touch $@
