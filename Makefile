PYTHON ?= python3
BIN := .venv/bin
KERNEL := CMakeLists.txt $(wildcard ivm/counting/heavy_light/kernel/*)

.PHONY: build demo test lint clean

build: .venv/.built

demo: build
	$(BIN)/python examples/demo.py

test: .venv/.test
	$(BIN)/pytest -n 2

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf .venv build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.built: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.test .venv/.lint: .venv/.%: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[test,lint]'
	touch .venv/.built .venv/.test .venv/.lint
