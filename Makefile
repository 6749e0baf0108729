PYTHON ?= python3
BIN := .venv/bin

.PHONY: train test reference install

train: install
	$(BIN)/python train.py $(ARGS)

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

reference: install
	$(BIN)/pdoc --docformat google --output-directory reference unfolded_vamp unfolded_vamp.training

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
