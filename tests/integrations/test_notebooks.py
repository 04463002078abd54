"""Our statements in JupySQL and marimo. `make test-tools` installs those."""

import subprocess
import sys
from importlib.util import find_spec

import pytest

from tests.pages import ROOT, blocks

JUPYSQL = """
import sys
from IPython.core.interactiveshell import InteractiveShell

shell = InteractiveShell.instance()
for line in sys.stdin.read().splitlines():
    result = shell.run_cell(line)
    result.raise_error()
print(result.result.DataFrame().values.tolist())
"""


@pytest.mark.skipif(not find_spec("jupysql_plugin"), reason="JupySQL is not installed; see make test-tools")
def test_jupysql_runs_the_manuals_cells(tmp_path, monkeypatch):
    """In a process of its own, since IPython's shell takes over the one that it is in."""
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PLOOMBER_STATS_ENABLED", "false")
    monkeypatch.setenv("PLOOMBER_VERSION_CHECK_DISABLED", "true")
    cells = blocks(ROOT / "docs/integrations.md", "ipython", "tests/integrations/test_notebooks.py")
    command = [sys.executable, "-c", JUPYSQL]
    result = subprocess.run(command, input=cells, cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stdout.count("[[2]]")) == (0, 1), result.stdout + result.stderr


def test_marimo(path):
    mo = pytest.importorskip("marimo", reason="marimo is not installed; see make test-tools")
    import sqlalchemy
    from marimo._sql.engines.sqlalchemy import SQLAlchemyEngine

    engine = sqlalchemy.create_engine(f"ivm:///{path}")
    mo.sql("CREATE TABLE t(x INT); CREATE MATERIALIZED VIEW v AS SELECT sum(x) AS s FROM t", engine=engine)
    mo.sql("INSERT INTO t VALUES (2), (3)", engine=engine)
    assert list(mo.sql("SELECT * FROM v", engine=engine)["s"]) == [5]
    [panel] = SQLAlchemyEngine(engine).get_databases(
        include_schemas=True, include_tables=True, include_table_details=True
    )
    tables = {table.name: [column.name for column in table.columns] for table in panel.schemas[0].tables}
    assert (tables["t"], tables["v"]) == (["x"], ["s"])
    engine.dispose()
