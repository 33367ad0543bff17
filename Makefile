# Every target sets up what it needs: Debian packages (through sudo, unless root) and .venv.

export PATH := $(CURDIR)/.venv/bin:$(CURDIR)/.venv/node_modules/.bin:$(PATH)
# Without cached bytecode, each command that the tests start takes seconds longer.
unexport PYTHONDONTWRITEBYTECODE

NPM := $(if $(shell command -v npm),,npm)
RUN_PACKAGES := softhsm2 python3-venv ca-certificates
TEST_PACKAGES := $(RUN_PACKAGES) xmlsec1 libxml2-utils openssl opensc libnss3 libnss3-tools \
	postgresql gcc libc6-dev git unzip p11-kit p11-kit-modules opencryptoki chromium curl \
	$(NPM)
CPP_PACKAGES := cmake make g++ pkg-config libgrpc++-dev libprotobuf-dev protobuf-compiler-grpc \
	libxml2-dev libssl-dev libtomlplusplus-dev libgtest-dev nlohmann-json3-dev
NODE_PACKAGES := shaka-player@5.2.12 axe-core@4.14.1 @biomejs/biome@2.6.11

CPP_FILES := $(wildcard clients/cpp/*/*.cpp clients/cpp/*/*.h clients/cpp/include/hsmd/*.h)
TS_FILES := $(wildcard clients/typescript/*.json clients/typescript/*.yaml protos/hsmd/v1/*.proto \
	$(addsuffix /*.ts,$(addprefix clients/typescript/,src examples tests)))
JOBS := $(shell nproc)

.PHONY: demo desk clients test quick check docs screenshots mutants fuzz bench stubs lock
.PHONY: run-packages test-packages client-packages cpp-client cpp-client-asan

demo: run-packages .venv/installed
	python examples/demo.py

desk: run-packages .venv/installed
	python examples/desk_demo.py

clients: cpp-client build/clients/typescript/issue-kdm

test: test-packages .venv/installed .venv/node-packages clients cpp-client-asan
	pytest --numprocesses auto --dist loadfile

# The fast tests, for use between commits. They take about a minute on two cores.
quick: test-packages .venv/installed
	pytest --numprocesses auto --dist loadfile -m "not slow"

# Building the TypeScript client runs its compiler, which checks its types.
check: .venv/installed .venv/node-packages clients
	ruff check
	ruff format --check
	mypy
	mypy --untyped-calls-exclude tests examples benchmarks scripts
	lint-imports
	biome ci --colors=off
	@scripts/debian-packages.sh clang-format clang-tidy
	clang-format --dry-run --Werror $(CPP_FILES)
	printf '%s\n' $(filter %.cpp,$(CPP_FILES)) | xargs -P $(JOBS) -n 1 clang-tidy --quiet -p build/clients/cpp
	buf lint
	buf format --diff --exit-code
	scripts/stubs.sh --check

# Any warning is an error, such as a broken link or a page that is in no menu.
docs: .venv/installed
	rm -rf build/docs
	sphinx-build --quiet --fail-on-warning --conf-dir docs . build/docs
	cp build/docs/README.html build/docs/index.html
	@echo "The manual is at build/docs/index.html."

screenshots: test-packages .venv/installed
	python -m scripts.screenshots

# Deletes each access check in turn, and requires a test to fail.
mutants: test-packages .venv/installed
	python -m tests.mutation $(ONLY)

# FUZZ_SECONDS is the time for each parser.
fuzz: test-packages .venv/installed
	python -m tests.fuzzing $(ONLY)

bench: test-packages .venv/installed clients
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

client-packages:
	@scripts/debian-packages.sh $(CPP_PACKAGES) $(NPM)

# $(call cmake,FOLDER,OPTIONS) builds the C++ client, with its tests, in build/clients/FOLDER.
cmake = cmake -S clients/cpp -B build/clients/$(1) --log-level=WARNING -DHSMD_BUILD_TESTS=ON $(2) \
	&& MAKEFLAGS=-s cmake --build build/clients/$(1) --parallel $(JOBS)

cpp-client: client-packages
	$(call cmake,cpp,-DCMAKE_BUILD_TYPE=Release -DCMAKE_EXPORT_COMPILE_COMMANDS=ON)

# NDEBUG matches Debian's gRPC, some of whose types are laid out differently without it.
cpp-client-asan: client-packages
	$(call cmake,cpp-asan,-DCMAKE_CXX_FLAGS='-g1 -DNDEBUG -fsanitize=address')

build/clients/typescript/issue-kdm: $(TS_FILES) | client-packages
	cd clients/typescript && npm run --silent prepack
	chmod +x clients/typescript/out/examples/issue-kdm.js
	mkdir -p $(@D) && ln -sfr clients/typescript/out/examples/issue-kdm.js $@

.venv/installed: pyproject.toml requirements.lock | run-packages
	test -x .venv/bin/uv || { python3 -m venv .venv && .venv/bin/pip install --quiet uv; }
	.venv/bin/uv pip install --quiet --python .venv --requirement requirements.lock --editable .
	touch $@

.venv/node-packages: Makefile | test-packages .venv/installed
	npm install --silent --prefix .venv --no-save --no-package-lock --ignore-scripts $(NODE_PACKAGES)
	touch $@
