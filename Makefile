PYTHON ?= python3
BIN := .venv/bin
LOWEST_TESTS := tests/fitting tests/bounds/test_clustering.py tests/bounds/test_conventional.py \
	tests/input/test_bulk_reading.py tests/planning/test_plan.py tests/planning/test_two_stage.py \
	tests/planning/test_boundaries.py tests/domains tests/sampler/test_schemes.py \
	tests/study/test_first_use.py tests/study/test_stored.py tests/symbolic/test_derive.py

.PHONY: demo test test-slow test-lowest lint paper bench

demo: .venv/installed
	$(BIN)/boundcalc run examples/schools.toml

test: .venv/installed-test
	$(BIN)/pytest -n auto -m "not slow"

test-slow: .venv/installed-test
	$(BIN)/pytest -n auto -m slow

# A quick part of the tests, on the oldest dependencies that pyproject.toml allows.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/pytest -n auto -m "not slow" $(LOWEST_TESTS)

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: .venv/installed
	$(BIN)/python -m paper

bench: .venv/installed-test
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest_versions.py > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet -r .venv-lowest/pins.txt --editable . \
		cvxpy pytest pytest-xdist
	touch $@
