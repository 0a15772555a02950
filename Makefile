PYTHON ?= python3
SIZE ?= quick
VENV ?= .venv
EXTRAS ?= test,lint,notebooks,docs
NEWEST ?= test test-slow
OLDEST_JAX := $(shell sed -n 's/.*"jax>=\(.*\)".*/\1/p' pyproject.toml)
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo paper test test-slow benchmark docs lint notebooks store-notebooks test-install test-oldest test-newest test-short

demo: $(READY)
	$(BIN)/python -m experiments.demo

paper: $(READY)
	$(BIN)/python -m experiments.paper --size $(SIZE)

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m "not slow"

test-slow: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m slow

benchmark: $(READY)
	-$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[benchmark]"
	$(BIN)/python -m experiments.benchmark --size full

docs: $(READY)
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs site

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(READY)
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --timeout=300 colab/*.ipynb

store-notebooks: $(READY)
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m experiments.store_notebooks

# The git URL installs the last commit, not the working tree.
test-install: $(READY)
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir "$$scratch" .; \
	$(PYTHON) -m venv "$$scratch/venv"; cd "$$scratch"; \
	for source in *.whl "git+file://$(CURDIR)"; do \
	  venv/bin/python -m pip install --quiet --disable-pip-version-check "$$source"; \
	  venv/bin/python -I "$(CURDIR)/tests/check_install.py" "$(CURDIR)/README.md"; \
	  venv/bin/python -m pip uninstall --quiet --yes itl_jax; \
	done

test-oldest:
	$(MAKE) test test-slow VENV=.venv-oldest PINS="jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX)"

test-newest:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12) and "Set PYTHON to 3.12 or later.")'
	rm -f .venv-newest/.installed
	$(MAKE) $(NEWEST) VENV=.venv-newest PINS="--upgrade jax jaxlib"

# What leans most on JAX's own behaviour.
test-short: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m "not slow" -k "not (inok_omp or robust_omp)" \
	  $(addprefix tests/contract/test_,$(addsuffix .py,modes placement sharding transforms)) tests/solvers/test_agreement.py

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$(EXTRAS)]" $(PINS)
	touch $@
