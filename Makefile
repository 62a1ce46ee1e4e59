# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
EXPERIMENTS := paper shared_control verdicts set_size gain_error calibration comparison recordings pooling benchmark

.PHONY: demo test lint results quick clean

demo: .venv/core
	$(BIN)/isdg-opt demo

test: .venv/dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# An interrupted run resumes from .checkpoints, which a finished one removes.
results: .venv/benchmark
	set -e; for name in $(EXPERIMENTS); do $(BIN)/python -m experiments.$$name --checkpoint .checkpoints; done
	rm -rf .checkpoints

quick: .venv/core
	echo $(EXPERIMENTS) | xargs -n 1 -P 2 sh -c '$(BIN)/python -m experiments.$$0 --quick --workers 1 > /dev/null'

clean:
	rm -rf .venv .checkpoints build dist

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/dev .venv/benchmark: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$(@F)]"
	touch $@ .venv/core
