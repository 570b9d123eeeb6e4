PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-long lint notebooks docs bench

demo: .venv/installed
	$(BIN)/jaxrel run jacket

test: .venv/installed-test
	$(BIN)/pytest -q -rs -n 2 --dist loadfile -m "not long"

test-long: .venv/installed-test
	$(BIN)/pytest -q -rs -n 2 --dist loadfile -m long

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: .venv/installed-dev
	ls -S notebooks/*.ipynb | PATH="$(CURDIR)/$(BIN):$$PATH" xargs -P 2 -n 1 jupyter execute --timeout 900

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict --quiet
	$(BIN)/python .ci/run_docs.py

bench: .venv/installed-bench
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.headline.table

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
