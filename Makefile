PYTHON ?= python3
BIN := .venv/bin
# Compiling only what is imported, on first use, makes setting up much quicker.
INSTALL := -m pip install --quiet --no-compile
# Three workers fill two cores, since many tests wait for a daemon.
PYTEST := -m pytest -n 3 --dist worksteal
# The main job, and whatever calls a library. The rest tests logic of our own.
USING_LIBRARIES := $(addprefix tests/,archive/layout archive/read archive/write/test_append.py \
	archive/write/test_versions.py cli config export formats/parsing formats/phoenix formats/spam \
	plot signal service/test_daemon.py estimator/test_estimation.py::test_the_errors_are_honest \
	service/health/test_health.py::test_heartbeat_status_and_metrics_tell_the_same_story)
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest wheels lint docs bench agreement alarms seasons soak fuzz clean

demo: .venv/core
	$(BIN)/python tools/demo.py demo

test: .venv/dev
	$(BIN)/python $(PYTEST)

test-lowest: .venv-lowest/ready
	.venv-lowest/bin/python $(PYTEST) -m 'not slow' $(USING_LIBRARIES)

wheels: .venv/dev
	$(BIN)/python tools/requirements.py wheels

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/core
	$(BIN)/python tools/events_page.py > docs/events.md

bench: .venv/dev .venv-peers/ready .venv-released/ready
	$(BIN)/python -m benchmarks $(CASES)

agreement: .venv/dev
	$(BIN)/python $(INSTALL) aurora
	$(BIN)/python -m pytest -s tests/archive/soundings/test_aurora.py

alarms: .venv/dev
	$(BIN)/python -m tests.estimator.test_episodes

seasons: .venv/dev
	$(BIN)/python -m tests.archive.correct.test_seasons --sequences 1000
	$(BIN)/python -m tests.archive.correct.test_seasons --sequences 4000 --seed 1 --without-copies

soak: .venv/dev
	$(BIN)/python -m tests.soak --kills 5000
	EVERY_STEP=1 $(BIN)/python -m pytest -n 2 tests/archive/correct/test_interruptions.py
	FLIPS=200 $(BIN)/python -m pytest -n 2 tests/archive/copies/test_repair.py

fuzz: .venv/dev
	$(BIN)/python $(INSTALL) atheris
	for parser in $$($(BIN)/python -m tests.fuzz --list); do \
		$(BIN)/python -m tests.fuzz $$parser -max_total_time=120 || exit 1; done

clean:
	rm -rf .venv .venv-lowest .venv-peers .venv-released build demo

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) --editable .
	touch $@

.venv/dev: .venv/core
	$(BIN)/python $(INSTALL) --editable '.[dev]'
	touch $@

.venv-lowest/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) tools/requirements.py lowest > .venv-lowest/constraints.txt
	.venv-lowest/bin/python $(INSTALL) --constraint .venv-lowest/constraints.txt --editable '.[test]'
	touch $@

# REDA's writer, one of the peers, fails on pandas 3.
.venv-peers/ready:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet 'pandas<3' tables mth5 reda==0.2.9 resistics==0.0.6 aurora mt-io
	touch $@

.venv-released/ready:
	$(PYTHON) -m venv .venv-released
	git archive --prefix=ingestd/ -o .venv-released/1.0.0.tar.gz 71d35a1
	.venv-released/bin/python -m pip install --quiet .venv-released/1.0.0.tar.gz
	touch $@
