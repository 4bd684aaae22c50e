# make train ARGS="market=insurance"   one run on a simulated market
# make test                            lint, types, layers and tests
# make test-browser                    TensorBoard and the report in Chromium, which must be on the PATH
# make test-postgresql                 the service on a PostgreSQL server, which the tests start themselves
# make docs                            the manual as a site in site/; any warning fails it
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# The tests run one process a core, so each keeps to one thread.
PYTEST := OMP_NUM_THREADS=1 POLARS_MAX_THREADS=1 $(BIN)/python -m pytest

.PHONY: train test lint docs test-browser test-postgresql

train: .venv/.base
	$(BIN)/python train.py $(ARGS)

test: lint
	$(PYTEST) --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: .venv/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

test-browser: .venv/.dev
	$(PYTEST) tests/browser $(ARGS)

test-postgresql: .venv/.dev
	$(PYTEST) tests/serving -m postgresql $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(None if (3, 11) <= sys.version_info < (3, 14) else \
	  "torchpricing needs Python 3.11 to 3.13; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

# A stamp is written only after its install has succeeded, so a broken-off install is tried again.
.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[all,dev,docs]"
	@touch .venv/.base $@
