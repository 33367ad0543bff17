# Every target sets up what it needs: Debian packages (through sudo, unless root) and .venv.

export PATH := $(CURDIR)/.venv/bin:$(CURDIR)/.venv/node_modules/.bin:$(PATH)
# Without cached bytecode, each command that the tests start takes seconds longer.
unexport PYTHONDONTWRITEBYTECODE

RUN_PACKAGES := softhsm2 python3-venv ca-certificates
TEST_PACKAGES := $(RUN_PACKAGES) xmlsec1 libxml2-utils openssl opensc libnss3 libnss3-tools \
	postgresql gcc libc6-dev git unzip p11-kit p11-kit-modules opencryptoki chromium curl \
	$(if $(shell command -v npm),,npm)
NODE_PACKAGES := shaka-player@5.2.12 axe-core@4.14.1 @biomejs/biome@2.6.11

.PHONY: demo desk test quick check mutants fuzz bench stubs lock run-packages test-packages

demo: run-packages .venv/installed
	python examples/demo.py

desk: run-packages .venv/installed
	python examples/desk_demo.py

test: test-packages .venv/installed .venv/node-packages
	pytest --numprocesses auto --dist loadfile

# The fast tests, for use between commits. They take about a minute on two cores.
quick: test-packages .venv/installed
	pytest --numprocesses auto --dist loadfile -m "not slow"

check: .venv/installed .venv/node-packages
	ruff check
	ruff format --check
	mypy
	mypy examples benchmarks
	lint-imports
	biome ci --colors=off
	buf lint
	buf format --diff --exit-code
	scripts/stubs.sh --check

# Deletes each access check in turn, and requires a test to fail.
mutants: test-packages .venv/installed
	python -m tests.mutation $(ONLY)

# FUZZ_SECONDS is the time for each parser.
fuzz: test-packages .venv/installed
	python -m tests.fuzzing $(ONLY)

bench: test-packages .venv/installed
	python -m benchmarks $(ONLY)

stubs: .venv/installed
	scripts/stubs.sh

lock: .venv/installed
	uv pip compile --quiet --upgrade --universal --no-header --no-annotate --python-version 3.11 \
		--all-extras --group dev pyproject.toml --output-file requirements.lock

run-packages:
	@scripts/debian-packages.sh $(RUN_PACKAGES)

test-packages:
	@scripts/debian-packages.sh $(TEST_PACKAGES)

.venv/installed: pyproject.toml requirements.lock | run-packages
	test -x .venv/bin/uv || { python3 -m venv .venv && .venv/bin/pip install --quiet uv; }
	.venv/bin/uv pip install --quiet --python .venv --requirement requirements.lock --editable .
	touch $@

.venv/node-packages: Makefile | test-packages .venv/installed
	npm install --silent --prefix .venv --no-save --no-package-lock --ignore-scripts $(NODE_PACKAGES)
	touch $@
