"""What a refresh by steps costs, in statements and in rows read."""

import json

import pytest

import ivm
from ivm.strategies import budget
from ivm.strategies.steps import tables
from ivm.strategies.steps.scratch import Scratch
from tests.costs import checksums, statements
from tests.oracle import assert_exact, recount
from tests.strategies.many import as_if_warm

SHOP = """
    CREATE TABLE item AS SELECT range AS id, range % 7 AS kind FROM range(500);
    CREATE TABLE sale AS SELECT range AS id, range % 500 AS item, range % 9 AS shop FROM range(2000);
    CREATE TABLE shop AS SELECT range AS id, range % 2 AS town FROM range(9)"""
SALES = """SELECT town, count(*), max(sale.id)
    FROM sale JOIN item ON item = item.id JOIN shop ON shop = shop.id WHERE kind = 3 GROUP BY town"""
INDEXES = "SELECT count(*) FROM duckdb_indexes()"


def refreshed(db, change):
    """The statements of the refresh after a change."""
    db.execute(change)
    with statements(db) as texts:
        db.view("v").refresh()
    return texts


@pytest.fixture
def db():
    with ivm.connect() as db:
        yield db.execute(SHOP)


def test_a_join_stops_where_it_finds_no_row(db):
    db.create_view("v", SALES)
    missed, found = (" ".join(refreshed(db, f"INSERT INTO sale VALUES (9000, {item}, 1)")) for item in (4, 3))
    assert '"shop" AS _ivm_t0 JOIN' not in missed
    assert '"shop" AS _ivm_t0 JOIN' in found
    assert_exact(db, "v", SALES)


def test_over_small_tables_a_refresh_soon_plans_nothing(db):
    db.create_view("v", SALES)
    for number in range(6):
        texts = refreshed(db, f"INSERT INTO sale VALUES ({9000 + number}, 3, 1)")
    assert not [text for text in texts if not text.startswith(("EXECUTE", "BEGIN", "COMMIT"))]
    assert (
        recount(db._session.background.con, "SELECT sum(estimated_size) FROM duckdb_tables() WHERE temporary")
        == 0
    )
    assert_exact(db, "v", SALES)


@pytest.mark.parametrize(
    "select",
    [
        "SELECT k, s, max(v) FROM big GROUP BY ALL",
        "SELECT k, sum(v) FROM big GROUP BY k",
        "SELECT s, v FROM big",
        "SELECT v, EXISTS (FROM sale WHERE id = k) FROM big",
    ],
)
def test_no_large_stage_is_scanned(db, select, monkeypatch, tmp_path):
    monkeypatch.setattr(tables, "LARGE", 60_000)
    db.execute(
        "CREATE TABLE big AS SELECT range * 7 % 99991 AS k, range % 2 AS s, range AS v FROM range(70000)"
    )
    db.create_view("v", select)
    read, run = [], Scratch.run

    def scans(node):
        facts = node.get("extra_info", {})
        own = [facts["Type"]] if "_ivm.sta" in str(facts.get("Table")) and "Type" in facts else []
        return own + [
            kind for child in node.get("children", node.get("operator", ())) for kind in scans(child)
        ]

    def profiled(self, sql):
        self.con.execute(f"SET enable_profiling = 'json'; SET profiling_output = '{tmp_path}/profile.json'")
        rows = run(self, sql)
        read.extend(scans(json.loads((tmp_path / "profile.json").read_text())))
        return rows

    monkeypatch.setattr(Scratch, "run", profiled)
    as_if_warm(monkeypatch)
    db.execute("UPDATE big SET v = -v WHERE v % 1000 = 1; INSERT INTO sale(id) SELECT k FROM big LIMIT 60")
    db.view("v").refresh()
    assert read and set(read) == {"Index Scan"}
    assert_exact(db.execute("INSERT INTO big VALUES (NULL, 0, NULL), (NULL, 0, NULL)"), "v", select)
    assert_exact(db.execute("DELETE FROM big WHERE rowid = 70000"), "v", select)


def test_a_large_batch_is_not_read_and_the_index_comes_back_in_time(db, monkeypatch):
    monkeypatch.setattr(tables, "LARGE", 1000)
    monkeypatch.setattr(tables, "_SCANS", 2)
    select = "SELECT id, max(item) FROM sale GROUP BY id"
    db.create_view("v", select)
    assert recount(db, INDEXES) == 1
    texts = refreshed(db, "UPDATE sale SET item = item + 1")
    assert not [text for text in texts if "hash(" in text and "LIMIT" not in text]
    for indexes in (0, 0, 1):
        assert not checksums(refreshed(db, "DELETE FROM sale WHERE id = (SELECT max(id) FROM sale)"))
        assert recount(db, INDEXES) == indexes
    # The checksum that the batch left wrong is mended when it is first needed.
    recounts = [
        any("CREATE OR REPLACE TABLE" in text for text in refreshed(db, change))
        for change in [
            "UPDATE sale SET item = 0 FROM range(2) WHERE id = 1",
            "MERGE INTO sale USING range(1) ON id = 2 WHEN MATCHED THEN DELETE",
        ]
    ]
    assert recounts == [True, False]
    assert_exact(db, "v", select)


@pytest.mark.parametrize(
    "select",
    [
        "SELECT max(n) FROM (SELECT count(*) AS n FROM {} UNION ALL SELECT count(*) FROM e)",
        "SELECT a.s, a.d, c.s AS third FROM {}",
        "SELECT a.s + b.s, count(*) FROM {} GROUP BY ALL",
    ],
)
def test_the_first_small_change_after_opening_loads_nothing(path, select, monkeypatch):
    select = select.format("e a JOIN e b ON a.d = b.s JOIN e c ON b.d = c.s AND c.d = a.s")
    with ivm.connect(path) as db:
        db.execute("CREATE TABLE e AS SELECT range % 7 AS s, range % 5 AS d FROM range(30)")
        assert db.create_view("v", select).algorithm != "delta"
    with ivm.connect(path) as db:
        for cost, is_loaded in [(1.0, False), (1.0, False), (0.0, True)]:
            monkeypatch.setattr(budget, "LOAD_COST", cost)
            assert_exact(
                db.execute("INSERT INTO e VALUES (1, 2); DELETE FROM e WHERE rowid = 3"), "v", select
            )
            with db._session.maintainer(db.view("v")._record()).strategy() as strategy:
                [native] = [*strategy._counters.values(), *strategy._searches.values()]
            assert (
                native.holds(recount(db, f"SELECT epoch FROM {db.view('v')._record().layout.progress}"))
                == is_loaded
            )


def test_distinct_starts_from_the_spelling_that_its_rule_takes_for_shown():
    with ivm.connect() as db:
        db.execute(
            "CREATE TABLE z AS SELECT id, (['0', '-0', '1'])[least(id, 2) + 1]::DOUBLE x FROM range(9) r(id)"
        )
        db.create_view("v", "SELECT x::VARCHAR AS x FROM (SELECT DISTINCT x FROM z)")
        assert db.execute("DELETE FROM z WHERE id = 0; FROM v ORDER BY x").fetchall() == [("-0.0",), ("1.0",)]
