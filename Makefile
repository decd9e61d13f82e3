# Each target sets up what it needs in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
FOLDERS := generators estimators experiments results
# pip does this for a wheel, but not for an editable install.
BYTECODE := $(BIN)/python -m compileall -q geesim $(FOLDERS)

.PHONY: reproduce setup test test-long lint test-install test-oldest test-slow test-cluster test-r test-browser chromium r-packages bench bench-quick docs

reproduce: .venv/installed
	$(BIN)/geesim reproduce $(STUDIES) --out runs/published

setup: .venv/installed

test: lint
	$(BIN)/pytest -n 2 --dist worksteal -m "not long"

test-long: .venv/installed-dev
	$(BIN)/pytest -n 2 -m long

# mypy reads a tree of links in the shape of the installed package.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typing && mkdir -p build/typing/geesim
	ln -s $(addprefix ../../../,$(filter-out %__pycache__,$(wildcard geesim/*)) $(FOLDERS)) build/typing/geesim/
	cd build && ../$(BIN)/mypy --config-file ../pyproject.toml typing/geesim

# Every published study at its printed size on several seeds, 20 kills of one run, and 10 of its scheduler.
test-slow: .venv/installed-dev
	$(BIN)/pytest tests/slow/check_published.py tests/slow/check_kills.py

# A wheel and a git URL, each installed outside the checkout.
test-install: .venv/installed-dev
	$(BIN)/pytest tests/slow/check_install.py

# The test suite with each dependency at its declared lower bound.
test-oldest: .venv/installed
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-oldest
	$(BIN)/uv pip install --quiet --python .venv-oldest --compile-bytecode --resolution lowest-direct --editable '.[dev]'
	.venv-oldest/bin/pytest -n 2 --dist worksteal

# Needs root: starts a one-node SLURM on localhost and stops it again.
test-cluster: .venv/installed-dev
	command -v slurmctld >/dev/null || (apt-get update && apt-get install -y --no-install-recommends slurm-wlm munge)
	$(BIN)/pytest tests/slow/check_slurm.py

# Installs R and its packages from Debian if any is missing, which needs root.
r-packages:
	Rscript -e 'library(gee); library(geepack); library(lme4); library(mice)' >/dev/null 2>&1 || \
		(apt-get update && apt-get install -y --no-install-recommends r-cran-gee r-cran-geepack r-cran-lme4 r-cran-mice)

test-r: .venv/installed-dev r-packages
	$(BIN)/pytest tests/experiments/test_r_plugins.py

# Installs Debian's Chromium if there is none, which needs root.
chromium:
	command -v chromium >/dev/null || (apt-get update && apt-get install -y --no-install-recommends chromium)

test-browser: .venv/installed-pages chromium
	$(BIN)/pytest tests/slow/check_browser.py

bench: .venv/installed-dev r-packages
	$(BYTECODE)
	$(BIN)/python benchmarks/run.py $(PARTS)

bench-quick: .venv/installed-dev r-packages
	$(BIN)/python benchmarks/run.py quick

# Refreshes the reproduced tables, the pictures, the notebook and the schema.
docs: reproduce .venv/installed-pages chromium
	$(BIN)/python docs/refresh.py runs/published

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	$(BYTECODE)
	touch $@

.venv/installed-dev: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	$(BYTECODE)
	touch .venv/installed $@

.venv/installed-pages: .venv/installed-dev
	$(BIN)/pip install --quiet --editable '.[pages]'
	touch $@
