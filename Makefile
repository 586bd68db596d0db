PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Bytecode is written on first use, which is quicker than compiling all of it.
unexport PYTHONDONTWRITEBYTECODE
PYTEST = -m pytest --numprocesses=2 --dist=worksteal $(ARGS)
# The newest JAX needs Python 3.12 or later.
NEWEST_PYTHON ?= $(or $(shell for p in python3.13 python3.12 $$HOME/.pyenv/versions/3.1[32]*/bin/python; \
	do $$p -V >/dev/null 2>&1 && echo $$p; done | sort -r | head -1),python3.13)
ON_NEWEST = PYTHON=$(NEWEST_PYTHON) VENV=.venv-newest PINS="--upgrade jax jaxlib"
# Some hosts set these, and they slow the peers.
TIMED = env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE .venv-newest/bin/python

.PHONY: demo test test-full test-newest test-hopper flax-check lint test-all test-both-modes search benchmark compare gpu-check device-run device-test device-check docs

demo: $(VENV)/has-examples  # make demo IMAGE=holiday.jpg RANK=60
	$(BIN)/python examples/photograph.py $(if $(IMAGE),"$(IMAGE)") $(if $(RANK),--rank $(RANK))

test: $(VENV)/has-test  # make test FOLDER=kernels
	$(BIN)/python $(PYTEST) -m quick tests/$(FOLDER)

test-full: $(VENV)/has-test  # make test-full FOLDER=kernels
	$(BIN)/python $(PYTEST) tests/$(FOLDER)

test-newest:
	$(MAKE) test $(ON_NEWEST)

# Pallas's interpreter runs these kernels only on the newest JAX.
test-hopper:
	$(MAKE) test-full FOLDER=base/hopper $(ON_NEWEST)

flax-check:
	$(MAKE) .venv-flax/has-flax PYTHON=$(NEWEST_PYTHON) VENV=.venv-flax
	.venv-flax/bin/python -c "import jaxqlp.nnx"

lint: $(VENV)/has-lint $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The oldest and the newest supported JAX, x64 off and on.
test-all:
	$(MAKE) test-both-modes PYTHON=python3.11 VENV=.venv-oldest PINS="jax==0.10.2 jaxlib==0.10.2"
	$(MAKE) test-both-modes $(ON_NEWEST)

test-both-modes: $(VENV)/has-test
	JAX_ENABLE_X64=0 $(BIN)/python $(PYTEST)
	JAX_ENABLE_X64=1 $(BIN)/python $(PYTEST)

search: $(VENV)/has-test
	XLA_FLAGS= JAXQLP_SEARCH=$(or $(PROGRAMS),300) $(BIN)/python -m pytest tests/algorithms/test_properties.py tests/models/test_properties.py

benchmark:
	$(MAKE) .venv-newest/has-benchmarks $(ON_NEWEST)
	$(TIMED) -m benchmarks $(ARGS)

compare:  # make compare COMMITS="main~1 jax==0.10.2" ARGS="--only cpqr"
	$(MAKE) .venv-newest/has-test $(ON_NEWEST)
	$(TIMED) -m benchmarks.compare $(or $(COMMITS),0728e49 c13f479 a1f55ac b40f4e5) $(ARGS)

# Compiles for an H100 without a GPU.
gpu-check:
	$(MAKE) .venv-gpu/has-examples VENV=.venv-gpu PYTHON=$(NEWEST_PYTHON) \
		PINS="jax==0.12.2 jax-cuda13-plugin==0.12.2 jax-cuda13-pjrt==0.12.2 nvidia-cuda-nvcc"
	.venv-gpu/bin/python -m benchmarks.gpu_check $(ARGS)

# These two use the present Python, and install nothing.
device-run:  # make device-run ARGS=--cpu
	$(PYTHON) -m benchmarks.device $(ARGS)

device-test:  # make device-test DEVICE=tpu WORKERS=0
	JAXQLP_DEVICE=$(or $(DEVICE),cuda) $(PYTHON) -m pytest -m quick \
		--numprocesses=$(or $(WORKERS),8) --dist=worksteal $(ARGS)

device-check:  # make device-check JAX="jax[cuda13]"
	$(MAKE) .venv-device/has-benchmarks VENV=.venv-device PINS='"$(or $(JAX),jax)"'
	$(MAKE) device-run PYTHON=.venv-device/bin/python

docs: $(VENV)/has-docs  # open output/site/index.html
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]" $(PINS)
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
