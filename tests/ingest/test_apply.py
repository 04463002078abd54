"""Staged changes against DuckDB making the same changes one statement at a time."""

import datetime
import os
import random
from collections import Counter
from decimal import Decimal

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ivm
from ivm.duck.arrow import to_arrow
from ivm.errors import ChangeError, InputError
from ivm.ingest.staging import stage
from ivm.sources.feed import Changes

LONG = os.environ.get("IVM_LONG_TESTS") == "1"


@pytest.fixture
def con():
    with duckdb.connect(config={"threads": 1}) as con:
        con.execute("CREATE TABLE a(x INT, y INT); INSERT INTO a VALUES (1, 2), (1, 2), (NULL, 3); BEGIN")
        yield con


def stage_changes(con, changes, table=None, op_column=None, relation_column=None, skip_absent=False):
    return stage(con, Changes(changes, None, op_column, relation_column), table, skip_absent)


def apply(con, changes, **options):
    with stage_changes(
        con, to_arrow(pa.table(changes) if type(changes) is dict else changes), **options
    ) as s:
        s.write()
        return s


def rows(con, table="a"):
    return Counter(con.execute(f"FROM {table}").fetchall())


SCHEMAS = {
    "plain": "CREATE TABLE p(x INT, y INT); CREATE TABLE q(x INT, y INT)",
    "omitted": """CREATE TABLE p(x INT, z INT DEFAULT 9, y INT, g AS (x + 1));
        CREATE TABLE q(y INT, x INT, z INT)""",
    "keys": "CREATE TABLE p(x INT PRIMARY KEY, y INT); CREATE TABLE q(x INT UNIQUE, y INT NOT NULL UNIQUE)",
    "checks": "CREATE TABLE p(x INT, y INT, CHECK (x + y < 4)); CREATE TABLE q(x INT, y INT, UNIQUE (x, y))",
    "indexes": """CREATE TABLE p(x INT, y INT); CREATE UNIQUE INDEX i ON p(y, x);
        CREATE TABLE q(x INT, y INT); CREATE UNIQUE INDEX j ON q((x + y))""",
    "partial key": """CREATE TABLE p(x INT, y INT, z INT DEFAULT 9, UNIQUE (x, z));
        CREATE TABLE q(x INT, y INT)""",
    "foreign key": "CREATE TABLE p(x INT UNIQUE, y INT); CREATE TABLE q(x INT REFERENCES p(x), y INT)",
    "rowid": "CREATE TABLE p(x INT, y INT, rowid INT DEFAULT 0); CREATE TABLE q(x INT, y INT)",
}


def one_by_one(con, change, skip_absent):
    """Whether the change is accepted. A delete takes the newest copy."""
    table, op, x, y = change
    try:
        if op > 0:
            con.execute(f"INSERT INTO {table}(x, y) VALUES (?, ?)", [x, y])
            return True
        same = "x IS NOT DISTINCT FROM $1 AND y IS NOT DISTINCT FROM $2"
        if "rowid" in con.table(table).columns:
            [(copies,)] = con.execute(f"DELETE FROM {table} WHERE {same}", [x, y]).fetchall()
            con.execute(f"INSERT INTO {table}(x, y) SELECT ?, ? FROM range(?)", [x, y, copies - 1])
            return copies > 0 or skip_absent
        newest = f"DELETE FROM {table} WHERE rowid = (SELECT max(rowid) FROM {table} WHERE {same})"
        return con.execute(newest, [x, y]).fetchall() == [(1,)] or skip_absent
    except duckdb.ConstraintException:
        return False


def in_one_transaction(con, changes, skip_absent):
    con.begin()
    accepted = all(one_by_one(con, change, skip_absent) for change in changes)
    con.rollback()
    return accepted


@pytest.mark.parametrize(
    ("schema", "seed"),
    [(name, seed) for name in SCHEMAS for seed in range(12 if LONG else 3 if name == "omitted" else 1)],
)
def test_a_batch_equals_its_changes_in_order(schema, seed):
    rng, skip_absent = random.Random(seed), seed % 3 == 1
    with duckdb.connect(config={"threads": 1}) as con, duckdb.connect(config={"threads": 1}) as oracle:
        con.execute(SCHEMAS[schema])
        oracle.execute(SCHEMAS[schema])
        if schema == "omitted":
            for each in (con, oracle):
                each.execute("INSERT INTO p SELECT i % 3, i, i % 2 FROM range(12) t(i)")

        def table_of(changes):
            names = ["relation", "op", "x", "y"]
            return pa.table([pa.array(column) for column in zip(*changes, strict=True)], names=names)

        for _ in range(2):
            good, probed = [], 0
            while len(good) < (25 if LONG else 9):
                change = (
                    rng.choice("pq"),
                    rng.choice([1, -1]),
                    rng.choice([0, 1, 2, None]),
                    rng.choice([1, 2]),
                )
                if one_by_one(oracle, change, skip_absent):
                    good.append(change)
                elif (probed := probed + 1) % 5 == 0:
                    # Undoing a refused insert at once must not hide it.
                    bad = table_of([*good, change, (change[0], -change[1], *change[2:])])
                    con.begin()
                    with pytest.raises((ChangeError, duckdb.ConstraintException)) as refused:
                        apply(con, bad, skip_absent=skip_absent)
                    con.rollback()
                    if refused.type is ChangeError:
                        # Values are checked first, and undoing the delete of a NULL inserts a NULL.
                        undoing = change[1] < 0 and "NOT NULL" in refused.value.cause
                        assert refused.value.row == len(good) + undoing
                    else:
                        assert schema in ("indexes", "partial key", "foreign key")
            if schema == "foreign key" and not in_one_transaction(con, good, skip_absent):
                # DuckDB cannot delete a stored row and the row that it refers to in one transaction.
                assert all(one_by_one(con, change, skip_absent) for change in good)
                continue
            con.begin()
            with stage_changes(con, table_of(good), skip_absent=skip_absent) as staged:
                if seed % 3 == 2:
                    for seq in range(len(good)):
                        staged.write_one(seq)
                else:
                    staged.write()
            con.commit()
            assert (rows(con, "p"), rows(con, "q")) == (rows(oracle, "p"), rows(oracle, "q"))


def test_a_large_batch_equals_a_multiset(con):
    rng, held = random.Random(0), rows(con)
    for _ in range(2):
        changes, skipped = [], 0
        for _ in range(20_000):
            key, op = (rng.randrange(60), rng.choice([None, *range(40)])), rng.choice([1, -1])
            changes.append((op, *key))
            skipped += held[key] + op < 0
            held[key] = max(0, held[key] + op)
        staged = apply(
            con, pa.table(list(zip(*changes, strict=True)), ["op", "x", "y"]), table="a", skip_absent=True
        )
        assert (rows(con), staged.skipped, staged.count) == (+held, skipped, 20_000 - skipped)


def test_targets_give_their_changes_as_sql(con):
    con.execute('CREATE SCHEMA "s.s"; CREATE TABLE "s.s"."B b"("it\'s" VARCHAR, "select" DATE)')
    changes = {
        " Relation ": ["A", '"s.s"."b B"', "main.a", "a"],
        "OP": ["Delete", "+", " d", "I"],
        "src": ["1", "007", "8", None],
        "dst": ["2", "2020-01-02", "8", "4"],
    }
    with stage_changes(con, pa.table(changes), skip_absent=True) as staged:
        a, b = staged.targets
        assert (b.database, b.schema, b.name, b.columns) == ("memory", "s.s", "B b", ("it's", "select"))
        for _ in range(2):
            assert con.execute(f"FROM {a.sql}").fetchall() == [(1, 2, -1, 0), (8, 8, 0, 2), (None, 4, 1, 3)]
            assert con.execute(f"FROM {b.sql}").fetchall() == [("007", datetime.date(2020, 1, 2), 1, 1)]
            staged.write_one(3)
        assert (staged.count, staged.skipped) == (3, 1)
    assert con.execute("FROM duckdb_views() WHERE NOT internal").fetchall() == []


FRAME = {"op": ["+", "-", "-"], "x": [5, None, 1], "y": [6, 3, 2]}


@pytest.mark.parametrize(
    "make",
    [
        lambda con: pa.record_batch(FRAME),
        lambda con: pa.table(FRAME).to_reader(1),
        lambda con: pd.DataFrame(FRAME, index=[7, 3, 5]),
        lambda con: pd.DataFrame(FRAME).astype({"op": "category"}).set_index("y"),
        lambda con: pl.DataFrame(FRAME),
        lambda con: pl.DataFrame(FRAME).with_columns(
            pl.col("op").cast(pl.Categorical), pl.col("x").cast(str)
        ),
        lambda con: con.sql("FROM (VALUES (1.0::DOUBLE, 5, 6), (-1, NULL, 3), (-1, 1, 2)) t(op, x, y)"),
    ],
)
def test_frames_of_every_library(con, make):
    apply(con, make(con), table="a")
    assert rows(con) == Counter([(1, 2), (5, 6)])


@pytest.mark.parametrize("thing", [None, 3, [(1, 2)], pd.DataFrame({"x": [1, "a"]}), pa.chunked_array([[1]])])
def test_other_things_are_refused(thing):
    with pytest.raises(InputError):
        to_arrow(thing)


@pytest.mark.parametrize(
    "value",
    [
        "340282366920938463463374607431768211455::UHUGEINT",
        "170141183460469231731687303715884105727::HUGEINT",
        "'101'::BIT",
        "'01:00:00+02'::TIMETZ",
        "'2020-01-01 00:00:00+02'::TIMESTAMPTZ",
        "'4ac7a9e9-607c-4c8a-84f3-843f0191e3fd'::UUID",
        "'b'::ENUM('a', 'b')",
        "'nan'::DOUBLE",
        "'\\xff'::BLOB",
        "INTERVAL 3 DAY",
        "[1, NULL]",
        "{'a': 'it''s', 'b': [1.5]}",
        "'{\"a\": 1}'::JSON",
    ],
)
def test_values_of_a_relation_arrive_exactly(con, value):
    con.execute(f"CREATE TABLE t AS SELECT {value} AS k")
    apply(con, con.sql(f"SELECT unnest([1, 1, -1]) AS op, {value} AS k"), table="t")
    assert con.execute(f"SELECT k = {value} FROM t").fetchall() == [(True,), (True,)]


@pytest.mark.parametrize(
    ("type", "good", "stored", "bad"),
    [
        ("INT", " 007", 7, "1.5"),
        ("INT", "1e2", 100, "15e-1"),
        ("INT", "2.00", 2, "seven"),
        ("INT", 2.0, 2, 2.5),
        ("INT", 1, 1, 2**31),
        ("BIGINT", "9007199254740993", 9007199254740993, "9007199254740993.01"),
        ("DOUBLE", 2**53, 2.0**53, 2**53 + 1),
        ("DOUBLE", "0.1", 0.1, "9007199254740993"),
        ("FLOAT", 0.5, 0.5, 1 / 3),
        ("DECIMAL(5,2)", "1.250", Decimal("1.25"), "1.251"),
        ("DECIMAL(5,2)", 0.1, Decimal("0.1"), 0.125),
        ("DATE", "2020/1/2", datetime.date(2020, 1, 2), "2020-01-02 10:00:00"),
        ("DATE", datetime.datetime(2020, 1, 2), datetime.date(2020, 1, 2), datetime.datetime(2020, 1, 2, 3)),
        ("DATE", None, None, 5),
        ("BOOLEAN", 1, True, 2),
        ("ENUM('a', 'b')", "b", "b", "c"),
        ("INT[]", "[1, 2]", [1, 2], "[1, x]"),
        ("INT[]", [1.0], [1], [1.5]),
        ("STRUCT(a INT)", None, None, {"b": 1}),
    ],
)
def test_a_cast_loses_nothing(con, type, good, stored, bad):
    con.execute(f"CREATE TABLE t(k {type})")
    with pytest.raises(ChangeError, match=r"row 2 of the changes: k = .* is not exactly of type"):
        apply(con, {"k": [good, bad]}, table="t")
    apply(con, {"k": [good]}, table="t")
    assert con.execute("FROM t").fetchall() == [(stored,)]


def test_text_is_matched_exactly(con):
    con.execute("CREATE TABLE t(k VARCHAR COLLATE nocase); INSERT INTO t VALUES ('a'), ('A'), ('007'), ('7')")
    staged = apply(con, {"op": [-1] * 3, "k": ["a", "007", "a"]}, table="t", skip_absent=True)
    assert (rows(con, "t"), staged.skipped) == (Counter([("A",), ("7",)]), 1)


@pytest.mark.parametrize(
    ("changes", "options", "row", "words"),
    [
        ({"op": ["+", "merge"], "x": [1, 1], "y": [1, 1]}, {"table": "a"}, 1, "op 'merge' is unknown"),
        ({"op": [1, None], "x": [1, 1], "y": [1, 1]}, {"table": "a"}, 1, "op NULL is unknown"),
        ({"op": [[1]], "x": [1], "y": [1]}, {"table": "a"}, None, "give it as text"),
        ({"relation": ["a", "b"], "x": [1, 1], "y": [1, 1]}, {}, 1, "no table 'b'"),
        ({"relation": ["a\0'"], "x": [1], "y": [1]}, {}, 0, "no table"),
        ({"relation": [""], "x": [1], "y": [1]}, {}, 0, "no table"),
        ({"relation": [None], "x": [1], "y": [1]}, {}, 0, "relation is NULL"),
        ({"relation": ["v"], "x": [1], "y": [1]}, {}, 0, "is a view"),
        ({"x": [1], "y": [1]}, {}, None, "which table"),
        ({"x": [1], "z": [1]}, {"table": "a"}, None, 'needs the column "y"'),
        ({"X": [1], " x": [1], "y": [1]}, {"table": "a"}, None, "2 columns"),
        ({"x": [1], "y": [1]}, {"table": "a", "op_column": "kind"}, None, "op_column is 'kind'"),
        ({"op": [1], "y": [1]}, {"table": "own"}, None, "op_column"),
        ({"x": [1], "y": [1]}, {"table": "wide"}, 0, 'needs the column "z"'),
        ({"op": [-1, -1, -1, 1], "x": [1] * 4, "y": [2] * 4}, {"table": "a"}, 2, "no row with x = 1, y = 2"),
    ],
)
def test_bad_changes_leave_the_transaction_as_it_was(con, changes, options, row, words):
    con.execute("CREATE VIEW v AS FROM a; CREATE TABLE own(op INT, y INT)")
    con.execute("CREATE TABLE wide(x INT, y INT, z INT NOT NULL)")
    before = rows(con)
    with pytest.raises(InputError, match=words) as refused:
        apply(con, changes, **options)
    assert getattr(refused.value, "row", None) == row
    assert rows(con) == before


def test_a_table_may_have_columns_called_op_and_relation(con):
    con.execute("CREATE TABLE t(op VARCHAR, relation VARCHAR)")
    changes = {"kind": ["+"], "to": ["t"], "op": ["x"], "relation": ["y"]}
    apply(con, changes, op_column="kind", relation_column="to")
    apply(con, changes, op_column="kind", table="t")
    assert rows(con, "t") == {("x", "y"): 2}


def test_parents_are_written_before_their_children(con):
    con.execute(
        "CREATE TABLE p(x INT PRIMARY KEY); CREATE TABLE q(x INT REFERENCES p); INSERT INTO p VALUES (1)"
    )
    with pytest.raises(ChangeError, match=r"row 1 .* violates FOREIGN KEY"):
        apply(con, {"relation": ["q", "p"], "x": [2, 2]})
    apply(con, {"relation": ["q", "p", "q"], "x": [1, 2, 2]})
    assert rows(con, "q") == Counter([(1,), (2,)])


def test_a_row_may_refer_to_an_earlier_one_of_its_table(con):
    con.execute("CREATE TABLE t(id INT PRIMARY KEY, parent INT REFERENCES t(id))")
    apply(con, {"id": [1, 2, 3], "parent": [None, 1, 2]}, table="t")
    assert rows(con, "t") == Counter([(1, None), (2, 1), (3, 2)])


def test_no_changes(con):
    assert apply(con, pa.table(FRAME)[:0], table="a").count == 0
    assert apply(con, {"relation": [], "op": []}).targets == []


@pytest.fixture
def payments():
    with ivm.connect() as db:
        yield db.execute(
            "CREATE TABLE q(payer TEXT, payee TEXT, amount INT); "
            "INSERT INTO q VALUES ('a', 'b', 5), ('a', 'c', 5), ('d', 'e', 5), ('d', 'e', 5)"
        )


def misspelt(*changes):
    return pa.table(
        dict(zip(["op", "payer", "beneficiary", "amount"], zip(*changes, strict=True), strict=True))
    )


@pytest.mark.parametrize(
    "changes", [[("delete", "a", "b", 5)], [("insert", "d", "f", 5), ("delete", "d", "e", 5)]]
)
def test_a_delete_that_a_misspelt_column_makes_ambiguous_is_refused(payments, changes):
    before = rows(payments, "q")
    with pytest.raises(InputError, match=rf'row {len(changes)} .*different rows.*"payee".*"beneficiary"'):
        payments.apply(misspelt(*changes), "q")
    assert rows(payments, "q") == before


@pytest.mark.parametrize("change", [("insert", "x", "y", 1), ("delete", "d", "e", 5)])
def test_a_misspelt_column_is_named_with_the_one_that_lacks(payments, change):
    with pytest.warns(UserWarning, match=r'"payee".*"beneficiary"') as caught:
        assert payments.apply(misspelt(change), "q") == 1
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_columns_that_cannot_be_misspelt_draw_no_warning(payments):
    payments.apply(pa.table({"payer": ["x"], "amount": [1]}), "q")
    payments.apply(pa.table({"payer": ["x"], "payee": ["y"], "amount": [1], "note": ["more"]}), "q")
    payments.execute("CREATE TABLE feed AS SELECT 1 AS seq, 'x' AS payer, 2 AS amount, NULL::TEXT AS other")
    assert payments.follow("feed", "seq", "q") == 1
