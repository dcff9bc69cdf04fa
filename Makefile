PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint $(CONSTRAINTS) --editable
BUILD := pyproject.toml setup.py $(wildcard torchdase/_native/src/*) $(CONSTRAINTS)
ON_DEVICE := $(if $(DEVICE),--device=$(DEVICE))

.PHONY: demo test test-minimum lint site notebooks benchmarks

demo: $(VENV)/.base
	$(BIN)/torchdase demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 $(ON_DEVICE)

test-minimum:
	PYTEST_ADDOPTS="-W ignore::DeprecationWarning -W ignore::FutureWarning" \
		$(MAKE) test VENV=.venv-minimum CONSTRAINTS=constraints-minimum.txt

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python scripts/structure.py

site: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python scripts/run_notebooks.py

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python -m pip install --quiet --no-deps simoptlib==1.2.4
	$(BIN)/python -m benchmarks --write $(ON_DEVICE) $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: $(BUILD) | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.dev $(VENV)/.notebooks $(VENV)/.benchmarks: $(VENV)/.%: $(BUILD) | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@
