PYTHON ?= python3
VENV := .venv
# Further requirements, such as jax==0.10.2.
PINS :=
BIN := $(VENV)/bin

.PHONY: demo test test-long lint notebooks docs bench

demo: $(VENV)/installed
	$(BIN)/jaxrel run jacket

test: $(VENV)/installed-test
	$(BIN)/pytest -q -rs -n 2 --dist loadfile -m "not long"

test-long: $(VENV)/installed-test
	$(BIN)/pytest -q -rs -n 2 --dist loadfile -m long

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/installed-dev
	ls -S notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -P 2 -n 1 jupyter execute --timeout 900

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict --quiet
	$(BIN)/python .ci/run_docs.py

bench: $(VENV)/installed-bench
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.headline.table

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable . $(PINS)
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]" $(PINS)
	touch $@
