"""A table of changes that has only grown is followed without a look at its old rows."""

import pytest

import ivm
from tests.costs import statements


@pytest.fixture(params=["i", "3 * i", "make_timestamp(i)", "make_timestamp_ns(i)", "to_timestamp(i)"])
def feed(request):
    rows = f"SELECT {request.param} AS seq, 'e' AS relation, i AS src, 0 AS dst"

    def add(*numbers):
        db.execute(f"INSERT INTO feed {rows} FROM unnest({list(numbers)}::BIGINT[]) AS n(i)")

    with ivm.connect() as db:
        db.execute("CREATE TABLE e(src INT, dst INT)")
        db.execute(f"CREATE TABLE feed AS {rows} FROM range(10, 13) AS n(i)")
        assert db.follow("feed", "seq") == 3
        yield db, add


def applied(db):
    return [src for (src,) in db.execute("SELECT src FROM e ORDER BY rowid").fetchall()]


def test_only_the_new_rows_are_read_and_the_record_has_them(feed):
    db, add = feed
    with statements(db) as texts:
        for numbers in [(14, 13), (), (15, 17, 18, 20)]:
            add(*numbers)
            assert db.follow("feed", "seq") == len(numbers)
    reads = [text for text in texts if '"feed"' in text and "SELECT" in text and "duckdb_" not in text]
    reads = [text for text in reads if "DESCRIBE" not in text]
    assert reads and all("rowid >=" in text or text.startswith("SELECT count(*) FROM") for text in reads)
    add(16, 19)
    assert db.cursor().follow("feed", "seq") == 2
    assert applied(db) == [10, 11, 12, 13, 14, 15, 17, 18, 20, 16, 19]


@pytest.mark.parametrize("numbers", [(12,), (10,), (14, 14), (14, None)])
@pytest.mark.parametrize("deletes", ["false", "src = 11"])
def test_a_repeated_key_is_still_refused(feed, numbers, deletes):
    db, add = feed
    db.execute(f"DELETE FROM feed WHERE {deletes}")
    add(*filter(None, numbers))
    db.execute("INSERT INTO feed(src) SELECT 1 WHERE ?", [None in numbers])
    with pytest.raises(ivm.InputError, match="order by a unique column"):
        db.follow("feed", "seq")


def test_a_lower_key_a_rollback_and_another_table_are_noticed(feed):
    db, add = feed
    add(5)
    assert db.follow("feed", "seq") == 1
    add(13)
    assert db.begin().follow("feed", "seq") == 1
    assert db.rollback().follow("feed", "seq") == 1
    db.execute("ALTER TABLE feed RENAME TO old; CREATE TABLE feed AS FROM old LIMIT 0")
    add(20, 21, 22, 23, 24, 25)
    assert db.follow("feed", "seq") == 6
    assert applied(db) == [10, 11, 12, 5, 13, *range(20, 26)]


def test_rows_that_take_the_rowids_of_deleted_ones_are_found(path):
    with ivm.connect(path) as db:
        db.execute(
            "CREATE TABLE e(src INT); CREATE TABLE feed AS SELECT range AS seq, range AS src FROM range(3)"
        )
        assert db.follow("feed", "seq", "e") == 3
        db.execute("DELETE FROM feed; CHECKPOINT; INSERT INTO feed VALUES (7, 7)")
        assert db.execute("SELECT rowid FROM feed").fetchall() == [(0,)]
        assert db.follow("feed", "seq", "e") == 1


@pytest.mark.parametrize("numbers", [(13, 14, 15), (13, 14, 15, 16), (1, 2, 3)])
def test_rows_that_take_the_rowids_of_deleted_ones_are_new(feed, numbers):
    db, add = feed
    db.execute("DELETE FROM feed; CHECKPOINT")
    add(*numbers)
    assert db.follow("feed", "seq") == len(numbers)
    assert applied(db) == [10, 11, 12, *numbers]


def test_a_row_takes_few_statements():
    with ivm.connect() as db:
        db.execute("CREATE TABLE e(src INT, dst INT); CREATE TABLE feed(seq INT, src INT, dst INT)")
        db.create_view("v", "SELECT count(*) FROM e")
        for number in range(6):
            db.execute("INSERT INTO feed VALUES ($1, $1, 0)", [number])
            with statements(db) as texts:
                assert db.follow("feed", "seq", "e") == 1
            assert any("count(DISTINCT" in text for text in texts) == (number == 0)
        assert len(texts) <= 14 and not [text for text in texts if "duckdb_" in text]
        assert applied(db) == list(range(6))
