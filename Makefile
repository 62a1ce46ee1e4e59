# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
# The commit of the previous release.
PREVIOUS ?= 13747d2
EXPERIMENTS := paper shared_control verdicts sweep physical structured play set_size gain_error calibration \
	doubts plant combinations digital people comparison reading recordings pooling groups benchmark
# Where processes share the cores, BLAS's own threads only get in their way.
ONE_THREAD := OPENBLAS_NUM_THREADS=1
PYTEST := -m pytest -q -n 2 --dist worksteal

# $(call install,PYTHON,ARGUMENTS). uv is several times faster than pip, but does not read pip's settings.
install = { $(1) -m pip install -q uv && $(1) -m uv pip install -q $(2); } || $(1) -m pip install -q $(2)
# uv compiles nothing, so Python must keep what it compiles on import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo report test test-lowest lint docs results quick regressions clean

demo: .venv/core
	$(BIN)/isdg-opt demo

# From a recording to its costs and a report. By default, those of the starter.
GAME ?= build/study/game.json
DATA ?= build/study/recording.csv
report: .venv/core | $(GAME)
	mkdir -p build
	$(BIN)/isdg-opt identify $(GAME) $(DATA) --report build/report.html $(FLAGS)

build/study/game.json: | .venv/core
	$(BIN)/isdg-opt init $(@D)

test: .venv/dev
	$(ONE_THREAD) $(BIN)/python $(PYTEST) $(TESTS)

# The tests at the lowest versions that pyproject.toml allows. Those have wheels for Python 3.11 and 3.12.
test-lowest: build/lowest/installed
	$(ONE_THREAD) build/lowest/bin/python $(PYTEST) $(TESTS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the gallery too. Open build/site/index.html.
docs: .venv/dev
	$(ONE_THREAD) PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m mkdocs build

# An interrupted run resumes from .checkpoints, which a finished one removes.
results: .venv/benchmark
	set -e; for name in $(EXPERIMENTS); do $(BIN)/python -m experiments.$$name --checkpoint .checkpoints; done
	rm -rf .checkpoints

quick: .venv/dev
	$(ONE_THREAD) $(BIN)/python -m experiments $(EXPERIMENTS) -- --quick --workers 1 > /dev/null

# The reference cases and the sweeps, on the previous release and on this tree. It fails if any game got worse.
regressions: .venv/dev
	$(ONE_THREAD) $(BIN)/python -m experiments.regressions $(PREVIOUS) $(OPTIONS)

clean:
	rm -rf .venv .checkpoints build dist

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/dev .venv/benchmark: pyproject.toml | $(BIN)/python
	$(call install,$(BIN)/python,-e ".[$(@F)]")
	touch $@ .venv/core

build/lowest/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python .ci/lowest_versions.py > $(@D)/constraints.txt
	$(call install,$(@D)/bin/python,--constraint $(@D)/constraints.txt -e ".[test]")
	touch $@
