# `make demo` and `make test` do all the set-up that they need.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
BIN := .venv/bin

.PHONY: demo test lint validate benchmark setup

demo: setup  ## Optimize a cantilever, and say where its picture is
	$(BIN)/rbtofe run demos/cantilever.toml --force

test: setup  ## The test suite
	$(BIN)/pytest

lint: setup  ## Style, types and import layers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

validate: setup  ## The published cases and the 3D demos at full size
	$(BIN)/pytest -m '' -s -q tests/test_published.py

benchmark: setup  ## Speed and scale; PEER='mpirun -n 2 /path/topopt ...' adds TopOpt_in_PETSc
	$(BIN)/python -m pip install --quiet --editable '.[benchmarks]'
	$(BIN)/python benchmarks/run.py $(if $(PEER),--peer '$(PEER)')

setup:  ## Make .venv, and install missing system libraries
	@bash scripts/setup.sh
