# Each target makes the virtual environment it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
MINIMUM := build/minimum
PYTEST_FLAGS ?= -n auto --maxprocesses 8 --dist worksteal -q
PYTEST := $(BIN)/pytest $(PYTEST_FLAGS)

.PHONY: demo test test-slow test-ci test-all test-minimum lint bench docs site serve notebooks

demo: $(VENV)/.has-run
	$(BIN)/vajax demo tour

test: $(VENV)/.has-dev
	$(PYTEST) -m "not slow and not large"

test-slow: $(VENV)/.has-dev
	$(PYTEST) -m "slow and not large"

# Both tiers in one run, in which they share their fixtures and whatever has been traced.
test-ci: $(VENV)/.has-dev
	$(PYTEST) -m "not large" --durations 25

test-all: $(VENV)/.has-dev
	$(PYTEST)

# The quick tier, or its part in TESTS, on the oldest versions that pyproject.toml admits.
# Those have wheels for Python 3.11, so PYTHON should be that.
test-minimum: $(MINIMUM)/.has-minimum
	$(MINIMUM)/bin/pytest $(PYTEST_FLAGS) -m "not slow and not large" $(TESTS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(JOBS)

docs: $(VENV)/.has-dev
	$(BIN)/python docs/write_api.py
	$(BIN)/python docs/write_outputs.py
	$(BIN)/python docs/draw_picture.py
	$(BIN)/python -m benchmarks.validation

site: $(VENV)/.has-site
	$(BIN)/mkdocs build

serve: $(VENV)/.has-site
	$(BIN)/mkdocs serve --open

notebooks: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/run.py $(NOTEBOOKS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(MINIMUM)/.has-minimum: pyproject.toml tests/release/minimum_versions.py
	$(PYTHON) -m venv --clear $(MINIMUM)
	$(MINIMUM)/bin/python tests/release/minimum_versions.py > $(MINIMUM)/constraints.txt
	$(MINIMUM)/bin/python -m pip install --quiet --no-compile \
		--constraint $(MINIMUM)/constraints.txt --editable ".[dev]"
	touch $@

$(VENV)/.has-run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable ".[$*]"
	touch $@
