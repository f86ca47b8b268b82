PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP_INSTALL := $(BIN)/python -m pip install --no-compile --constraint constraints.txt

# Python compiles the libraries' modules as they are used, which is sooner done than all of them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-kernels fuzz lint docs install

run: $(VENV)/.runnable  ## Start the service and send the sample clip through it. Ctrl-C stops it.
	$(BIN)/vopkit serve --demo $(ARGS)

# Numba does not check array bounds unless told to, and then needs a cache of its own.
test test-kernels fuzz: export NUMBA_BOUNDSCHECK = 1
test test-kernels fuzz: export NUMBA_CACHE_DIR = $(CURDIR)/$(VENV)/bounds-cache
test: install  ## Three at once suit two cores, since the service's tests often wait.
	$(BIN)/pytest --numprocesses 3 --dist loadfile $(ARGS)

test-kernels: install  ## Compile once what the tests' processes would otherwise each compile at the same time.
	$(BIN)/python -m vopkit.pipeline.warm_up

fuzz: install  ## A quarter of an hour for each target in tests/fuzz.
	@$(PIP_INSTALL) --quiet atheris
	$(BIN)/python -m tests.fuzz $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: install  ## Build the manual into build/site. A broken link or anchor fails.
	$(BIN)/mkdocs build

install: $(VENV)/.installed  ## With the development tools, which `make run` leaves out.

$(VENV)/.runnable: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("vopkit needs Python 3.11 or later: try make PYTHON=python3.11")'
	@echo "Installing vopkit and its libraries into $(VENV). This takes a minute or two, once."
	@$(PYTHON) -m venv $(VENV)
	@$(PIP_INSTALL) --editable .
	@touch $@

$(VENV)/.installed: $(VENV)/.runnable
	@echo "Installing the development tools."
	@$(PIP_INSTALL) --editable '.[dev]'
	@$(PIP_INSTALL) --no-deps datumaro==1.13.12  # it pins an older OpenCV and Pillow, but works with ours
	@touch $@
