# `make demo` and `make test` do all the set-up that they need.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
BIN := .venv/bin
# The tests start many interpreters, which are slow without cached bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint validate validate-parts validate-modes validate-manufacturing test-full test-debian test-slurm benchmark dist image setup environment

demo: environment  ## Optimize a cantilever, and say where its picture is
	$(BIN)/rbtofe run demos/cantilever.toml --force

test: environment  ## The quick tests, on one rank
	$(BIN)/pytest -n 2 --dist worksteal -m 'not slow and not full'

test-slow: environment  ## The slower tests. The runs on 2 and 3 ranks need the cores to themselves
	$(BIN)/pytest -n 2 --dist worksteal -m 'slow and not ranks and not full' --ignore tests/test_ranks.py
	$(BIN)/pytest tests/test_ranks.py

lint: environment  ## Style, types and import layers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

validate: environment  ## Run the published cases, and rewrite the table in docs/validation.md
	$(BIN)/python benchmarks/validate.py

validate-parts: environment  ## Check the CAD demos' parts with CalculiX, and run 30 random CAD parts
	command -v ccx >/dev/null || bash scripts/system-packages.sh calculix-ccx
	$(BIN)/python benchmarks/parts.py
	$(BIN)/python benchmarks/random_parts.py

validate-modes: environment  ## Check frequencies and buckling factors, and the demos that limit them
	command -v ccx >/dev/null || bash scripts/system-packages.sh calculix-ccx
	$(BIN)/python benchmarks/modes.py

validate-manufacturing: environment  ## Check the manufacturing rules, and probabilities under a surface error
	$(BIN)/python benchmarks/manufacturing.py
	$(BIN)/python benchmarks/surface_error.py

test-full: environment  ## The tests that are too long for CI, and 200 random problems
	$(BIN)/pytest -m full -s -q
	$(BIN)/python benchmarks/random_problems.py

test-debian:  ## The tutorial, the scripts and distributed tests on Debian's DOLFINx and Open MPI
	bash scripts/test-debian.sh

test-slurm: environment  ## The manual's job script on a one-node Slurm, stopped by its time limit and resumed
	bash scripts/test-slurm.sh

benchmark: setup  ## Speed and scale; PEER='mpirun -n 2 /path/topopt ...' adds TopOpt_in_PETSc
	$(BIN)/python -m pip install --quiet --editable '.[benchmarks]'
	$(BIN)/python benchmarks/run.py $(if $(PEER),--peer '$(PEER)') $(if $(PEER_FLAGS),--peer-flags='$(PEER_FLAGS)')

dist: environment  ## Build the sdist, and from it the wheel, in dist/
	$(BIN)/python -m build

image:  ## Build and try the Docker image without a Docker engine
	bash scripts/image-without-docker.sh

setup: environment  ## The environment, with its kernels compiled ahead of the first run
	$(BIN)/python -m compileall -q rbtofe
	$(BIN)/mpirun -n 2 $(BIN)/rbtofe compile

environment:  ## Make .venv, and install missing system libraries
	@bash scripts/setup.sh
