PYTHON ?= python3
SIZE ?= quick
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo paper test benchmark lint

demo: $(READY)
	$(BIN)/python -m experiments.demo

paper: $(READY)
	$(BIN)/python -m experiments.paper --size $(SIZE)

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadgroup

benchmark: $(READY)
	-$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[benchmark]"
	$(BIN)/python -m experiments.benchmark --size full

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[test,lint]"
	touch $@
