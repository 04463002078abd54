PYTHON ?= python3
WORKERS ?= 2
BIN := .venv/bin
KERNEL := CMakeLists.txt $(wildcard ivm/counting/native/* ivm/counting/*/kernel/*)

# Packages are compiled as they are first imported, rather than all at installation, so the result must be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: build demo test test-lowest sanitize lint clean

build: .venv/.built

demo: build
	$(BIN)/python examples/demo.py

test: .venv/.test
	$(BIN)/pytest -n $(WORKERS) --dist worksteal

# The tests in a second environment, where each requirement of pyproject.toml has the lowest version allowed.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	grep -oE '"[a-z-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' > build/lowest/versions.txt
	PIP_CONSTRAINT=$(CURDIR)/build/lowest/versions.txt build/lowest/bin/pip install --quiet --no-compile \
		--editable '.[test]' -C build-dir=build/lowest/kernel
	build/lowest/bin/pytest -n $(WORKERS) --dist worksteal

# The kernels' tests on a second build of them. Python itself is not instrumented, so the runtime is preloaded.
sanitize: .venv/.test
	$(BIN)/pip install --quiet --no-deps --upgrade --target build/sanitized . \
		-C build-dir=build/sanitize -C cmake.build-type=None -C cmake.define.IVM_SANITIZE=ON -C install.strip=false
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 IVM_KERNEL_BUILD=build/sanitized \
		$(BIN)/pytest -n 2 --capture=sys -p tests.counting.other_build -k 'not published and not 733' \
		$(addprefix tests/counting/,heavy_light search per_vertex)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf .venv build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.built: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

.venv/.test .venv/.lint: .venv/.%: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable '.[test,lint]'
	touch .venv/.built .venv/.test .venv/.lint
