PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
# The last release.
RELEASE ?= 43c9e6c
BASE ?= $(RELEASE)
PYTHONS ?= python3.11 python3.12 python3.13
KERNELS := $(wildcard src/mtot/_kernels/*.pyx src/mtot/_kernels/*.pxd)
export PATH := $(BIN):$(PATH)

.PHONY: demo test tools lint format docs pictures check-wheel wheel pin-release test-wheels test-asan test-huge
.PHONY: test-clang test-gcc8 test-mkl test-python test-aarch64
.PHONY: bench bench-baseline bench-check bench-compare bench-gate bench-site compare
.PHONY: accuracy control decisions emulators nonlinear reproduce robustness runs streaming trust clean

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade pip

# The editable install compiles the kernels.
$(VENV)/built: pyproject.toml setup.py $(KERNELS) $(wildcard src/mtot/_kernels/*.h) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# An extra's packages, installed without building mtot again.
$(VENV)/extra-%: pyproject.toml | $(BIN)/python
	$(BIN)/python tools/requirements.py $* > $@.txt
	$(BIN)/pip install --quiet --requirement $@.txt
	touch $@
.PRECIOUS: $(VENV)/extra-%

demo: $(VENV)/built $(VENV)/extra-plot
	$(BIN)/python examples/wafer.py build/wafer.png
	$(BIN)/python examples/lithography.py build/lithography.png

test: $(VENV)/built $(VENV)/extra-test
	$(BIN)/pytest --numprocesses 2

# Installed one after another, so that the checks that use them can then run side by side.
tools: $(VENV)/extra-plot $(VENV)/extra-lint $(VENV)/extra-docs $(VENV)/extra-release $(VENV)/asv-machine

lint: $(VENV)/built $(VENV)/extra-plot $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(KERNELS)
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

format: $(VENV)/extra-lint
	$(BIN)/ruff check --fix-only --quiet .
	$(BIN)/ruff format .

# The manual as a site, in build/docs. It runs the examples; any error or broken link fails it.
docs: $(VENV)/built $(VENV)/extra-docs
	rm -rf docs/gallery
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --nitpicky docs build/docs

# The pictures and the output on the manual's pages, from the code that it shows.
pictures: $(VENV)/built $(VENV)/extra-test
	cd docs && $(BIN)/python ../tools/run_page.py ../README.md guide.md data.md monitoring.md control.md decisions.md
	rm docs/model.npz docs/model.onnx

# An sdist, and a manylinux wheel built from it, in dist/.
wheel: $(VENV)/extra-release
	rm -rf build/dist dist && mkdir -p build
	$(BIN)/python -m build --outdir build/dist . > build/wheel.log 2>&1 || (cat build/wheel.log; false)
	$(BIN)/auditwheel repair --wheel-dir dist build/dist/*.whl
	cp build/dist/*.tar.gz dist/

check-wheel: wheel
	$(BIN)/python tools/check_install.py smoke

test-wheels: wheel
	$(BIN)/python tools/check_install.py matrix $(PYTHONS)

# The kernels with bounds checks and AddressSanitizer, built apart from the usual ones.
test-asan: $(VENV)/built $(VENV)/extra-test
	rm -rf build/asan && mkdir -p build/asan
	cp -r src pyproject.toml setup.py README.md LICENSE build/asan/
	MTOT_SANITIZE=1 $(BIN)/pip install --quiet --no-deps --target build/asan/site build/asan/
	PYTHONPATH=build/asan/site ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		$(BIN)/python -c "import sys, mtot, pytest; assert 'asan' in mtot.__file__; \
		sys.exit(pytest.main(sys.argv[1:]))" --capture=sys \
		tests/kernels tests/align tests/test_tensor.py tests/estimators/test_mtot.py tests/data/test_input.py

# The kernels' tests under another compiler, BLAS, Python or processor; see tools/check_platform.py.
test-clang test-gcc8 test-mkl test-python test-aarch64: $(BIN)/python
	$(BIN)/python tools/check_platform.py $(@:test-%=%)

# A tensor of more than 2^31 elements; needs 18 GB of memory.
test-huge: $(VENV)/built $(VENV)/extra-test
	$(BIN)/pytest -m huge

$(VENV)/asv-machine: $(VENV)/extra-asv
	$(BIN)/asv machine --yes
	touch $@

bench: $(VENV)/asv-machine
	$(BIN)/asv run --show-stderr $(ASV_ARGS) 'HEAD^!'

# Fails if HEAD is slower, larger or less accurate than BASE; see tools/bench.py.
bench-compare: $(VENV)/asv-machine
	$(BIN)/python tools/bench.py compare $(BASE) $(ARGS)

# Checks test errors and traced memory against asv_benches/baseline.json, or renews that.
bench-gate bench-baseline: $(VENV)/built $(VENV)/extra-test $(VENV)/asv-machine
	$(BIN)/python tools/bench.py $(@:bench-%=%)

bench-site: $(VENV)/asv-machine
	$(BIN)/asv publish

# Every asv benchmark once, at small size.
bench-check: $(VENV)/built $(VENV)/extra-test $(VENV)/asv-machine
	MTOT_BENCH_SMALL=1 $(BIN)/python tools/bench.py check

# pyttb pins an older SciPy than it needs.
$(VENV)/pyttb: $(VENV)/extra-bench
	$(BIN)/pip install --quiet --no-deps pyttb
	touch $@

compare: $(VENV)/built $(VENV)/pyttb
	$(BIN)/python -m benchmarks.compare $(ARGS)

# An earlier commit, built beside this checkout.
build/release-%/site: | $(BIN)/python
	rm -rf $(@D) && mkdir -p $(@D)/source
	git archive $* | tar -x -C $(@D)/source
	$(BIN)/pip install --quiet --no-deps --target $@ $(@D)/source

# Adds the release's stored models and public names to tests/fixtures.
pin-release: $(VENV)/extra-test build/release-$(RELEASE)/site
	PYTHONPATH=build/release-$(RELEASE)/site $(BIN)/python -m tests.stored_models
	PYTHONPATH=build/release-$(RELEASE)/site $(BIN)/python -m tests.public_api

accuracy control decisions emulators nonlinear reproduce robustness runs streaming trust: $(VENV)/built $(VENV)/extra-bench
	$(BIN)/python -m benchmarks.$@ $(ARGS)

# It keeps the history of the benchmarks, in .asv/results.
clean:
	rm -rf $(VENV) .asv/env .asv/html build dist src/*.egg-info src/mtot/_kernels/*.so
