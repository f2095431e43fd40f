PYTHON ?= python3
PYTHONS ?= $(PYTHON)
VENV ?= .venv
BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml setup.py $(shell find kernel -type f)

# Python then compiles only the modules that are used, and each just once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-installs lint docs notebooks
.PHONY: benchmark layer-benchmark nonlinear-benchmark public-sets scale-benchmark reproductions weights

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py

test: lint
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: $(VENV)/.test-tools
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-installs:
	$(PYTHON) tests/installs/check.py $(PYTHONS)

lint: $(VENV)/.test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.test-tools
	$(BIN)/mkdocs build

notebooks: $(VENV)/.notebook-tools
	$(BIN)/python notebooks/refresh.py

benchmark: $(VENV)/.test-tools
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks.speed --plot docs/speed.svg

layer-benchmark: $(VENV)/.layer-peers
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks.layer

nonlinear-benchmark: $(VENV)/.test-tools
	for name in "trajectories --plots docs" "safety_filter --plots docs" horizon; do \
		env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks.nonlinear.$$name || exit; \
	done

public-sets: $(VENV)/.test-tools
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks.public_sets

scale-benchmark: $(VENV)/.test-tools
	for name in paper banded; do \
		env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks.scale.$$name || exit; \
	done

reproductions: $(VENV)/.test-tools
	for name in comparison ablations bounds relaxation rlqp interior_point_ppo exact_penalty all_solvers; do \
		env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks.papers.$$name || exit; \
	done

weights: $(VENV)/.installed
	$(BIN)/python -m training.default
	$(BIN)/python -m training.fast
	$(BIN)/python -m training.trajectories
	$(BIN)/python -m training.safety_filter
	$(BIN)/python -m training.deep
	$(BIN)/python -m training.large
	$(BIN)/python -m training.relaxation
	$(BIN)/python -m training.reinforcement

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.test-tools: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test]"
	touch $@ $(VENV)/.installed

$(VENV)/.notebook-tools: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[notebooks]"
	touch $@ $(VENV)/.installed

$(VENV)/.layer-peers: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[layer-benchmarks]"
	touch $@ $(VENV)/.installed
