"""What a refresh by steps costs, in statements and in rows read."""

import re

import pytest

import ivm
from ivm.capture.pending import Pending
from ivm.strategies import budget
from ivm.strategies.steps import scratch, tables
from ivm.strategies.steps.scratch import Scratch
from tests.costs import checksums, scans, statements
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
        "SELECT k, stddev_pop(v) FROM big GROUP BY k",
        "SELECT v, shop FROM big LEFT JOIN sale ON id = k AND s = shop",
        "SELECT v, shop FROM big ASOF LEFT JOIN sale ON id = k AND v >= item",
        "SELECT k, shop FROM (SELECT k, count(*) AS n FROM big GROUP BY k) JOIN sale ON id = k AND n = shop",
    ],
)
def test_no_large_stage_is_scanned(db, select, monkeypatch, tmp_path):
    monkeypatch.setattr(tables, "LARGE", 60_000)
    db.execute(
        "CREATE TABLE big AS SELECT range * 7 % 99991 AS k, range % 2 AS s, range AS v FROM range(70000)"
    )
    db.create_view("v", select)
    read = scans(monkeypatch, tmp_path)
    as_if_warm(monkeypatch)
    db.execute("UPDATE big SET v = -v WHERE v % 1000 = 1; INSERT INTO sale SELECT k, 3, 1 FROM big LIMIT 60")
    db.view("v").refresh()
    facts = [scan["extra_info"] for scan in read]
    assert {each["Type"] for each in facts if "_ivm.sta" in each["Table"]} == {"Index Scan"}
    assert_exact(db.execute("INSERT INTO big VALUES (NULL, 0, NULL), (NULL, 0, NULL)"), "v", select)
    assert_exact(db.execute("DELETE FROM big WHERE rowid = 70000"), "v", select)


@pytest.mark.parametrize("other, lookups", [("b", 1), ("a", 2)])
def test_a_join_reads_its_large_tables_in_one_statement_unless_they_are_the_same(db, other, lookups):
    db.execute(
        "CREATE TABLE a AS SELECT range AS k, range + 1 AS v FROM range(60000); CREATE TABLE b AS FROM a"
    )
    select = f"SELECT count(*) FROM a AS x JOIN {other} AS y ON x.v = y.k"
    db.create_view("v", select)
    texts = refreshed(db, "INSERT INTO a VALUES (5, 7), (7, 9); INSERT INTO b VALUES (7, 5)")
    assert sum(bool(re.search(r'"[ab]" AS _ivm_t0 JOIN', text)) for text in texts) == lookups
    assert_exact(db, "v", select)


def test_inserts_are_not_netted_for_a_maximum_unless_they_come_through_a_join(db):
    db.create_view("v", "SELECT shop, max(id) FROM sale GROUP BY shop")
    assert not [text for text in refreshed(db, "INSERT INTO sale VALUES (9000, 1, 1)") if "HAVING" in text]
    db.view("v").drop()
    # Both tables gain a row. Of the join's three terms, one undoes what the other two have twice.
    select = "SELECT sale.id FROM sale JOIN item ON item = item.id ORDER BY 1 DESC LIMIT 3"
    db.create_view("v", select)
    assert_exact(
        db.execute("INSERT INTO sale VALUES (9001, 500, 1); INSERT INTO item VALUES (500, 1)"), "v", select
    )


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


def warm(db, change, times=4):
    for _ in range(times):
        db.execute(change).execute("FROM v").fetchall()


def test_an_insert_does_not_look_again_at_rows_that_have_a_partner(db):
    select = "SELECT id, EXISTS (FROM sale WHERE item = item.id) AS is_sold FROM item"
    db.execute("DELETE FROM sale WHERE item = 1").create_view("v", select)
    changes = [f"INSERT INTO sale VALUES (9000, {item}, 1)" for item in (2, 1)]
    for change, reads_sales in zip([*changes, "DELETE FROM sale WHERE id = 9000"], [0, 1, 1], strict=True):
        texts = [text for text in refreshed(db, change) if "SEMI JOIN" in text and '."sale"' in text]
        assert bool(texts) == reads_sales
        assert_exact(db, "v", select)


def test_more_rows_can_make_an_exists_over_an_aggregate_false(db):
    select = """SELECT id FROM shop
        WHERE EXISTS (SELECT 1 FROM sale WHERE shop = shop.id HAVING max(sale.id) < 5000)"""
    db.create_view("v", select)
    assert_exact(db.execute("INSERT INTO sale VALUES (9000, 1, 1)"), "v", select)


@pytest.mark.parametrize("other", ["this", "another refreshes", "it is recounted", "it is undone"])
def test_what_a_join_lets_through_of_a_calm_table_is_copied_until_that_changes(path, other, monkeypatch):
    monkeypatch.setattr(tables, "_CALM", 2)
    select = "SELECT kind, count(*) FROM sale JOIN big ON item = big.id WHERE kind < 3 GROUP BY kind"
    sell, change = "INSERT INTO sale VALUES (9000, 5, 1)", "UPDATE big SET kind = 1 WHERE id = 5"
    copies = "SELECT count(*) FROM duckdb_tables() WHERE temporary AND estimated_size > 0"
    with ivm.connect(path) as db, ivm.connect(path) as second:
        db.execute(f"{SHOP}; CREATE TABLE big AS SELECT range AS id, range % 100 AS kind FROM range(60000)")
        db.create_view("v", select)
        warm(db, sell)
        assert not [text for text in refreshed(db, sell) if '."big"' in text and "JOIN" in text]
        if other == "another refreshes":
            second.execute(change).execute("FROM v")
        elif other == "it is recounted":
            warm(db, f"{change}; INSERT INTO sale SELECT 0, -1, 0 FROM range(30000)", times=1)
        elif other == "it is undone":
            with monkeypatch.context() as patch, pytest.raises(KeyError):
                patch.setattr(Scratch, "clear", lambda self: {}[0])
                warm(db, change, times=1)
        else:
            db.execute(change)
        for _ in range(4):
            assert_exact(db.execute(sell), "v", select)
        assert recount(db._session.background.con, copies) == 1


@pytest.mark.parametrize("select", ["SELECT shop, count(*) FROM sale GROUP BY shop", SALES])
def test_a_read_with_nothing_pending_takes_two_statements(db, select):
    db.create_view("v", select)
    warm(db, "SELECT 1")
    with statements(db) as texts:
        db.execute("FROM v").fetchall()
    assert len(texts) == 2
    db.execute("BEGIN; INSERT INTO sale VALUES (9000, 3, 1)")
    assert_exact(db, "v", select)
    assert_exact(db.execute("ROLLBACK"), "v", select)


@pytest.mark.parametrize(
    "fault",
    [
        """CREATE TABLE o(x INT);
        CREATE TRIGGER copying AFTER INSERT ON o FOR EACH ROW INSERT INTO sale VALUES (NEW.x, 3, 1)
        --
        INSERT INTO o VALUES (9001), (9002)""",
        """SELECT 1
        --
        DROP TRIGGER {name} ON sale; INSERT INTO sale VALUES (9001, 3, 1); {sql};
        INSERT INTO sale VALUES (9002, 3, 1)""",
    ],
    ids=["a row trigger repeats entries", "a trigger was away"],
)
def test_the_tables_are_counted_again_where_the_log_could_be_wrong(db, fault):
    db.create_view("v", SALES)
    inserting = "table_name = 'sale' AND ends_with(trigger_name, '_insert')"
    [(name, sql)] = db.execute(
        f"SELECT trigger_name, sql FROM duckdb_triggers() WHERE {inserting}"
    ).fetchall()
    before, after = fault.format(name=name, sql=sql.rstrip(";")).split("--")
    db.duckdb.execute(before)
    warm(db, "INSERT INTO sale VALUES (9000, 3, 1)")
    assert not [text for text in refreshed(db, "DELETE FROM sale WHERE id = 1") if "count(*) AS n" in text]
    db.duckdb.execute(after)
    assert_exact(db, "v", SALES)


def test_few_groups_come_and_go_in_place(db):
    select = "SELECT nullif(shop, 2) AS shop, sum(id) FROM sale GROUP BY ALL"
    db.create_view("v", select)
    for change in ["UPDATE sale SET shop = 20 WHERE id = 2", "DELETE FROM sale WHERE id = 2 OR id = 11"]:
        assert not [text for text in refreshed(db, change) if "MERGE" in text]
        assert_exact(db, "v", select)


def test_a_warm_refresh_notices_that_a_setting_has_changed(db):
    select = "SELECT shop, count(*) FROM sale WHERE chr(65 + 32 * (id % 2)::INT) = 'a' GROUP BY shop"
    db.create_view("v", select)
    warm(db, "INSERT INTO sale VALUES (9000, 3, 1)")
    db.execute("SET GLOBAL default_collation = 'nocase'")
    refreshed(db, "INSERT INTO sale VALUES (9002, 3, 1), (-1, 0, 0); DELETE FROM sale WHERE id = -1")
    assert_exact(db.execute("RESET GLOBAL default_collation"), "v", select)


def test_a_row_that_came_and_went_is_never_seen_and_only_then_is_the_log_netted(db):
    select = "SELECT shop, sum(id::UINTEGER) FROM sale GROUP BY shop"
    db.create_view("v", select)
    came, went = "INSERT INTO sale VALUES (-1, 1, 1)", "DELETE FROM sale WHERE id < 2"
    for change, is_netted in [(f"{came}; {went}", True), ("UPDATE sale SET id = 0 WHERE id = 5", False)]:
        texts = " ".join(refreshed(db, change))
        assert ("sum(_ivm_weight)" in texts, "ROLLBACK" in texts) == (is_netted, False)
        assert_exact(db, "v", select)


def test_tables_of_a_refresh_that_was_rolled_back_are_made_again(db, monkeypatch):
    """The lower view makes some for its first delete, and the upper one sees them before it fails."""
    select = "SELECT sum(n) FROM lower"
    db.create_view("lower", "SELECT shop, max(id) AS n FROM sale GROUP BY shop")
    view = db.create_view("v", select)
    for number in range(4):
        refreshed(db, f"INSERT INTO sale VALUES ({9000 + number}, 3, 1)")
    consume = Pending.consume

    def interrupted(self):
        if self._capture.layout.lower:
            raise KeyboardInterrupt
        return consume(self)

    db.execute("DELETE FROM sale WHERE id = 9003")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Pending, "consume", interrupted)
        view.refresh()
    view.refresh()
    assert_exact(db, "v", select)


def test_plans_are_renewed_after_another_temporary_table(db):
    db.create_view("v", SALES)
    change = "INSERT INTO sale VALUES (9000, 3, 1)"
    warm(db, change)
    db._session.background.con.execute("CREATE TEMP TABLE other(x INT)")
    texts = [text for _ in range(scratch._TRUST + 3) for text in refreshed(db, change)]
    assert any(text.startswith("PREPARE") and "_ivm_scratch" in text for text in texts)


def test_a_row_that_has_left_is_not_looked_up(db):
    select = "SELECT id, (SELECT max(kind) FROM item WHERE item.id = sale.item) FROM sale"
    db.create_view("v", select)
    for change, lookups in [
        ("INSERT INTO sale VALUES (9000, 3, 1)", 1),
        ("DELETE FROM sale WHERE id = 5", 0),
    ]:
        assert any('"main"."item"' in text for text in refreshed(db, change)) == lookups
    assert_exact(db, "v", select)
