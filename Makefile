PYTHON ?= python3
# On two cores, a third worker costs more in imports than it gains while tests wait.
WORKERS ?= 2
BIN := .venv/bin
KERNEL := CMakeLists.txt $(wildcard ivm/counting/native/* ivm/counting/*/kernel/*)

# Packages are compiled as they are first imported, rather than all at installation, so the result must be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: build demo test test-lowest test-tools wheel sanitize lint clean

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

# The tests with dbt, JupySQL and marimo, in an environment on top of .venv, since dbt and mypy exclude each other.
# dbt-core 1.12 downloads a program as it is installed, which a package mirror cannot serve.
test-tools: .venv/.test
	$(BIN)/python -m venv build/tools
	$(BIN)/python -c 'import site; print(f"import site; site.addsitedir({site.getsitepackages()[0]!r})")' \
		> "$$(echo build/tools/lib/python*/site-packages)/project.pth"
	build/tools/bin/pip install --quiet --no-warn-conflicts 'dbt-core<1.12' 'dbt-duckdb>=1.12' ipython jupysql marimo
	build/tools/bin/python -m pytest tests/integrations/test_dbt.py tests/integrations/test_notebooks.py

# This Linux machine's wheel for $(PYTHON), repaired into dist/ and tried in an environment of its own.
wheel:
	rm -rf build/wheel
	$(PYTHON) -m venv build/wheel
	build/wheel/bin/pip install --quiet auditwheel patchelf
	build/wheel/bin/pip wheel --quiet --no-deps --wheel-dir build/wheel/raw .
	PATH="$(CURDIR)/build/wheel/bin:$$PATH" auditwheel repair --wheel-dir build/wheel/repaired build/wheel/raw/*.whl
	build/wheel/bin/pip install --quiet build/wheel/repaired/*.whl
	build/wheel/bin/python tests/installed.py
	mkdir -p dist && cp build/wheel/repaired/*.whl dist

# The kernels' tests on a second build of them. Python itself is not instrumented, so the runtime is preloaded.
sanitize: .venv/.test
	$(BIN)/pip install --quiet --no-deps --upgrade --target build/sanitized . \
		-C build-dir=build/sanitize -C cmake.build-type=None -C cmake.define.IVM_SANITIZE=ON -C install.strip=false
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 IVM_KERNEL_BUILD=build/sanitized \
		$(BIN)/pytest -n 2 --capture=sys -p tests.counting.other_build -k 'not published and not 733' \
		$(addprefix tests/counting/,heavy_light search patterns per_vertex)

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
