"""What we assume of DuckDB, one assumption a test. Run these first on a new version of it.

A test that fails names what differs. Where it pins a fault of DuckDB's, the failure means that a workaround
may no longer be needed. docs/architecture.md lists what rests on each.
"""

import os
import subprocess
import sys
import threading

import duckdb
import pytest

from ivm.duck import messages
from ivm.duck.binder import Binder
from ivm.duck.connection import open_transaction, row
from ivm.duck.references import find_reads
from ivm.duck.tokens import tokenize


@pytest.fixture
def con():
    with duckdb.connect(config={"threads": 1}) as con:
        yield con.execute("""
            CREATE TABLE t(k INT, name TEXT COLLATE nocase, seen TIMESTAMPTZ); CREATE TABLE inbox(k INT);
            CREATE TABLE log(k INT, weight INT, mark UBIGINT)""")


@pytest.fixture
def captured(con):
    old, new = (
        f"SELECT k, {weight}, current_transaction_id() FROM {rows}" for weight, rows in [(-1, "o"), (1, "n")]
    )
    for event, tables, body in [
        ("INSERT", "NEW TABLE AS n", new),
        ("DELETE", "OLD TABLE AS o", old),
        ("UPDATE", "OLD TABLE AS o NEW TABLE AS n", f"{old} UNION ALL {new}"),
    ]:
        con.execute(
            f"CREATE TRIGGER on_{event} AFTER {event} ON t REFERENCING {tables} "
            f"FOR EACH STATEMENT INSERT INTO log {body}"
        )
    return con


def logged(con):
    return sorted(con.execute("SELECT k, weight FROM log").fetchall())


def error(con, sql):
    with pytest.raises(duckdb.Error) as caught:
        con.execute(sql).fetchall()
    return str(caught.value)


# Triggers


def test_triggers_see_insert_copy_the_appender_update_and_truncate(captured, tmp_path):
    captured.execute(
        f"INSERT INTO t(k) VALUES (1); COPY t TO '{tmp_path}/t.csv'; COPY t FROM '{tmp_path}/t.csv'"
    )
    with captured.appender("t") as appender:
        appender.append_row(2, None, None)
    captured.execute("UPDATE t SET k = 3 WHERE k = 2; TRUNCATE t")
    assert logged(captured) == [(1, -1), (1, -1), (1, 1), (1, 1), (2, -1), (2, 1), (3, -1), (3, 1)]


def test_a_row_trigger_elsewhere_repeats_whole_entries_under_one_transaction_id(captured):
    captured.execute("CREATE TRIGGER f AFTER INSERT ON inbox FOR EACH ROW INSERT INTO t(k) VALUES (NEW.k)")
    captured.execute("INSERT INTO inbox VALUES (1), (2)")
    assert logged(captured) == [(1, 1), (1, 1), (2, 1), (2, 1)]
    assert row(captured, "SELECT count(DISTINCT mark) FROM log") == (1,)


def test_an_update_with_several_matches_is_logged_once_for_each(captured):
    captured.execute("INSERT INTO t(k) VALUES (1); DELETE FROM log; UPDATE t SET k = 2 FROM range(2)")
    assert logged(captured) == [(1, -1), (1, -1), (2, 1), (2, 1)]


def test_a_delete_with_several_matches_is_logged_once(captured):
    captured.execute("INSERT INTO t(k) VALUES (1); DELETE FROM log; DELETE FROM t USING range(2)")
    assert logged(captured) == [(1, -1)]


def test_an_update_and_a_concurrent_delete_of_one_row_are_both_logged(captured):
    other = captured.execute("INSERT INTO t(k) VALUES (1); DELETE FROM log").cursor()
    other.execute("BEGIN; DELETE FROM t")
    captured.execute("UPDATE t SET k = 2")
    other.commit()
    assert (logged(captured), row(captured, "SELECT count(*) FROM t")) == ([(1, -1), (1, -1), (2, 1)], (0,))


@pytest.mark.parametrize(
    "sql",
    [
        "MERGE INTO t USING inbox USING (k) WHEN MATCHED THEN DELETE",
        "ALTER TABLE t RENAME TO u",
        "ALTER TABLE t DROP name",
        "ALTER TABLE t ALTER k TYPE BIGINT",
    ],
)
def test_triggers_block_merge_and_alter_until_they_are_dropped(captured, sql):
    error(captured, sql)
    drops = "".join(f"DROP TRIGGER on_{event} ON t;" for event in ("INSERT", "DELETE", "UPDATE"))
    captured.execute(f"BEGIN; {drops} {sql}; COMMIT")


def test_a_triggers_body_is_resolved_in_the_writers_search_path(captured):
    captured.execute("ATTACH ':memory:' AS elsewhere; USE elsewhere")
    assert "log" in error(captured, "INSERT INTO memory.t(k) VALUES (1)")


def test_a_file_of_version_1_has_no_triggers(con, path):
    con.execute(f"ATTACH '{path}' AS old (STORAGE_VERSION 'v1.2.0'); USE old; CREATE TABLE u(k INT)")
    assert "v2.0.0" in error(con, "CREATE TRIGGER f AFTER INSERT ON u FOR EACH STATEMENT DELETE FROM u")


def test_a_trigger_with_transition_tables_cannot_be_kept_to_some_columns(con):
    assert "UPDATE OF is not valid with transition tables" in error(
        con,
        "CREATE TRIGGER u AFTER UPDATE OF k ON t REFERENCING OLD TABLE AS o "
        "FOR EACH STATEMENT INSERT INTO inbox SELECT k FROM o",
    )


def test_triggers_block_a_write_that_has_another_in_its_with_clause(captured):
    assert "top level" in error(captured, "WITH d AS (DELETE FROM inbox RETURNING k) INSERT INTO t(k) FROM d")


def test_replacing_a_table_drops_its_triggers_silently(captured):
    assert row(
        captured.execute("CREATE OR REPLACE TABLE t AS FROM t"), "SELECT count(*) FROM duckdb_triggers()"
    ) == (0,)


def test_a_comment_on_a_table_fails_the_writes_of_older_transactions(con):
    older = con.cursor().execute("BEGIN; FROM t")
    con.execute("COMMENT ON TABLE t IS NULL")
    with pytest.raises(duckdb.TransactionException):
        older.execute("INSERT INTO t(k) VALUES (1); COMMIT")


def test_a_write_to_a_table_with_triggers_names_its_result_count_star(captured):
    assert captured.execute("INSERT INTO t(k) VALUES (1)").description[0][0] == "count_star()"


# Transactions


def test_transaction_ids_grow_and_show_an_open_transaction(con):
    assert open_transaction(con) is None
    first = open_transaction(con.begin())
    assert 0 < first < open_transaction(con.commit().begin())


@pytest.mark.parametrize("failing", ["SELECT 1 // 0", "FROM nowhere"])
def test_an_error_aborts_the_transaction_and_commit_says_nothing(con, failing):
    error(con.execute("BEGIN; INSERT INTO inbox VALUES (1)"), failing)
    assert row(con.execute("COMMIT"), "SELECT count(*) FROM inbox") == (0,)


def test_a_connection_has_one_result(con):
    first = con.execute("SELECT 1")
    con.execute("SELECT 2")
    assert first.fetchall() == [(2,)]


@pytest.mark.parametrize(
    ("change", "is_noticed"),
    [
        ("INSERT INTO inbox VALUES (1); CHECKPOINT", False),
        ("BEGIN; CREATE TABLE other(k INT); ROLLBACK", False),
        ("ATTACH ':memory:' AS far; CREATE TABLE far.other(k INT)", False),
        ("CREATE OR REPLACE TABLE t(k INT)", True),
        ("CREATE MACRO one() AS 1", True),
        ("CREATE TRIGGER f AFTER INSERT ON t FOR EACH STATEMENT INSERT INTO inbox VALUES (1)", True),
    ],
)
def test_a_prepared_statement_is_bound_again_just_when_its_catalog_has_changed(con, change, is_noticed):
    con.execute("PREPARE p AS SELECT current_query_id(), typeof((SELECT 1 FROM inbox))")
    first = row(con, "EXECUTE p")
    con.cursor().execute(change)
    assert (row(con, "EXECUTE p") != first) == is_noticed


def test_a_plan_made_with_no_optimizer_is_kept_and_sees_new_rows(con):
    query = "SELECT current_query_id(), count(*) FROM inbox WHERE k = 7"
    con.execute(f"PREPARE optimized AS {query}")
    con.execute(f"SET enable_optimizer = false; PREPARE plain AS {query}; RESET enable_optimizer")
    before = row(con, "EXECUTE optimized"), row(con, "EXECUTE plain")
    con.execute("INSERT INTO inbox VALUES (7)")
    assert row(con, "EXECUTE optimized")[0] != before[0][0]
    assert row(con, "EXECUTE plain") == (before[1][0], 1)


def test_a_comment_on_a_table_fails_an_older_transaction_that_has_deleted_from_it(con):
    older = con.execute("INSERT INTO inbox VALUES (1)").cursor().execute("BEGIN; DELETE FROM inbox")
    con.execute("COMMENT ON TABLE inbox IS NULL")
    with pytest.raises(duckdb.TransactionException):
        older.commit()


# Queries


def test_no_filter_is_pushed_below_a_limit_by_a_subquery(con):
    con.execute("INSERT INTO inbox VALUES (0)")
    assert con.execute("FROM (FROM inbox LIMIT (SELECT 0)) WHERE 1 // k = 1").fetchall() == []


def test_a_limit_and_a_union_keep_the_order_of_their_rows():
    ordered = "(FROM (FROM range(300000) ORDER BY 1 DESC) LIMIT (SELECT {}))"
    rows = duckdb.connect().execute(f"{ordered.format(0)} UNION ALL {ordered.format('NULL')}").fetchnumpy()
    assert rows["range"].tolist() == list(range(299_999, -1, -1))


def test_grouping_and_joins_apply_a_collation(con):
    con.execute("INSERT INTO t(name) VALUES ('a'), ('A')")
    both = "(SELECT name FROM t UNION ALL SELECT name FROM t)"
    for rows in ("t", both):
        assert row(con, f"SELECT count(*) FROM (SELECT DISTINCT name FROM {rows})") == (1,)
        assert row(con, f"SELECT count(*) FROM (SELECT name, sum(1) FROM {rows} GROUP BY ALL)") == (1,)
        assert row(con, f"SELECT min(n) FROM (SELECT count(*) OVER (PARTITION BY name) n FROM {rows})") > (1,)
    assert row(con, "SELECT count(*) FROM t a JOIN t b ON a.name IS NOT DISTINCT FROM b.name") == (4,)


def test_sort_keys_are_equal_where_floats_are(con):
    key = "create_sort_key('{}'::DOUBLE, 'ASC NULLS LAST')".format
    assert row(con, f"SELECT {key('-0.0')} = {key('0')}, {key('nan')} = {key('-nan')}") == (True, True)


# The plan as JSON


def test_the_plan_spells_out_casts_and_collations(con):
    by_number, by_name = Binder(con).bind("SELECT k = 1.5::DOUBLE, name = name FROM t").outputs
    cast, lowered = by_number.arguments[0], by_name.arguments[0]
    assert (by_number.function, cast.function, cast.type, cast.arguments[0].type) == (
        "=",
        "cast",
        "DOUBLE",
        "INTEGER",
    )
    assert (lowered.function, lowered.arguments[0].collation) == ("lower", "nocase")


def test_the_plan_names_its_tables_and_the_calls_inside_macros(con):
    binding = Binder(con.execute("CREATE MACRO m(x) AS sqrt(x)")).bind("SELECT m(k) FROM t")
    assert binding.tables == {("memory", "main", "t")}
    assert "sqrt" in {call.function for call in binding.calls}


def test_the_plan_shows_try_constants_and_nested_types(con):
    binding = Binder(con).bind("SELECT TRY(k + 1), TRY_CAST(name AS INT), k - 7, 'x', {'a': [seen]} FROM t")
    assert {(call.function, call.tried) for call in binding.calls} >= {
        ("+", True),
        ("cast", True),
        ("-", False),
    }
    *_, difference, text, nested = binding.outputs
    assert (difference.arguments[1].value, text.value) == (7, "x")
    assert ("a", "TIMESTAMP WITH TIME ZONE") in nested.fields


def test_a_query_that_does_not_bind_gives_a_reason_and_no_error(con):
    assert "nowhere" in Binder(con.begin()).bind("FROM nowhere")
    assert row(con, "SELECT 1") == (1,)


def test_the_catalog_tells_unstable_functions_and_those_of_python(con):
    con.create_function("mine", lambda x: x, ["INTEGER"], "INTEGER")
    [[mine], [random], [year]] = map(Binder(con).functions, ["mine", "random", "year"])
    assert (mine.kind, random.unstable, year.unstable, year.partly_unstable) == ("client", True, False, True)


# The parser and the printer


def test_the_printer_puts_parentheses_and_spaces_around_every_operator(con):
    assert Binder(con).canonical("from t select count(*), a+b*c, x::int order by all nulls last") == (
        "SELECT count_star(), (a + (b * c)), CAST(x AS INTEGER) FROM t ORDER BY COLUMNS(*) NULLS LAST"
    )


def test_the_catalog_prints_collations_and_views(con):
    con.execute("CREATE VIEW v AS FROM t")
    assert "VARCHAR COLLATE nocase," in row(con, "SELECT sql FROM duckdb_tables() WHERE table_name = 't'")[0]
    assert row(con, "SELECT sql FROM duckdb_views() WHERE NOT internal") == (
        "CREATE VIEW v AS SELECT * FROM t;",
    )


def test_positions_in_a_statement_count_bytes(con):
    sql = "SELECT 'é' FROM t"
    [table] = find_reads(con, sql).tables
    assert table.start == tokenize(sql)[-1].start == len(sql)


# The wording of errors


def test_the_wording_of_what_triggers_block(captured):
    for sql in (
        "CREATE UNIQUE INDEX one ON t(k); INSERT OR REPLACE INTO t(k) VALUES (1)",
        "CREATE TRIGGER r AFTER INSERT ON t FOR EACH ROW INSERT INTO inbox VALUES (1)",
    ):
        assert messages.is_refused_by_triggers(error(captured, sql))


def test_the_wording_of_a_missing_table(con):
    assert messages.is_missing_log(error(con, "FROM log_0123456789ab"))


def test_the_wording_of_an_interrupt(con):
    timer = threading.Timer(0.2, con.interrupt)
    timer.start()
    message = error(con, "SELECT sum(hash(range)) FROM range(1e12::LONG)")
    timer.join()
    assert messages.is_interrupt(Exception(message))


def test_the_wording_of_a_held_file(path):
    with duckdb.connect(path):
        other = subprocess.run(
            [sys.executable, "-c", "import duckdb, sys; duckdb.connect(sys.argv[1])", path],
            capture_output=True,
            text=True,
        )
    assert messages.is_held_file(other.stderr)
    assert messages.find_holder(other.stderr)[2] == str(os.getpid())


def test_a_delete_returns_a_row_once_however_often_it_matches(con):
    con.execute("CREATE TABLE once AS SELECT 1 AS k")
    deleted = con.execute("DELETE FROM once USING (VALUES (1), (1)) AS d(k) WHERE once.k = d.k RETURNING *")
    assert deleted.fetchall() == [(1,)]
