"""Each row of a table of changes is taken exactly once, or reported."""

import random
import shutil

import duckdb
import pytest

from ivm.duck.connection import transaction
from ivm.errors import InputError
from ivm.ingest.staging import stage
from ivm.ingest.stream import parts
from ivm.sources.feed import FeedConflict
from ivm.sources.table import ranges
from ivm.sources.table.feed import TableFeed

KEYS = {
    "INT": "i - 20",
    "BIGINT": "9223372036854775807 - 39 + i",
    "UBIGINT": "18446744073709551615 - 39 + i",
    "HUGEINT": "i::HUGEINT << 100",
    "DOUBLE": "i / 4",
    "VARCHAR COLLATE nocase": "chr(65 + 32 * (i % 2)::INT) || lpad(i::VARCHAR, 3, '0')",
    "TIMESTAMPTZ": "to_timestamp(i)",
    "UUID": "lpad(i::VARCHAR, 32, '0')::UUID",
}


def connect(key_type="INT", path=":memory:"):
    con = duckdb.connect(path, config={"threads": 1})
    con.execute(f"CREATE TABLE a(x INT, y INT); CREATE TABLE log(seq {key_type}, x INT, y INT DEFAULT 0)")
    return con


def pending_changes(con, changelog, order_by, table):
    feed = TableFeed(changelog, order_by, table)
    return next(parts(con, feed, feed.ledger_row(con)))


def follow(con, changelog="log", order_by="seq", table="a"):
    with transaction(con):
        changes = pending_changes(con, changelog, order_by, table)
        with stage(con, changes, table) as staged:
            staged.write()
    return changes.table["x"].to_pylist()


def add(con, numbers, key="i"):
    con.execute(f"INSERT INTO log(seq, x) SELECT {key}, i FROM unnest(?::BIGINT[]) t(i)", [list(numbers)])


def record_size(con):
    [(name,)] = con.execute("SELECT ranges FROM _ivm.followed").fetchall()
    return len(con.execute(f"FROM _ivm.{name}").fetchall())


@pytest.mark.parametrize("key_type", KEYS)
def test_rows_that_come_in_any_order_are_taken_once(key_type):
    con, numbers = connect(key_type), random.Random(1).sample(range(40), 40)
    for start in range(0, 40, 10):
        add(con, numbers[start : start + 10], KEYS[key_type])
        assert follow(con) == sorted(numbers[start : start + 10])
        if start == 10:
            con.execute("DELETE FROM log WHERE x % 2 = 0")
    assert follow(con) == []
    assert con.execute("SELECT list(x ORDER BY x) FROM a").fetchall() == [(list(range(40)),)]
    if key_type in ("INT", "BIGINT", "UBIGINT"):
        assert record_size(con) == 1


def test_a_late_commit_is_applied():
    con = connect()
    slow = con.cursor().begin()
    add(slow, [2])
    add(con, [1, 3])
    assert follow(con) == [1, 3]
    slow.commit()
    assert follow(con) == [2]


def test_a_failed_follow_records_nothing():
    con = connect()
    con.execute("ALTER TABLE log ADD op VARCHAR DEFAULT '?'")
    add(con, [1], "7")
    with pytest.raises(InputError, match=r"the row of log where seq = '7': the op '\?' is unknown"):
        follow(con)
    con.execute("UPDATE log SET op = '+'")
    assert follow(con) == [1]


@pytest.mark.parametrize("first_time", [True, False])
@pytest.mark.parametrize("committed", [True, False])
def test_of_two_followers_one_fails(first_time, committed):
    con = connect()
    if not first_time:
        add(con, [0])
        follow(con)
    add(con, [5])
    one, other = con.cursor().begin(), con.cursor().begin()
    other.execute("FROM log").fetchall()
    assert len(pending_changes(one, "log", "seq", "a").table) == 1
    if committed:
        one.commit()
    with pytest.raises(FeedConflict):
        pending_changes(other, "log", "seq", "a")
    other.rollback()
    if not committed:
        one.commit()
    assert follow(other) == []


@pytest.mark.parametrize("key_type", ["INT", "DOUBLE"])
def test_the_record_shrinks_with_the_table_and_reports_what_it_forgot(key_type, monkeypatch):
    monkeypatch.setattr(ranges, "OPEN_RANGES", 4)
    con = connect(key_type)
    for start in range(0, 200, 20):
        con.execute("DELETE FROM log")
        add(con, range(start, start + 20, 2))
        assert len(follow(con)) == 10
        assert record_size(con) <= 10 + 2 * 4
    add(con, [177])
    assert follow(con) == [177]
    add(con, [3])
    with pytest.raises(InputError, match=r"is 3.* may have been applied"):
        follow(con)
    con.execute("UPDATE log SET seq = 500 WHERE seq = 3")
    assert follow(con) == [3]


@pytest.mark.parametrize(("key", "words"), [("1", "is '1' in several rows"), ("NULL", "is NULL")])
def test_keys_must_be_unique(key, words):
    con = connect()
    add(con, [1])
    follow(con)
    add(con, [2], key)
    with pytest.raises(InputError, match=words):
        follow(con)


def test_bad_arguments():
    con = connect()
    add(con, [1])
    follow(con)
    for arguments, words in [
        (("nothing", "seq", "a"), "no table 'nothing'"),
        (("log", "time", "a"), "no column 'time'"),
        (("log", "seq", "nothing"), "no table 'nothing'"),
        (("log", "seq", "log"), "its own rows"),
        (("log", "seq", None), "which table"),
        (("log", "x", "a"), 'was followed in order of "seq"'),
    ]:
        with pytest.raises(InputError, match=words):
            follow(con, *arguments)


def test_each_target_has_its_own_record():
    con = connect()
    con.execute("CREATE TABLE b AS FROM a")
    add(con, [1])
    assert [follow(con, table=name) for name in ("a", "b", "main.A")] == [[1], [1], []]


def test_rows_may_name_their_tables_from_another_database():
    con = connect()
    con.execute("""ATTACH ':memory:' AS feed;
        CREATE TABLE feed."the log"("the key" INT, relation VARCHAR, x INT, y INT)""")
    assert follow(con, 'feed."the log"', "the key", None) == []
    con.execute("""INSERT INTO feed."the log" VALUES (1, 'a', 7, 8)""")
    assert [follow(con, 'feed."the log"', "the key", None) for _ in range(2)] == [[7], []]


def test_the_record_survives_a_renamed_file_but_not_a_temporary_table(tmp_path):
    with connect(path=tmp_path / "old.duckdb") as con:
        add(con, [1])
        con.execute("CREATE TEMP TABLE passing AS FROM log")
        assert [follow(con), follow(con, "passing"), follow(con, "passing")] == [[1], [1], []]
    with duckdb.connect(shutil.move(tmp_path / "old.duckdb", tmp_path / "new.duckdb")) as con:
        add(con, [2])
        con.execute("CREATE TEMP TABLE passing AS FROM log")
        assert [follow(con), follow(con, "passing")] == [[2], [1, 2]]
