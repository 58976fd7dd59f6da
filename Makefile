# `make demo` and `make test` set up whatever is missing. PYTHON=... picks the interpreter.
PYTHON ?= python3
BIN := .venv/bin
export PYTHON

.PHONY: demo test test-slow setup lint docs bench test-newest test-install clean

demo: setup
	$(BIN)/rpo run runs/demo.toml

test: setup
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow"

test-slow: setup
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

setup: .venv/ready

.venv/ready: pyproject.toml scripts/setup.sh scripts/system.sh
	bash scripts/setup.sh
	touch $@

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual as a site in build/docs. Any warning fails it, and a broken link is one.
docs: .venv/docs-ready
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "Open build/docs/index.html"

.venv/docs-ready: .venv/ready
	bash -c 'source scripts/system.sh && install_extra docs'
	touch $@

# Under an hour on a quiet machine. ONLY="products refining" picks some of it.
bench: setup
	$(BIN)/python -m benchmarks $(ONLY)

# Builds the newest PETSc from PyPI, which takes up to half an hour.
test-newest:
	bash scripts/newest.sh

test-install: setup
	bash scripts/installs.sh

clean:
	rm -rf .venv .venv-* build *.egg-info
