PYTHON ?= python3
BIN := .venv/bin

.PHONY: train test reference lowest install

train: install
	$(BIN)/python train.py $(ARGS)

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

reference: install
	$(BIN)/pdoc --docformat google --output-directory reference unfolded_vamp unfolded_vamp.training

# The tests on the lowest versions that pyproject.toml allows. It needs Python 3.11.
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	sed -n '/^dependencies/,/^]/s/^ *"\([^>]*\)>=\([^,"]*\).*/\1==\2/p' pyproject.toml > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/pins.txt --editable ".[dev]"
	.venv-lowest/bin/pytest -q -n 2 --dist worksteal

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
