PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

# Python compiles the libraries' modules as they are used, which is sooner done than all of them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint docs install

run: install  ## Start the service and send the sample clip through it. Ctrl-C stops it.
	$(BIN)/vopkit serve --demo $(ARGS)

# Numba does not check array bounds unless told to, and then needs a cache of its own.
test: export NUMBA_BOUNDSCHECK = 1
test: export NUMBA_CACHE_DIR = $(CURDIR)/$(VENV)/bounds-cache
test: install  ## Three at once suit two cores, since the service's tests often wait.
	$(BIN)/pytest --numprocesses 3 --dist loadfile $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: install  ## Build the manual into build/site. A broken link or anchor fails.
	$(BIN)/mkdocs build

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("vopkit needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@
