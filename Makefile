PYTHON ?= python3
VENV := .venv
# Further requirements, such as jax==0.10.2.
PINS :=
BIN := $(VENV)/bin

.PHONY: demo test test-long lint docs bench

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

docs: $(VENV)/installed-dev
	rm -rf build/manual
	$(BIN)/mkdocs build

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
