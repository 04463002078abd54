"""Small tables with NULLs, duplicates and ties, random writes to them, and the check of a view over them."""

import warnings

import duckdb

import ivm
from ivm.strategies import by_sql, staged
from tests.strategies.harness import LONG, answer, assert_same

SCHEMA = """
    CREATE TABLE r(a INT, b INT, x DECIMAL(6,2), s VARCHAR);
    CREATE TABLE t(a INT, c BIGINT, f DOUBLE, l INT[]);
    CREATE TABLE u(b INT, c INT, n VARCHAR COLLATE nocase)"""
_INT = ["0", "1", "1", "2", "3", "4", "NULL"]
_VALUES = {
    "r": [_INT, _INT, ["0.50", "-1.25", "3", "3", "NULL"], ["'p'", "'q'", "'P'", "''", "NULL"]],
    "t": [_INT, _INT, ["0.5", "-2", "8", "0", "NULL"], ["[]", "[1]", "[1, 2]", "[2, NULL, 2]", "NULL"]],
    "u": [_INT, _INT, ["'p'", "'P'", "'q'", "NULL"]],
}
_KEYS = {"r": "ab", "t": "ac", "u": "bc"}


def insertion(rng, table, count):
    rows = (", ".join(map(rng.choice, _VALUES[table])) for _ in range(count))
    return f"INSERT INTO {table} VALUES ({'), ('.join(rows)})"


def write(rng, table):
    one, other = rng.sample(_KEYS[table], 2)
    condition = f"{one} IS NOT DISTINCT FROM {rng.choice(_INT)}"
    return rng.choice(
        [
            insertion(rng, table, rng.randint(1, 4)),
            insertion(rng, table, 1),
            f"DELETE FROM {table} WHERE {condition}",
            f"DELETE FROM {table} WHERE rowid % 5 = {rng.randrange(5)}",
            f"UPDATE {table} SET {other} = {rng.choice(_INT)} WHERE {condition}",
        ]
    )


def database(rng):
    db = ivm.connect(duckdb.connect(config={"threads": 1}))
    db.execute(SCHEMA)
    for table in _VALUES:
        if rng.random() < 0.93:
            db.execute(insertion(rng, table, rng.randint(2, 9)))
    return db


def only_by_changes(monkeypatch):
    """Let no stage be computed afresh once a view is made, for that would hide a wrong rule."""
    refresh = staged.StagedStrategy.refresh

    def checked(self, con, pending, wants_changes):
        assert not pending.needs_recount, "the rules gave up"
        return refresh(self, con, pending, wants_changes)

    for module in (staged, by_sql):
        monkeypatch.setattr(module, "LARGE_BATCH", float("inf"))
    monkeypatch.setattr(staged.StagedStrategy, "refresh", checked)


def check(db, rng, select, rounds=3, ordered=False):
    """Create the view, and compare it with its SELECT after random writes. Returns its algorithm."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        view = db.create_view("v", select)
    algorithm = view.algorithm
    assert [w.category for w in caught] == [ivm.RecomputeWarning] * (algorithm == "recompute")
    tables = [table.name for table in view._record().tables] or ["r"]
    for step in range(rounds + 1):
        expected = answer(db.duckdb, f"FROM ({select})")  # as in any view, a repeated name gets a number
        if step == 1 and (LONG or len(select) % 3 == 0):  # with changes pending, this runs the SELECT
            assert_same(answer(db.duckdb, "FROM v"), expected, ordered)
        assert_same((*expected[:2], db.execute("FROM v").fetchall()), expected, ordered)
        if step == rounds:
            assert_same(answer(db.duckdb, "FROM v"), expected, ordered)
        for _ in range(rng.randint(1, 4)):
            rng.choice([db, db.duckdb]).execute(write(rng, rng.choice(tables)))
    view.drop()
    return algorithm
