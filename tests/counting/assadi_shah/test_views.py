"""The paper's algorithms behind a materialized view, against DuckDB running the view's SELECT."""

import random
import re
from pathlib import Path

import pytest

import ivm
from ivm.counting.paper import ALGORITHMS

TABLES = {"A": ("L1", "L2"), "B": ("L2", "L3"), "C": ("L3", "L4"), "D": ("L4", "L1")}
LAYERED = "SELECT count(*) FROM A JOIN B USING (L2) JOIN C USING (L3) JOIN D USING (L4, L1)"
SELF_JOIN = """SELECT count(*) FROM A p, A q, A r, A s
               WHERE p.L2 = q.L1 AND q.L2 = r.L1 AND r.L2 = s.L1 AND s.L2 = p.L1"""


@pytest.fixture
def db():
    with ivm.connect() as db:
        for table, (left, right) in TABLES.items():
            db.execute(
                f"CREATE TABLE {table} AS SELECT i % 7 AS {left}, i % 5 AS {right} FROM range(40) t(i)"
            )
        yield db


def value(db, query):
    return db.execute(query).fetchall()[0][0]


def explain(db):
    return dict(db.execute("EXPLAIN MATERIALIZED VIEW v").fetchall())


def steps(db):
    return int(explain(db)["work"].split()[0].replace(",", ""))


@pytest.mark.parametrize(
    ("algorithm", "select"),
    [*((algorithm, LAYERED) for algorithm in ALGORITHMS), ("assadi_shah", SELF_JOIN)],
    ids=[*ALGORITHMS, "self-join"],
)
def test_the_algorithm_itself_maintains_the_view(db, algorithm, select):
    rng = random.Random(0)
    db.execute(f"CREATE MATERIALIZED VIEW v WITH (algorithm = '{algorithm}') AS {select}")
    assert db.view("v").algorithm == algorithm
    for table in "BA" if select == LAYERED else "AA":
        left, right = TABLES[table]
        before, u, v = steps(db), rng.randrange(5), rng.randrange(5)
        db.execute(f"INSERT INTO {table} VALUES ({u}, {v}), ({u}, {v}), ({v}, NULL)")
        assert value(db, "FROM v") == value(db, select)
        assert steps(db) > before
        db.execute(f"DELETE FROM {table} WHERE {left} = {v} AND {right} = {u}")
        assert value(db, "FROM v") == value(db, select)
    assert db.view("v").verify()


def test_explain_shows_thresholds_classes_the_phase_and_tables(db):
    db.execute(f"CREATE MATERIALIZED VIEW v WITH (algorithm = 'assadi_shah', omega = 2) AS {LAYERED}")
    lines = explain(db)
    assert lines["work in products"] == "0 of those steps"
    assert lines["bound"].startswith("O(m^0.6250)")
    assert lines["thresholds"].startswith("for m = 105: ends L from 3.2, M from 5.7, H from 18.3")
    assert lines["classes"].startswith("L1 0 T, 7 L, 0 M, 0 H; L2 0 T, 7 S, 0 D")
    assert lines["phase"].startswith("number 1, at update 0 of 15")
    assert lines["table sizes"].startswith("wedges through T 0, wedges through S 35")


def test_thresholds_and_multiplication_are_view_options(db):
    db.execute(f"""CREATE MATERIALIZED VIEW v WITH (algorithm = 'warm_up', omega = 2.807, strassen_cutoff = 2,
                   multiplication = 'strassen', thresholds = 'chunk = 16, chunk_dense = 1') AS {LAYERED}""")
    assert value(db, "FROM v") == value(db, LAYERED)
    lines = explain(db)
    assert lines["multiplication"] == "Strassen–Winograd from a side of 2"
    assert "of 16 updates" in lines["chunk"]
    assert "Strassen" in lines["paths reached"]


def test_explain_says_that_warm_up_rebuilds(db):
    db.execute(f"CREATE MATERIALIZED VIEW v WITH (algorithm = 'warm_up') AS {LAYERED}")
    for table, rebuilds in (("B", "0"), ("D", "0"), ("A", "1"), ("C", "2")):
        db.execute(f"INSERT INTO {table} VALUES (1, 1)")
        assert value(db, "FROM v") == value(db, LAYERED)
        assert explain(db)["rebuilds"] == rebuilds
    assert "a change to A or C is answered by rebuilding" in explain(db)["bound"]


@pytest.mark.parametrize(
    ("options", "message"),
    [("omega = 3", "no ε > 0 exists"), ("epsilon = 0.009, phase_exponent = 0.02", "3ε ≤ δ")],
)
def test_a_broken_constraint_makes_no_view(db, options, message):
    with pytest.raises(ivm.InputError, match=message):
        db.execute(f"CREATE MATERIALIZED VIEW v WITH (algorithm = 'assadi_shah', {options}) AS {LAYERED}")
    assert db.views() == []


def test_tables_that_do_not_fit_make_no_view(db):
    with pytest.raises(ivm.Error, match=r"assadi_shah.*memory_limit.*heavy_light"):
        db.create_view("v", LAYERED, algorithm="assadi_shah", omega=2, memory_limit="1KB")
    assert db.views() == []
    assert value(db, "SELECT count(*) FROM A") == 40


def test_passing_the_memory_limit_leaves_the_view_and_its_tables_intact(db):
    view = db.create_view("v", LAYERED, algorithm="assadi_shah", memory_limit="100KB")
    before = view.value
    for table in TABLES:
        db.execute(f"INSERT INTO {table} SELECT i // 40 + 10, i % 40 + 10 FROM range(1600) t(i)")
    with pytest.raises(ivm.Error, match=r"assadi_shah.*memory_limit \(100,000 bytes\).*heavy_light"):
        db.execute("REFRESH MATERIALIZED VIEW v")
    assert [value(db, f"SELECT count(*) FROM {table}") for table in TABLES] == [1640] * 4
    assert value(db.duckdb, "FROM v") == value(db, LAYERED) == before + 40**4

    for table, (left, _) in TABLES.items():
        db.execute(f"DELETE FROM {table} WHERE {left} >= 10")
    view.refresh()
    assert (view.value, view.pending_changes) == (before, 0)


def test_the_example_in_the_docs(capsys):
    page = (Path(__file__).parents[3] / "docs" / "algorithms.md").read_text(encoding="utf-8")
    [example] = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(example, {})
    assert "thresholds" in capsys.readouterr().out
