PYTHON ?= python3
BIN := .venv/bin
WORKERS ?= auto
PARALLEL := --numprocesses $(WORKERS) --maxprocesses 4 --dist worksteal
PYTEST := $(BIN)/pytest $(PARALLEL)
TESTS ?= -m "not slow and not exhaustive"

# For test-lowest and test-newest. A Python is a version, which uv finds or downloads, or a path.
LOWEST_PYTHON ?= 3.11
NEWEST_PYTHON ?= 3.15
UV ?= $(BIN)/uv

.PHONY: demo test test-all test-lowest test-newest lint docs

demo: .venv/has-jcde
	$(BIN)/jcde solve engineering/welded_beam

test: .venv/has-dev
	$(PYTEST) $(TESTS)

test-all: .venv/has-dev
	JCDE_ALL_SCIPY_TESTS=1 $(PYTEST) --optimised

test-lowest: | $(UV)
	$(call test-in,.venvs/lowest,$(LOWEST_PYTHON),lowest-direct)

test-newest: | $(UV)
	$(call test-in,.venvs/newest,$(NEWEST_PYTHON),highest)

# A fresh environment ($1) of a Python ($2), with a resolution ($3) of what users install. The
# tests' own packages come second, and may change none of those versions.
define test-in
	$(UV) venv --quiet --clear --python $2 $1
	$(UV) pip install --quiet --python $1 --resolution $3 --editable ".[plot,certify,cluster]"
	$(UV) pip freeze --quiet --python $1 --exclude-editable > $1/versions.txt
	$(UV) pip install --quiet --python $1 --constraint $1/versions.txt --editable ".[test]"
	$1/bin/python --version && grep -E "^(jax|numpy|scipy)==" $1/versions.txt
	env -u PYTHONDONTWRITEBYTECODE $1/bin/pytest $(PARALLEL) $(TESTS)
endef

# mypy cannot follow the package-dir mapping, so it reads an installed copy, from outside.
lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	copy=$$(mktemp -d) && trap 'rm -rf "$$copy"' EXIT && \
	$(BIN)/pip install --quiet --no-deps --target "$$copy" . && \
	cd "$$copy" && "$(CURDIR)/$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" -p jcde

docs: .venv/has-dev
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(BIN)/uv: | $(BIN)/pip
	$(BIN)/pip install --quiet uv

.venv/has-jcde: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/has-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
