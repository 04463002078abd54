"""The packages keep to the order of docs/architecture.md. The contracts are in pyproject.toml."""

import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import grimp


def test_the_import_contracts_hold():
    """In a process of its own, since the linter switches off the loggers that it finds."""
    linter = Path(sys.executable).with_name("lint-imports")
    result = subprocess.run([linter, "--no-cache"], cwd=Path(__file__).parents[1], capture_output=True)
    assert result.returncode == 0, result.stdout.decode()


def test_no_module_imports_itself_through_others():
    """The contract on circles compares siblings, and so misses one through a package's `__init__.py`."""
    graph = grimp.build_graph("ivm", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert set(TopologicalSorter(imports).static_order()) == graph.modules
