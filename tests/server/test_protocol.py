"""Queries, transactions, cursors and errors, through psycopg and through messages written by hand."""

import threading

import psycopg
import pytest
from psycopg.pq import TransactionStatus
from pygwire import messages as m

from tests.oracle import RINGS
from tests.server.serving import Raw, code, eventually, one

ENDLESS = "SELECT sleep_ms(600000)"


def test_one_process_writes_and_another_reads_the_count(served, pg):
    pg.execute(f"CREATE TABLE e(src INT, dst INT); CREATE MATERIALIZED VIEW rings AS {RINGS}")
    with served.connect("reader") as reader:
        for edge in [(1, 2), (2, 3), (3, 4), (4, 1), (2, 1), (4, 4), (3, 2)]:
            pg.execute("INSERT INTO e VALUES (%s, %s)", edge)
            assert one(reader, "SELECT n FROM rings") == one(reader, RINGS)
        assert one(reader, "FROM rings") > 4


def test_commands_are_tagged_with_their_counts(pg):
    for sql, tag in [
        ("CREATE OR REPLACE TABLE t(a INT)", "CREATE TABLE"),
        ("CREATE MATERIALIZED VIEW v AS SELECT count(*) FROM t", "CREATE MATERIALIZED VIEW"),
        ("INSERT INTO t FROM range(5)", "INSERT 0 5"),
        ("WITH two AS (SELECT 2 AS n) UPDATE t SET a = -a WHERE a < (FROM two)", "UPDATE 2"),
        ("DELETE FROM t WHERE a > 1 RETURNING a", "DELETE 3"),
        ("MERGE INTO t USING (SELECT 9 AS a) s ON s.a = t.a WHEN NOT MATCHED THEN INSERT", "MERGE 1"),
        ("FROM t", "SELECT 3"),
        ("WITH gone AS (DELETE FROM t WHERE a = 9 RETURNING a) SELECT * FROM gone", "SELECT 1"),
        ("FROM t", "SELECT 2"),
        ("EXPLAIN MATERIALIZED VIEW v", "EXPLAIN"),
        ("EXPLAIN (FORMAT json) FROM t", "EXPLAIN"),
        ("PREPARE p AS INSERT INTO t VALUES ($1)", "PREPARE"),
        ("EXECUTE p(1)", "INSERT 0 1"),
        ("DEALLOCATE p", "DEALLOCATE"),
        ("REFRESH MATERIALIZED VIEW v", "REFRESH"),
        ("DISCARD ALL", "DISCARD ALL"),
    ]:
        assert pg.execute(sql).statusmessage == tag


def test_errors_have_fitting_codes(pg):
    pg.execute("CREATE TABLE t(a INT PRIMARY KEY, b INT NOT NULL CHECK (b > 0)); INSERT INTO t VALUES (1, 1)")
    pg.execute("CREATE TABLE u(a INT REFERENCES t(a))")
    for sql, expected in [
        ("SELEC 1", "42601"),
        ("SELECT 1 +", "42601"),
        ("FROM absent", "42P01"),
        ("SELECT absent FROM t", "42703"),
        ("SELECT absent(1)", "42883"),
        ("CREATE TABLE t(a INT)", "42P07"),
        ("INSERT INTO t VALUES (1, 1)", "23505"),
        ("INSERT INTO t VALUES (2, NULL)", "23502"),
        ("INSERT INTO t VALUES (2, 0)", "23514"),
        ("INSERT INTO u VALUES (7)", "23503"),
        ("SELECT 'x'::INT", "22P02"),
        ("SELECT 'x'::DATE", "22007"),
        ("SELECT 2147483647::INT + 1::INT", "22003"),
        (
            "SELECT current_date, if(range = 900000, 'x', '1')::INT FROM range(999999)",
            "22P02",
        ),
        ("CREATE MATERIALIZED VIEW v AS SELECT random() FROM t", "0A000"),
        ("REFRESH MATERIALIZED VIEW absent", "42P01"),
        ("EXECUTE absent", "26000"),
        ("FETCH absent", "34000"),
    ]:
        assert code(pg, sql) == expected, sql


def test_a_transaction_has_a_status_and_fails_as_a_whole(served, pg):
    pg.execute("CREATE TABLE t(a INT)")
    with served.connect() as other:
        pg.execute("BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO t VALUES (1)")
        assert pg.info.transaction_status == TransactionStatus.INTRANS
        assert (one(pg, "SELECT count(*) FROM t"), one(other, "SELECT count(*) FROM t")) == (1, 0)
        assert code(pg, "SELEC") == "42601"
        assert pg.info.transaction_status == TransactionStatus.INERROR
        assert code(pg, "SELECT 1") == "25P02"
        assert pg.execute("COMMIT").statusmessage == "ROLLBACK"
        pg.execute("BEGIN; INSERT INTO t VALUES (2); COMMIT")
        assert other.execute("FROM t").fetchall() == [(2,)]
    assert code(pg, "BEGIN; SET TRANSACTION READ ONLY; DELETE FROM t") == "25006"


def test_a_script_or_a_pipeline_is_all_or_nothing(pg):
    pg.execute("CREATE TABLE t(a INT PRIMARY KEY)")
    assert code(pg, "INSERT INTO t VALUES (1); INSERT INTO t VALUES (1)") == "23505"
    with pytest.raises(psycopg.errors.UniqueViolation):
        pg.cursor().executemany("INSERT INTO t VALUES (%s)", [(1,), (2,), (1,), (3,)])
    assert pg.info.transaction_status == TransactionStatus.IDLE
    assert one(pg, "SELECT count(*) FROM t") == 0
    pg.cursor().executemany("INSERT INTO t VALUES (%s)", [(1,), (2,)])
    assert one(pg, "SELECT count(*) FROM t") == 2


def test_a_savepoint_is_returned_to_only_if_nothing_need_be_undone(pg):
    pg.execute("CREATE TABLE t(a INT); COMMIT; BEGIN; SAVEPOINT s")
    assert code(pg, "FROM absent") == "42P01"
    pg.execute("ROLLBACK TO s; INSERT INTO t VALUES (1)")
    assert code(pg, "ROLLBACK TO SAVEPOINT s") == "0A000"
    assert code(pg, "ROLLBACK TO SAVEPOINT s") == "0A000"
    pg.execute("COMMIT")
    assert one(pg, "SELECT count(*) FROM t") == 0


def test_a_conflict_fails_a_transaction_and_delays_a_first_statement(served, pg):
    pg.execute("CREATE TABLE t AS SELECT 0 AS a")
    with served.connect() as other:
        other.execute("BEGIN; UPDATE t SET a = a + 1")
        assert code(pg, "BEGIN; FROM t; UPDATE t SET a = a + 10") == "40001"
        pg.execute("ROLLBACK")
        commit = threading.Timer(0.1, other.execute, ["COMMIT"])
        commit.start()
        pg.execute("UPDATE t SET a = a + 100")
        commit.join()
    assert one(pg, "FROM t") == 101


@pytest.mark.parametrize("last", ["SELECT 1", ENDLESS])
def test_a_client_that_drops_is_rolled_back(served, pg, last):
    pg.execute("CREATE TABLE t AS SELECT 0 AS a")
    with Raw(served) as raw:
        assert raw.kinds(m.Query("BEGIN; UPDATE t SET a = 1")) == "CCZ"
        raw.send(m.Query(last))
    pg.execute("UPDATE t SET a = a + 10")
    assert one(pg, "FROM t") == 10


def test_a_statement_is_cancelled_and_the_connection_goes_on(pg):
    done = threading.Event()

    def cancel():
        while not done.wait(0.1):
            pg.cancel_safe()

    thread = threading.Thread(target=cancel)
    thread.start()
    try:
        assert code(pg, ENDLESS) == "57014"
    finally:
        done.set()
        thread.join()
    assert one(pg, "SELECT 1") == 1


def test_a_cancel_needs_the_key_and_a_timeout_needs_none(served):
    with served.connect(options="-c statement_timeout=400ms") as pg, Raw(served, None) as raw:
        wrong = threading.Timer(0.1, raw.send, [m.CancelRequest(pg.info.backend_pid, b"\0\0\0\0")])
        wrong.start()
        with pytest.raises(psycopg.errors.QueryCanceled, match="statement timeout"):
            pg.execute(ENDLESS)
        wrong.join()


def test_warnings_arrive_as_notices_each_time(pg):
    notices = []
    pg.add_notice_handler(lambda notice: notices.append((notice.sqlstate, notice.message_primary)))
    pg.execute("COMMIT")
    assert notices.pop() == ("25P01", "there is no transaction in progress")
    pg.execute("CREATE TABLE t(a INT)")
    for _ in range(2):
        pg.execute("CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT median(a) FROM t")
        state, message = notices.pop()
        assert state == "01000" and "MEDIAN" in message


def test_a_cursor_gives_pieces_while_other_statements_run(served):
    with served.connect(autocommit=False) as pg:
        pg.execute("SELECT 1")
        with pg.cursor("a") as first, pg.cursor("b", binary=True, withhold=True) as second:
            first.execute("SELECT range FROM range(%s)", [100_000])
            second.execute("SELECT range, DATE '2020-01-01' FROM range(5000)")
            assert first.fetchmany(2) == [(0,), (1,)]
            assert one(pg, "SELECT 7") == 7
            first.scroll(3)
            assert first.fetchall() == [(n,) for n in range(5, 100_000)]
            pg.commit()
            assert [n for n, _ in second] == list(range(5000))


def test_a_portal_is_suspended_and_goes_on(served):
    with Raw(served) as raw:
        endless = m.Parse("s", "FROM range(10000000000000)")
        assert raw.kinds(endless, m.Bind("", "s"), m.Execute("", 2), m.Sync()) == "12DDsZ"
        raw.kinds(m.Query("BEGIN"))
        assert raw.kinds(m.Parse("", "FROM range(3)"), m.Bind("p"), m.Execute("p", 2), m.Sync()) == "12DDsZ"
        raw.kinds(m.Query("SELECT 9"))
        raw.send(m.Describe("P", "p"), m.Flush(), m.Execute("p", 2), m.Sync())
        assert [payload[-1:] for kind, payload in raw.until() if kind == b"D"] == [b"2"]


@pytest.mark.parametrize(("last", "answer", "rows"), [("0", "CZ", 1), ("error('late')", "EZ", 0)])
def test_a_commit_after_an_unread_result_tells_the_truth(served, pg, last, answer, rows):
    """Dropping the rest of a query that may write fails DuckDB's transaction, and its COMMIT hides that."""
    pg.execute("CREATE TABLE t(a INT); CREATE SEQUENCE s")
    with Raw(served) as raw:
        raw.kinds(m.Query("BEGIN; INSERT INTO t VALUES (1)"))
        numbers = m.Parse("", f"SELECT nextval('s'), if(range < 1999999, range, {last}) FROM range(2000000)")
        assert raw.kinds(numbers, m.Bind("p"), m.Execute("p", 1), m.Sync()) == "12DsZ"
        assert (raw.kinds(m.Query("COMMIT")), one(pg, "SELECT count(*) FROM t")) == (answer, rows)


def test_a_statement_is_described_without_being_run(served, pg):
    pg.execute("CREATE TABLE t(a INT, d DATE)")
    pg.pgconn.prepare(b"s", b"INSERT INTO t VALUES ($1, $2) RETURNING a + 1 AS b, d")
    described = pg.pgconn.describe_prepared(b"s")
    assert [described.param_type(at) for at in (0, 1)] == [23, 1082]
    assert [(described.fname(at), described.ftype(at)) for at in (0, 1)] == [(b"b", 23), (b"d", 1082)]
    with Raw(served) as raw:
        write = m.Parse("", "INSERT INTO t(a) VALUES (1) RETURNING *")
        assert raw.kinds(write, m.Bind(), m.Describe("P", ""), m.Sync()) == "12TZ"
    assert one(pg, "SELECT count(*) FROM t") == 0


def test_rows_keep_the_types_that_were_described(served, pg):
    pg.execute("CREATE TABLE t AS SELECT 1::INT AS a")
    with Raw(served) as raw:
        assert raw.kinds(m.Parse("s", "FROM t"), m.Describe("S", "s"), m.Sync()) == "1tTZ"
        run = m.Bind("", "s", result_formats=[1]), m.Execute(), m.Sync()
        assert raw.kinds(*run) == "2DCZ"
        pg.execute("ALTER TABLE t ALTER a TYPE FLOAT")
        assert raw.kinds(*run) == "2EZ"


def test_after_an_error_messages_are_skipped_until_sync(served):
    with Raw(served) as raw:
        good = m.Parse("", "SELECT 1"), m.Bind(), m.Execute()
        assert raw.kinds(m.Bind("", "absent"), *good, m.Sync()) == "EZ"
        assert raw.kinds(*good, m.Sync()) == "12DCZ"
        assert raw.kinds(m.Query(" -- nothing")) == "IZ"
        assert raw.kinds(m.Parse("", "SELECT 1; SELECT 2"), m.Sync()) == "EZ"
        assert raw.kinds(b"Q\0\0\0\x06\xff\0") == "EZ"


def test_settings_belong_to_one_connection(served, pg):
    moment = "SELECT (TIMESTAMPTZ '2024-01-01 00:00:00+00')::TEXT"
    with served.connect(options="-c TimeZone=UTC") as other:
        pg.execute("SET TIME ZONE 'Asia/Tokyo'")
        assert pg.info.parameter_status("TimeZone") == one(pg, "SHOW timezone") == "Asia/Tokyo"
        assert (one(pg, moment), one(other, moment)) == ("2024-01-01 09:00:00+09", "2024-01-01 00:00:00+00")
        other.execute("BEGIN; SET LOCAL timezone = 'Asia/Tokyo'; COMMIT")
        assert one(other, "SHOW TIME ZONE") == "UTC"
    assert code(pg, "SET client_encoding = 'latin1'") == "0A000"
    assert code(pg, "SET no_such = 1") == "42704"


def test_a_count_beyond_bigint_arrives_as_numeric(served, pg):
    pg.execute("CREATE TABLE e AS SELECT 1 AS src, 1 AS dst FROM range(70000)")
    pg.execute(f"CREATE MATERIALIZED VIEW rings AS {RINGS}")
    with served.connect("reader", autocommit=False) as reader:
        for client, sql in [(pg, "FROM rings"), (reader, "SELECT n FROM rings")]:
            cursor = client.execute(sql)
            assert (cursor.description[0].type_code, cursor.fetchall()) == (1700, [(70000**4,)])


def test_views_are_refreshed_in_the_background(served, pg):
    pg.execute("CREATE TABLE t(a INT); CREATE MATERIALIZED VIEW v AS SELECT a, count(*) FROM t GROUP BY a")
    pg.execute("INSERT INTO t VALUES (1)")
    with served.connect("reader") as reader:
        eventually(lambda: one(reader, "SELECT pending_changes FROM ivm_views") == 0)
