PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# Python compiles only the modules that are used, which saves a minute of pip compiling them all.
INSTALL := -m pip install --quiet --no-compile
export PYTHONDONTWRITEBYTECODE :=
PYTEST := -m pytest -q -n 2 --dist worksteal

# The oldest versions that pyproject.toml allows. The last two pins suit torch and matplotlib.
OLDEST_PYTHON ?= python3.10
OLDEST := torch==2.5.1 lightning==2.5.0 pytorch-lightning==2.5.0 'numpy==1.26.*' \
	'matplotlib==3.8.*' 'scikit-learn==1.6.*' 'transformers<5.1' 'pyparsing<3.3'
NEWEST_PYTHON ?= $(PYTHON)
UNPINNED := $(shell sed -n "s/^\([a-z][^=]*\)==.*/'\1'/p" requirements.txt)
UNPINNED += 'jsonargparse<5'  # which LightningCLI needs

.PHONY: setup example test lint test-gpu test-oldest test-newest

setup: $(READY)

$(READY): requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) -r requirements.txt
	$(BIN)/python $(INSTALL) --no-deps --editable .
	touch $@

example: $(READY)
	$(BIN)/python examples/two_towers.py $(ARGS)

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST) $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# It runs in the caller's own environment, whose torch suits the GPU, and downloads nothing.
REPORT ?= gpu-report.md
CUDA_TESTS := tests/gpu tests/test_devices.py tests/sketches/test_contract.py \
	tests/heads/test_contract.py tests/heads/test_refine.py

test-gpu:
	$(PYTHON) -m benchmarks.gpu --report $(REPORT) --tests $(CUDA_TESTS) $(ARGS)

# Each builds an environment of its own. Delete its folder to resolve the versions again.
.venv-oldest/.ready:
	$(OLDEST_PYTHON) -m venv $(@D)
	$(@D)/bin/python $(INSTALL) $(OLDEST) $(UNPINNED) --editable .
	touch $@

.venv-newest/.ready:
	$(NEWEST_PYTHON) -m venv $(@D)
	$(@D)/bin/python $(INSTALL) $(UNPINNED) --editable .
	touch $@

test-oldest test-newest: test-%: .venv-%/.ready
	.venv-$*/bin/python -m pip list 2>/dev/null | grep -E '^(torch|lightning|numpy) '
	OMP_NUM_THREADS=1 .venv-$*/bin/python $(PYTEST) $(ARGS)
