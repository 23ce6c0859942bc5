PYTHON ?= python3
BIN := .venv/bin
# pip compiles nothing, so modules must be cached when they are first imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install test test-long test-slow lint docs demo paper benchmark benchmark-tiny

install: .venv/installed

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[all]'
	touch $@

test: install
	$(BIN)/python -m pytest -n 3 --dist worksteal

test-long: install
	$(BIN)/python -m pytest -n 3 --dist worksteal -m 'slow and not installs'

test-slow: test-long
	$(BIN)/python -m pytest -m installs

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	$(BIN)/sphinx-build --quiet --fail-on-warning docs site

demo: install
	$(BIN)/cem init example1 demo
	$(BIN)/cem init example1-fine demo
	$(BIN)/cem build demo/example1.toml
	$(BIN)/cem solve demo/example1.toml
	$(BIN)/cem run demo/example1-fine.toml
	$(BIN)/cem compare demo/example1.zarr demo/example1-fine.zarr
	$(BIN)/cem plot demo/example1.zarr --reference demo/example1-fine.zarr -o demo/example1.png
	$(BIN)/cem init example1-shots demo
	$(BIN)/cem solve demo/example1-shots.toml --check 1

paper: install
	$(BIN)/cem init paper paper
	$(BIN)/cem study paper

# The headline cases, or those that CASES names. `make benchmark CASES=--list` lists them all.
benchmark: install
	$(BIN)/python -m pip install --quiet --requirement benchmarks/requirements.txt
	$(BIN)/python -m benchmarks $(CASES)

benchmark-tiny: install
	$(BIN)/python -m benchmarks --tiny
