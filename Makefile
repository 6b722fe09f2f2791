# Every target makes the virtual environment that it needs. Only Python 3.11 or later is required.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-all lint docs bench bench-shapes bench-optimisers bench-goals bench-calibration notebooks picture oldest install-check

demo: $(VENV)/.core
	$(BIN)/ingrape paper --out out/paper --force

test: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m "not slow" $(ARGS)

test-all: $(VENV)/.test $(VENV)/.torch
	$(BIN)/python $(PYTEST) $(ARGS)

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports --no-logo
	! grep -rn --include="*.py" __import__ src
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks --out out/benchmarks $(ARGS)

bench-shapes: $(VENV)/.bench
	$(BIN)/python -m benchmarks.shapes $(ARGS)

bench-optimisers: $(VENV)/.bench
	$(BIN)/python -m benchmarks.optimisers --out out/benchmarks $(ARGS)
	$(BIN)/python -m benchmarks.warm_start

bench-goals: $(VENV)/.bench
	$(BIN)/python -m benchmarks.limits $(ARGS)
	$(BIN)/python -m benchmarks.goals

bench-calibration: $(VENV)/.bench
	$(BIN)/python -m benchmarks.calibration $(ARGS)

notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute --inplace notebooks/*.ipynb

picture: $(VENV)/.core
	mkdir -p out/picture
	sed -n '/^```python/,/^```$$/{/^```/!p;}' README.md > out/picture/readme.py
	cd out/picture && MPLBACKEND=Agg $(abspath $(BIN))/python readme.py
	cp out/picture/qubit.png docs/qubit.png
	$(BIN)/ingrape run examples/general.toml --out out/picture/cnot --force
	cp out/picture/cnot/figure.png docs/cnot.png
	$(BIN)/python -m benchmarks.report docs/benchmarks.md docs/benchmarks.png

# The lower bounds in pyproject.toml, as exact versions.
oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n 's/^    "\(.*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml > .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/bounds.txt --editable '.[test,torch]'
	.venv-oldest/bin/python $(PYTEST) $(ARGS)

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$*]'
	touch $@
