"""Views in files that are copied, renamed, attached, exported, old or read-only."""

import gzip
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest

import ivm
from ivm.strategies.counter import live
from tests.oracle import CYCLES, TABLES, assert_exact, fill, recount


@pytest.fixture
def closed(cycles_db, path):
    """A file whose view has changes pending."""
    cycles_db.execute("INSERT INTO A VALUES (1, 2), (3, 3)")
    cycles_db.close()
    return path


@pytest.fixture
def no_counter(monkeypatch):
    def refuse(*_):
        raise AssertionError("a counter was built")

    monkeypatch.setattr(live.LiveCounter, "load", refuse)


def test_a_program_without_ivm_writes_and_reads(closed):
    program = f"""
import duckdb, sys
con = duckdb.connect(sys.argv[1])
con.execute("DELETE FROM B WHERE L2 = 1; INSERT INTO C VALUES (2, 2)")
assert con.execute("FROM cycles").fetchall() == con.execute({CYCLES!r}).fetchall()
assert "ivm" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program, closed], check=True)
    with ivm.connect(closed) as db:
        assert_exact(db)


def test_nothing_pending_needs_no_counter(cycles_db, path, request):
    cycles_db.execute("INSERT INTO A VALUES (1, 2); FROM cycles").close()
    request.getfixturevalue("no_counter")
    with ivm.connect(path) as db:
        assert db.execute("FROM cycles").fetchall() == [(db.view("cycles").value,)] == [(recount(db.duckdb),)]


def test_a_few_changes_to_large_tables_need_no_counter(path, request, monkeypatch):
    with ivm.connect(path) as db:
        db.execute(TABLES)
        fill(db, rows=500, keys=100)
        db.create_view("cycles", CYCLES)
    request.getfixturevalue("no_counter")
    monkeypatch.setattr("ivm.strategies.budget.LOAD_COST", 1.0)
    with ivm.connect(path) as db:
        db.execute("DELETE FROM A WHERE rowid < 3")
        assert_exact(db)
        assert db.view("cycles").pending_changes == 0


def test_a_slow_delta_gives_way_to_the_counter(closed, monkeypatch):
    monkeypatch.setattr("ivm.strategies.budget.LOAD_COST", 1e-3)
    monkeypatch.setattr(
        "ivm.operators.cycles.delta", lambda *_: "SELECT sum(hash(range)) m0 FROM range(1e12::LONG)"
    )
    monkeypatch.setattr("ivm.engine.drafts.Draft.fits", lambda *_: True)
    with ivm.connect(closed) as db:
        assert db.view("cycles").value == recount(db.duckdb)


def test_a_renamed_file_works(closed):
    with ivm.connect(closed) as db:
        db.create_view(
            "qualified", CYCLES.replace("FROM A", "FROM rings.main.A").replace("JOIN B", "JOIN rings.B")
        )
    with ivm.connect(closed.rename(closed.with_name("another name.db"))) as db:
        fill(db, seed=1)
        assert_exact(db)
        assert_exact(db, "qualified")
        assert db.view("qualified").pending_changes == 0


def test_a_schema_may_be_called_like_its_file(path):
    with ivm.connect(path) as db:
        db.execute(f"CREATE SCHEMA rings; USE rings.rings; {TABLES}").create_view("cycles", CYCLES)
        fill(db)
        assert_exact(db)
    with ivm.connect(path.rename(path.with_name("other.duckdb"))) as db:
        fill(db.execute("USE rings"), seed=1)
        assert_exact(db)


def test_a_read_only_file_reads_and_says_why_it_does_not_refresh(closed):
    before = closed.read_bytes()
    with ivm.connect(closed, read_only=True) as db:
        assert_exact(db)
        view = db.view("cycles")
        assert view.verify()
        assert "heavy_light" in view.explain()
        for action in (view.refresh, view.drop, lambda: db.create_view("other", CYCLES)):
            with pytest.raises(ivm.Error, match="read-only"):
                action()
    assert closed.read_bytes() == before


def test_an_attached_copy_keeps_its_own_count(closed):
    copy = shutil.copy(closed, closed.with_name("copy.duckdb"))
    theirs = CYCLES.replace("FROM ", "FROM other.").replace("JOIN ", "JOIN other.")
    with ivm.connect(closed) as db:
        db.execute(f"ATTACH '{copy}' AS other; INSERT INTO A VALUES (2, 2)")
        assert db.execute("DELETE FROM other.B WHERE L2 = 2").fetchall() > [(0,)]
        db.apply(db.sql("SELECT 1 AS L3, 1 AS L4"), table="other.C")
        assert_exact(db)
        assert_exact(db, "other.cycles", theirs)
        db.duckdb.execute("CREATE OR REPLACE TABLE other.A AS FROM other.A LIMIT 9")
        assert_exact(db, "other.cycles", theirs)
        assert_exact(db)


def test_a_view_is_made_in_an_attached_database(path):
    theirs = CYCLES.replace("FROM ", "FROM other.").replace("JOIN ", "JOIN other.")
    with ivm.connect() as db:
        db.execute(f"ATTACH '{path}' AS other; USE other; {TABLES}; USE memory")
        with pytest.raises(ivm.UnsupportedQuery, match=r'call it "other"\."cycles"'):
            db.create_view("cycles", theirs)
        db.create_view("other.cycles", theirs)
        db.execute(";".join(f"INSERT INTO other.{table} VALUES (1, 1)" for table in "ABCDD"))
        assert db.execute("SELECT n, current_database() FROM other.cycles").fetchall() == [(2, "memory")]
    with ivm.connect(path) as db:
        fill(db)
        assert_exact(db)


@pytest.mark.parametrize("way", ["csv", "parquet", "copy"])
def test_a_database_copied_by_duckdb_is_repaired(closed, tmp_path, way):
    target = tmp_path / "target.duckdb"
    with duckdb.connect(target) as con:
        if way == "copy":
            con.execute(f"ATTACH '{closed}' AS source; COPY FROM DATABASE source TO target; DETACH source")
        else:
            with duckdb.connect(closed) as source:
                source.execute(f"EXPORT DATABASE '{tmp_path}/out' (FORMAT {way})")
            con.execute(f"IMPORT DATABASE '{tmp_path}/out'")
        con.execute("DELETE FROM A WHERE L1 = 2")
        assert con.execute("FROM cycles").fetchall() == [(recount(con),)]
    with ivm.connect(target) as db:
        assert db.execute("SELECT count(*) FROM duckdb_triggers()").fetchall() == [(12,)]
        fill(db, seed=2)
        assert_exact(db)


def test_a_file_of_duckdb_1_takes_diff_capture(path):
    with duckdb.connect() as con:
        con.execute(f"ATTACH '{path}' AS old (STORAGE_VERSION 'v1.2.0'); USE old; {TABLES}")
    with ivm.connect(path) as db:
        with pytest.raises(ivm.Error, match="capture = 'diff'"):
            db.create_view("cycles", CYCLES)
        db.create_view("cycles", CYCLES, capture="diff")
        fill(db)
        db.duckdb.execute("MERGE INTO A USING (SELECT 1 AS k) ON L1 = k WHEN MATCHED THEN UPDATE SET L2 = 2")
        assert_exact(db)
    with duckdb.connect(path) as con:
        assert "v1." in recount(
            con, "SELECT tags['storage_version'] FROM duckdb_databases() WHERE NOT internal"
        )
    with ivm.connect(path) as db:  # such a file does not keep the word MATERIALIZED
        assert [view.name for view in db.views()] == ["cycles"]
        assert_exact(db)


def test_a_newer_format_is_refused_and_left_untouched(closed):
    with duckdb.connect(closed) as con:
        con.execute("UPDATE _ivm.format SET version = 3")
    before = closed.read_bytes()
    with pytest.raises(ivm.Error, match=r"format 3.*upgrade"):
        ivm.connect(closed)
    with ivm.connect() as db:
        db.execute(f"ATTACH '{closed}' AS later")
        with pytest.raises(ivm.Error, match=r"format 3.*upgrade"):
            db.execute("DROP MATERIALIZED VIEW later.cycles")
        db.execute("DETACH later")
    assert closed.read_bytes() == before


def test_stored_sql_of_another_release_is_replaced(closed):
    with duckdb.connect(closed) as con:
        con.execute("UPDATE _ivm.views SET signature = 'older'")
    with ivm.connect(closed) as db:
        assert_exact(db)
        assert db.execute("SELECT pending_changes FROM ivm_views").fetchall() == [(0,)]
        assert db.execute("FROM _ivm.views WHERE signature = 'older'").fetchall() == []


def test_format_1_opens_whole(path):
    """The file was written by `format_1.sql` beside it, and is never written again."""
    path.write_bytes(gzip.decompress(Path(__file__).with_name("format_1.duckdb.gz").read_bytes()))
    with ivm.connect(path) as db:
        views = db.execute("SELECT name, definition, algorithm, capture FROM ivm_views").fetchall()
        assert [(name, *rest) for name, _, *rest in views] == [
            ("busiest", "recompute", "triggers"),
            ("compared", "heavy_light", "diff"),
            ("cycles", "heavy_light", "triggers"),
            ("paper", "assadi_shah", "triggers"),
            ("per_start", "heavy_light", "triggers"),
        ]
        assert db.view("cycles").value == 9
        assert db.follow("changes", "id") == 1
        for name, definition, *_ in views:
            assert_exact(db, name, definition)
        assert db.view("cycles").value == 12


def test_format_2_opens_whole(path):
    """The file was written by `format_2.sql` beside it, and is never written again."""
    path.write_bytes(gzip.decompress(Path(__file__).with_name("format_2.duckdb.gz").read_bytes()))
    with ivm.connect(path) as db:
        views = db.execute("SET TimeZone = 'UTC'; SELECT name, definition FROM ivm_views").fetchall()
        assert [name for name, _ in views] == ["cycles", "daily", "largest", "rings", "towns", "unknown"]
        for applied in (1, 0):
            for name, definition in views:
                assert_exact(db, name, definition)
            assert (db.follow("changes", "id"), db.poll()) == (applied, applied)
        assert db.execute("FROM towns ORDER BY town").fetchall() == [("north", 6), ("south", 28)]
