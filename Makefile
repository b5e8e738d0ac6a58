# Every target sets up what it needs, in its own virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
COMPILERS := 0.10.2
# Without bytecode, each of the many processes of the tests would compile JAX's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-optimised test-slow lint figures benchmarks validate accelerators notebooks docs clean

demo: $(VENV)/.installed
	@mkdir -p out
	$(BIN)/jaxnet demo --plot out/demo.png

# The quick tests compile without XLA's optimisations, and the main paths with them. All else needs mostly one
# core, so it goes beside them.
test: $(VENV)/.dev
	$(MAKE) -j2 test-quick lint test-optimised

test-quick: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile -m 'not slow and not optimised'

test-optimised: $(VENV)/.dev
	XLA_FLAGS= CHECK_TYPES=1 $(BIN)/pytest -q -m optimised -W error::tests.annotations.WrongType

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# make figures ARGS=--paper draws them at the paper's sizes.
figures: $(VENV)/.installed
	$(BIN)/python -m experiments.figures $(ARGS)

benchmarks: $(VENV)/.installed
	for name in waiting lengths reading filaments solve scaling sweep finite real_motors lattice walkers mixtures pairs evolve fit microscope inference; do $(BIN)/python -m experiments.benchmarks.$$name || exit 1; done

validate: $(VENV)/.dev
	for name in stress nesting lattice finite_gradients finite_segments dilute jams finite_networks crossings real_motors mixtures recovery own_tracks traces microscope pauses slopes inference films claims; do \
		$(BIN)/python -m experiments.validation.$$name || exit 1; done

# Compiles for a TPU and a GPU, and needs neither. libtpu stays in an environment of its own, and off the network
# where the system lets us take that away. ARGS=lattice picks a program.
accelerators: $(VENV)-accelerators/.installed
	$$(unshare -rn true 2>/dev/null && echo unshare -rn) env PYTHONPATH=. $(VENV)-accelerators/bin/python tools/accelerators.py $(ARGS)

notebooks: $(VENV)/.dev
	$(BIN)/jupytext --to ipynb notebooks/*.py

# The site, in out/site. It runs the notebooks, which share compiled code with the tests, and fails on a broken link.
docs: $(VENV)/.docs
	JAXNET_CACHE=$(CURDIR)/.pytest_cache/jaxnet $(BIN)/sphinx-build -W --keep-going -q -c docs -d out/doctrees . out/site

clean:
	rm -rf $(VENV) $(VENV)-accelerators out build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxnet needs Python 3.11 or later: run make with PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e '.[dev]'
	@touch $@ $(VENV)/.installed

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e '.[dev,docs]'
	@touch $@ $(VENV)/.dev $(VENV)/.installed

$(VENV)-accelerators/.installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q -e . 'jax[tpu]==$(COMPILERS)'
	$(@D)/bin/python -m pip install -q --no-deps jax-cuda13-pjrt==$(COMPILERS) jax-cuda13-plugin==$(COMPILERS)
	@touch $@
