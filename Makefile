PYTHON ?= python3
PYTHONS ?= $(PYTHON)
VENV ?= .venv
BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml $(shell find kernel -type f) $(wildcard unrolled_qp/definitions/*.py)
WRITE_HEADERS := $(BIN)/python -m unrolled_qp.definitions kernel/core/generated
PIP_INSTALL := $(BIN)/python -m pip install --quiet --no-compile
# These variables, which some machines set, would slow NumPy and the peers.
BENCHMARK := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m
PYTEST := $(BIN)/pytest -n 2 --dist worksteal
# CI sets this to its own install of the wheel.
TEST_TOOLS := $(VENV)/.with-test

# Python then compiles only the modules that are used, and each just once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test has-kernel test-slow test-installs test-upstream lint docs notebooks headers
.PHONY: benchmark layer-benchmark nonlinear-benchmark public-sets scale-benchmark status-benchmark
.PHONY: loop-benchmark trained-benchmark gpu-check reproductions weights

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py

test: has-kernel lint
	$(PYTEST)

# An install goes on without the kernel if that does not compile.
has-kernel: $(TEST_TOOLS)
	@$(BIN)/python -P -c "from unrolled_qp.kkt.native import library; exit(library.why_unavailable())" \
		|| { rm -f $<; echo "To see the compiler's message: $(BIN)/pip install -v -e ."; exit 1; }

test-slow: $(TEST_TOOLS)
	$(PYTEST) -m slow

test-installs:
	$(PYTHON) tests/installs/check.py $(PYTHONS)

test-upstream: $(VENV)/.with-upstream-tests
	$(BIN)/python -m tests.upstream

lint: $(TEST_TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(TEST_TOOLS)
	$(BIN)/mkdocs build

notebooks: $(VENV)/.with-notebooks
	$(BIN)/python notebooks/refresh.py

headers: $(VENV)/.installed
	$(WRITE_HEADERS)

benchmark: $(TEST_TOOLS)
	$(BENCHMARK) benchmarks.speed --plot docs/speed.svg

loop-benchmark: $(TEST_TOOLS)
	for name in sequences real_time adapters new_size; do \
		$(BENCHMARK) benchmarks.$$name || exit; \
	done

trained-benchmark: $(TEST_TOOLS)
	$(BENCHMARK) benchmarks.trained

layer-benchmark: $(VENV)/.with-layer-benchmarks
	$(BENCHMARK) benchmarks.layer

nonlinear-benchmark: $(TEST_TOOLS)
	for name in receding "trajectories --plots docs" "safety_filter --plots docs" horizon; do \
		$(BENCHMARK) benchmarks.nonlinear.$$name || exit; \
	done

# It needs no network: it builds this checkout for $(PYTHON), which must have JAX for the GPU.
gpu-check:
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(PYTHON) -m benchmarks.gpu $(OPTIONS)

public-sets: $(TEST_TOOLS)
	$(BENCHMARK) benchmarks.public_sets

status-benchmark: $(TEST_TOOLS)
	$(BENCHMARK) benchmarks.statuses

scale-benchmark: $(TEST_TOOLS)
	for name in paper banded; do \
		$(BENCHMARK) benchmarks.scale.$$name || exit; \
	done

reproductions: $(TEST_TOOLS)
	for name in comparison ablations bounds relaxation rlqp interior_point_ppo decay_factors \
		exact_penalty all_solvers; do \
		$(BENCHMARK) benchmarks.papers.$$name || exit; \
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

# An editable install with the given extras. A later one first brings the generated headers up to
# date, and compiles the core only where it changed.
define install
	if [ -e $(VENV)/.installed ]; then $(WRITE_HEADERS); fi
	$(PIP_INSTALL) --editable ".$(1)"
	touch $(sort $(VENV)/.installed $@)
endef

$(VENV)/.installed: $(BUILD_INPUTS) | $(BIN)/python
	$(call install)

$(VENV)/.with-%: $(BUILD_INPUTS) | $(BIN)/python
	$(call install,[$*])

# The package as users get it: a wheel with every instruction set, built from the sdist.
$(VENV)/.wheel: $(BUILD_INPUTS) $(shell git ls-files unrolled_qp 2>/dev/null) | $(BIN)/python
	rm -rf $(VENV)/dist
	$(PIP_INSTALL) build
	$(BIN)/python -m build --quiet --outdir $(VENV)/dist
	$(PIP_INSTALL) --force-reinstall --no-deps $(VENV)/dist/*.whl
	$(PIP_INSTALL) "$$(echo $(VENV)/dist/*.whl)[test]"
	touch $@
