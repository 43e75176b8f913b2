PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed

.PHONY: demo test lint validate bench notebooks install

demo: $(INSTALLED)
	$(BIN)/jaxepi run models/boarding_school --out results/boarding_school

test: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

validate: $(INSTALLED)
	$(BIN)/pytest -s -m validation

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks

notebooks: $(INSTALLED)
	$(BIN)/pip install --quiet ipykernel ipywidgets nbclient
	$(BIN)/python notebooks/run.py

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
