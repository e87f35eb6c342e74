PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
OLDEST := .venv-oldest/.installed
PEER := .venv-peer/.installed
LIBRARIES := .venv-libraries/.installed
# It asks for NumPy 1, but the filters in examples/ run on NumPy 2.
PARTICLES := --no-deps particles==0.4
STUDIES := $(filter-out quick,$(basename $(notdir $(wildcard studies/*.toml))))

.DEFAULT_GOAL := help
.NOTPARALLEL:
.PHONY: help setup study study-all check test test-slow test-oldest calibrate calibrate-checks libraries lint wheel-check bench docs

help:  ## list the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-17s %s\n", $$1, $$2 }' Makefile

setup: $(READY)  ## create .venv and install into it

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --prefer-binary --editable '.[dev]'
	$(BIN)/python -m pip install --quiet $(PARTICLES)
	@# As pip does for any install that is not editable.
	$(BIN)/python -m compileall -q ratestudy
	@touch $@

study: $(READY)  ## measure Theorem 4 and Corollary 5, and put both on one page in results/summary
	$(BIN)/ratestudy run studies/theorem4.toml studies/corollary5.toml --out results $(FLAGS)

study-all: $(STUDIES:%=run-%)  ## reproduce everything in results/
	$(BIN)/ratestudy compare results/theorem4 results/corollary5 --out results/summary
	$(BIN)/ratestudy check $(STUDIES:%=results/%)

run-%: studies/%.toml $(READY)
	$(BIN)/ratestudy run $< --out results/$* $(FLAGS)

check: $(READY)  ## run the quick study afresh, and compare its verdicts with those expected
	rm -rf build/quick
	$(BIN)/ratestudy run studies/quick.toml --out build/quick
	$(BIN)/ratestudy check build/quick

test: $(READY)  ## run the quick tests
	$(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal -m "not slow"

test-slow: $(READY)  ## run the long statistical and end-to-end tests
	$(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal -m slow

test-oldest: $(OLDEST)  ## run all the tests with the oldest dependencies that pyproject.toml allows
	.venv-oldest/bin/python -m pytest -q --numprocesses 2 --dist worksteal

$(OLDEST): pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	sed -n '/^dependencies/,/^]/s/^ *"\([^[>]*\).*>=\(.*\)",/\1==\2/p' $< >.venv-oldest/oldest.txt
	.venv-oldest/bin/python -m pip install --quiet --prefer-binary --constraint .venv-oldest/oldest.txt --editable '.[dev]'
	.venv-oldest/bin/python -m pip install --quiet $(PARTICLES)
	@touch $@

calibrate: $(READY)  ## score verdicts and intervals on studies with known answers (SEED= for others)
	$(BIN)/python -m tests.calibration $(SEED); scored=$$?; $(BIN)/python -m tests.manual && exit $$scored

calibrate-checks: $(READY)  ## count how often check_filter is wrong (SEED= for others)
	$(BIN)/python -m tests.calibration.checks $(SEED); scored=$$?; $(BIN)/python -m tests.manual && exit $$scored

libraries: $(LIBRARIES)  ## check the filters and smoothers of other libraries, at pinned versions
	cd examples/libraries && ../../.venv-libraries/bin/python -m pytest -q -s -p no:cacheprovider

$(LIBRARIES): pyproject.toml examples/libraries/requirements.txt
	$(PYTHON) -m venv .venv-libraries
	.venv-libraries/bin/python -m pip install --quiet --prefer-binary --editable . -r examples/libraries/requirements.txt
	.venv-libraries/bin/python -m pip install --quiet $(PARTICLES)
	@touch $@

docs: $(READY)  ## rewrite docs/api.md, and the figures that the manual quotes from results/
	$(BIN)/python -m tests.manual

lint: $(READY)  ## run ruff on all the code, and mypy on the source
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: $(READY)  ## build the wheel, and use it outside the checkout, in full and in the small install
	PYTHON=$(CURDIR)/$(BIN)/python bash .ci/wheel

bench: $(READY) $(PEER)  ## measure speed beside the peers (ONLY="peer norm" picks some)
	$(BIN)/python -m tests.benchmarks .venv-peer/bin/python $(ONLY)
	$(BIN)/python -m tests.manual

$(PEER): Makefile
	$(PYTHON) -m venv .venv-peer
	.venv-peer/bin/python -m pip install --quiet --prefer-binary 'particles==0.4' 'numpy<2' jax
	@touch $@
