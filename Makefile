PYTHON ?= python3
EXTRAS ?= test
BIN := .venv/bin

.PHONY: demo test lint docs lowest wheels windows

demo: .venv/core
	$(BIN)/aerobundle simulate -o demo/block --strips 4 --photos-per-strip 10 --check-points 30 --blunder-share 0.02
	$(BIN)/aerobundle adjust demo/block -o demo/result

# Each core has a worker already, so further threads of BLAS would only wait for each other.
test: .venv/extras-$(EXTRAS)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --dist worksteal

lint: .venv/extras-$(EXTRAS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/extras-docs
	$(BIN)/mkdocs build

lowest:
	PYTHON=$(PYTHON) .ci/lowest

wheels: .venv/extras-$(EXTRAS)
	.ci/wheels

windows: .venv/extras-$(EXTRAS)
	.ci/windows

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --only-binary :all: --editable .
	touch $@

.venv/extras-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
