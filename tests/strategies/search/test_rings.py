"""`ivm_rings`: the macro against brute force, and views against the macro."""

import random
from collections import Counter

import duckdb
import pytest

import ivm
from tests.counting.search.brute_force import Edge, random_case, rings
from tests.strategies.harness import some
from tests.strategies.search.payments import KEYS, MOMENTS, Payments, ring, spelled

pytestmark = pytest.mark.usefixtures("by_changes")


@pytest.mark.parametrize("seed", some(range(120), 12))
def test_the_macro_against_brute_force(seed):
    rules, changes = random_case(random.Random(seed))
    edges = Counter(edge for edge, _ in changes[:25])
    edge = changes[0][0]
    options = rules | {"time": edge.time is not None and "t", "amount": edge.amount is not None and "a"}
    arguments = "".join(
        f", {name} := {value}" for name, value in options.items() if value is not None and value is not False
    )
    kind = "DOUBLE" if isinstance(edge.amount, float) else "BIGINT"
    with ivm.connect() as db:
        db.execute(f"CREATE TABLE p(u BIGINT, v BIGINT, t HUGEINT, a {kind})")
        db.executemany("INSERT INTO p VALUES (?, ?, ?, ?)", list(edges.elements()))
        found = Counter()
        for length, vertices, *lists, ids in db.execute(f"FROM ivm_rings(p, u, v{arguments})").fetchall():
            assert ids is None and length == len(vertices)
            columns = vertices, vertices[1:] + vertices[:1], *(values or [None] * length for values in lists)
            found[tuple(map(Edge, *columns))] += 1
    assert found == rings(Counter({e: n for e, n in edges.items() if e.source != e.target}), **rules)


def call(options):
    return f"ivm_rings(p, u, v, min_length := 2, max_length := 4, {options})"


SELECTS = [
    "FROM ivm_rings(p, u, v)",
    f"FROM {call('time := t, within := 4, amount := a, keeps := 0.8, ties := true, id := id')}",
    f"SELECT amounts, ids FROM {call('amount := a::VARCHAR::FLOAT, id := [id, t]')}",
    f"SELECT length, count(*) FROM {call('time := t, amount := a, keeps := 0.8')} GROUP BY 1",
    f"SELECT count(*) FROM {call('time := t * 2 + 1, ties := true')}",
    f"SELECT x, count(*), sum(times[1]) FROM {call('time := t')}, unnest(vertices) AS v(x) GROUP BY x",
    f"SELECT r.n, p.id FROM {call('time := t')} AS r(n, path) JOIN p ON p.u = path[1] AND p.t = 9",
    f"SELECT length FROM {call('time := t')} WHERE times[1] > 0 ORDER BY 1 DESC LIMIT 30",
    "WITH e AS (SELECT DISTINCT u::TINYINT AS u, v::DOUBLE AS v, t FROM p) FROM ivm_rings(e, v, u, 2, 3, t)",
    "FROM ivm_rings('main.p', target := u, source := v, id => id::VARCHAR, time := NULL)",
]


@pytest.mark.parametrize("select", some(SELECTS[::-1], 8), ids=SELECTS.index)
def test_views(select):
    Payments(select, rows=30).check(select)


@pytest.mark.parametrize("key", some(list(KEYS)[::-1], 10))
def test_keys_of_any_type(key):
    Payments(key, key, rows=20).check("SELECT vertices FROM ivm_rings(p, u, v, 2, 3)", rounds=1)


ENDLESS = [*MOMENTS, "'infinity'", "'-infinity'"]
EXTREMES = ["-9223372036854775808", "-9223372036854775807", "0", "9223372036854775806", "9223372036854775807"]
REALS = ["0", "'-0'", "0.1", "0.3", "0.30000000000000004", "1e300", "'nan'", "'-inf'"]
TIMES = [
    ("TIMESTAMP", ENDLESS, "INTERVAL 2 DAY", True),
    ("TIMESTAMP", ENDLESS, "NULL", True),
    ("TIMESTAMP", ENDLESS, "INTERVAL 1 MONTH", False),
    ("TIMESTAMPTZ", MOMENTS, "INTERVAL 26 HOUR", True),
    ("TIMESTAMP_S", MOMENTS, "INTERVAL '1 day 1 microsecond'", True),
    ("TIMESTAMP_NS", MOMENTS, "INTERVAL 1 DAY", False),
    ("DATE", ENDLESS, "2", True),
    ("DATE", MOMENTS, "INTERVAL 25 HOUR", True),
    ("TIME", ["'00:30'", "'01:00'", "'23:00'", "'23:30'"], "INTERVAL 1 HOUR", False),
    ("BIGINT", EXTREMES, "2", True),
    ("INTEGER", ["0", "1", "2", "3"], "2.5", True),
    ("INTEGER", ["0", "1", "2", "3"], "2e0", False),
    ("DECIMAL(6, 2)", ["0", "0.99", "1", "1.5"], "1", True),
    ("DOUBLE", REALS, "0.2", False),
    ("DOUBLE", REALS, "NULL", True),
    ("HUGEINT", [str(10**30 + step) for step in (0, 1, 2, 3)], "3", False),
    ("INTERVAL", ["'1 month'", "'30 days'", "'31 days'", "'40 days'"], "INTERVAL 2 DAY", False),
]


@pytest.mark.parametrize(
    ("kind", "values", "within", "is_exact"), some(TIMES, 13), ids=lambda v: v if isinstance(v, str) else ""
)
def test_times_of_any_type(kind, values, within, is_exact):
    payments = Payments((kind, within), time=(kind, values), rows=40)
    select = f"FROM {call(f'time := t, within := {within}, ties := true')} UNION ALL "
    lines = payments.check(select + f"FROM {call(f'time := t, within := {within}')}", rounds=1)
    assert lines["algorithm"] == "search"
    lines = payments.check(f"SELECT count(*) FROM {call(f'time := t, within := {within}')}", rounds=0)
    assert ("checked on the matches" not in lines["operators"]) == is_exact


AMOUNTS = [
    ("DOUBLE", ["1.1", "0.88", "0.8800000000000001", "0", "'-0'", "'nan'", "'inf'"], "0.8"),
    ("FLOAT", ["1.1", "0.88", "0.8", "1"], "0.8"),
    ("BIGINT", ["9223372036854775807", "7378697629483820646", "7378697629483820645", "-5", "0"], "0.8"),
    ("INTEGER", ["-4", "-5", "10", "0"], "1"),
    ("INTEGER", ["-4", "-5", "-6", "0"], "1.25"),
    ("DECIMAL(12, 2)", ["1.1", "0.88", "0.87", "1"], "0.8::DOUBLE"),
    ("DECIMAL(38, 20)", ["1.1", "0.88", "0.87999999999999999999", "1.10000000000000000001"], "0.8"),
]


@pytest.mark.parametrize(
    ("kind", "values", "keeps"), some(AMOUNTS, 6), ids=lambda v: v if isinstance(v, str) else ""
)
def test_amounts_of_any_type(kind, values, keeps):
    payments = Payments((kind, keeps), time=("INTEGER", ["0", "1"]), amount=(kind, values))
    payments.check(f"FROM {call(f'time := t, ties := true, amount := a, keeps := {keeps}')}", rounds=1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("min_length := 1", "from 2 to 12"),
        ("max_length := 13", "from 2 to 12"),
        ("min_length := 5, max_length := 4", "from 2 to 12, in order"),
        ("within := 3", "need time"),
        ("time := t, keeps := 0.5", "keeps needs amount"),
    ],
)
def test_options_that_make_no_sense(options, cause):
    db = Payments(0).db
    with pytest.raises(duckdb.InvalidInputException, match=cause):
        db.execute(f"FROM ivm_rings(p, u, v, {options})").fetchall()
    with pytest.raises(ivm.UnsupportedQuery, match=cause):
        db.create_view("w", f"FROM ivm_rings(p, u, v, {options})")


def test_other_algorithms():
    payments = Payments(0, rows=20)
    payments.check(f"FROM {call('time := t')}", "recompute", rounds=1, algorithm="recompute")
    with pytest.raises(ivm.UnsupportedQuery, match="ivm_rings runs on 'search'"):
        payments.db.create_view("w", f"FROM {call('time := t')}", algorithm="delta")


def test_where_the_macro_is(tmp_path):
    path, select = tmp_path / "bank.duckdb", "FROM ivm_rings(p, u, v, time := t)"
    with duckdb.connect(path) as plain:
        plain.execute("CREATE TABLE p AS FROM (VALUES (1, 2, 1), (2, 3, 2), (3, 1, 3)) AS p(u, v, t)")
    for read_only in (True, False):
        with ivm.connect(path, read_only) as db:
            assert db.cursor().execute(select).fetchall() == [(3, [1, 2, 3], [1, 2, 3], None, None)]
    with duckdb.connect(path) as plain, pytest.raises(duckdb.CatalogException):
        plain.execute(select)
    with ivm.connect(path) as db:
        db.create_view("w", select)
    with duckdb.connect(path) as plain:
        plain.execute("INSERT INTO p VALUES (3, 1, 4)")
        assert len(expected := spelled(plain, f"({select})")) == 2
        assert spelled(plain, "w") == expected
    with ivm.connect(path) as db:
        assert spelled(db, "w") == expected


def test_a_plain_view_stores_the_macro_too(tmp_path):
    with ivm.connect(tmp_path / "bank.duckdb") as db:
        db.execute("CREATE TABLE p AS FROM (VALUES (1, 2), (2, 1)) AS p(u, v)")
        db.execute("CREATE VIEW pairs AS SELECT vertices FROM ivm_rings(p, u, v, 2, 2)")
    with duckdb.connect(tmp_path / "bank.duckdb") as plain:
        assert plain.execute("FROM pairs").fetchall() == [([1, 2],)]
    with ivm.connect(tmp_path / "bank.duckdb") as db:
        assert db.create_view("w", "SELECT count(*) FROM pairs").algorithm == "search"


@pytest.mark.parametrize(("zone", "count"), [("UTC", 0), ("Europe/Berlin", 1)])
def test_a_day_is_that_of_the_view_s_zone(zone, count):
    """The ring takes 24.5 hours, across the night in which Berlin's clocks go back."""
    with ivm.connect() as db:
        db.execute("""
            CREATE TABLE p(u INT, v INT, t TIMESTAMPTZ);
            INSERT INTO p VALUES (1, 2, '2024-10-26 12:00+00'), (2, 1, '2024-10-27 12:30+00')""")
        select = "SELECT count(*) FROM ivm_rings(p, u, v, 2, time := t, within := '1 day')"
        view = db.create_view("w", select, timezone=zone)
        assert view.value == count
        assert ("checked on the matches" in view.explain()) == bool(count)
        select = f"SELECT count(*) {ring(2)} AND a.t < b.t AND b.t < a.t + INTERVAL 1 DAY"
        assert db.create_view("j", select, timezone=zone).value == count


def test_rings_of_a_sliding_window():
    with ivm.connect() as db:
        db.execute("""
            CREATE TABLE p AS SELECT 1 AS u, 2 AS v, now() - to_days(range) AS t FROM range(1, 20, 2);
            CREATE MATERIALIZED VIEW week AS FROM p WHERE t > now() - INTERVAL 144 HOUR;
            CREATE MATERIALIZED VIEW w AS SELECT count(*) FROM ivm_rings(week, u, v, 2, time := t);
            INSERT INTO p VALUES (2, 1, now())""")
        assert (db.view("w").algorithm, db.view("w").value) == ("search", 3)
