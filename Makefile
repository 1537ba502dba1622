# Every target sets up what it needs in $(VENV). Only Python 3.11+ and make are required.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# OLDEST=1 installs the lower bounds in pyproject.toml.
PINS := $(if $(OLDEST),--constraint $(VENV)/oldest.txt)

# Two workers, each with threads of its own for BLAS, would compete for the cores.
# They, the notebooks and the examples compile much the same code, and so share a cache.
CACHE := JAX_COMPILATION_CACHE_DIR="$(abspath $(VENV))/compiled" JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.1
PYTEST := OPENBLAS_NUM_THREADS=1 $(CACHE) $(BIN)/python -m pytest -q -n 2
# WITHOUT="results cli" leaves out those folders of tests.
SKIPPED := $(addprefix --ignore=tests/,$(WITHOUT))

.PHONY: demo test test-shared test-slow lint test-docs test-install bench bench-gpu studies reproduce publish

demo: $(VENV)/.package
	$(BIN)/sdemix demo --out sdemix-demo

test: $(VENV)/.dev
	$(PYTEST) --dist loadfile -m 'not slow and not shared' $(SKIPPED)

test-shared: $(VENV)/.dev
	$(PYTEST) --dist loadfile -m shared $(SKIPPED)

test-slow: $(VENV)/.dev
	$(PYTEST) --dist loadfile -m 'slow and not shared' $(SKIPPED)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-docs: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(PYTEST) tests/manual/check_examples.py

test-install: $(VENV)/.dev
	$(CACHE) $(BIN)/python -m pytest -q tests/manual/check_install.py

bench: $(VENV)/.package
	$(BIN)/python -m benchmarks.waiting
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.mixedlm

# It needs JAX's plugin for the GPU in $(VENV). STAND_IN=1 uses a second CPU device instead.
# SIZES="1000 50000" gives the numbers of subjects.
bench-gpu: $(VENV)/.package
	$(BIN)/python -m benchmarks.gpu $(SIZES) $(if $(STAND_IN),stand-in)

studies: $(VENV)/.package
	for study in choice bent timing bands continuum families outcomes membership dosing events adequacy large growth scale calibration theory imperfect short_paths intervals groups questions nonlinear tracks traced example_figure; do $(BIN)/python -m benchmarks.$$study || exit; done

reproduce: $(VENV)/.package
	$(BIN)/python -m benchmarks.reproduce

publish: $(VENV)/.package
	$(BIN)/python -m benchmarks.publish

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	sed -nE 's/.*"([a-z0-9-]+)(\[.*\])?>=([0-9.]+)".*/\1==\3/p' pyproject.toml | grep -v '^hatchling' > $(VENV)/oldest.txt
	$(BIN)/python -m pip install --quiet $(PINS) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.package
	$(BIN)/python -m pip install --quiet $(PINS) --editable '.[dev]'
	touch $@
