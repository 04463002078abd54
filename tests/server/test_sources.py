"""`ivm serve` keeps the sources running."""

import psycopg
import pytest

from tests.server.serving import eventually


def test_a_source_runs_and_reads_only_the_allowed_folders(served, pg, tmp_path):
    folder = served.path.parent / "open"
    (hidden := tmp_path / "hidden.jsonl").touch()
    (file := folder / "log.jsonl").write_text('{"x": 1, "y": 1}\n')
    pg.execute("CREATE TABLE t(x INT, y INT)")
    with pytest.raises(psycopg.errors.InsufficientPrivilege, match="--allow-folder"):
        pg.execute(f"""CREATE SOURCE log WITH (type = 'file', "Path" = '{hidden}', table = 't')""")
    pg.execute(f"CREATE SOURCE log WITH (type = 'file', path = '{file}', table = 't')")
    eventually(lambda: pg.execute("FROM t").fetchall())
    with file.open("a") as opened:
        opened.write('{"x": "two", "y": 2}\n')
    failed = "SELECT position, lag > 0, last_error FROM ivm_sources WHERE last_error IS NOT NULL"
    [(position, is_behind, error)] = eventually(lambda: pg.execute(failed).fetchall())
    assert (position, is_behind) == ("line 1", True)
    assert "log.jsonl, line 2" in error
    pg.execute("ALTER TABLE t ALTER x TYPE VARCHAR")
    eventually(lambda: pg.execute("SELECT count(*) FROM t").fetchone() == (2,))
    pg.execute("DROP SOURCE log")
