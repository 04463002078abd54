"""A table of payments with few values of any types, and the check of a view over it."""

import random

import duckdb

import ivm
from tests.strategies.harness import LONG

INTEGERS = ["0", "1", "2", "3"]
#: Values for a key.
KEYS = {
    "INTEGER": INTEGERS,
    "BIGINT": ["-9223372036854775808", "0", "-1", "9223372036854775807"],
    "VARCHAR": ["'b'", "''", "'é'", "'a''\\'"],
    "VARCHAR COLLATE nocase": ["'b'", "'B'", "'a'", "'A'", "'C'"],
    "DOUBLE": ["0", "'-0'", "'nan'", "'-nan'", "-1.5", "'inf'"],
    "UUID": [f"'{digit}0000000-0000-0000-0000-000000000000'" for digit in "f078"],
    "UHUGEINT": ["340282366920938463463374607431768211455", "9", "10", "0"],
    "DECIMAL(30, 2)": ["-1.5", "9", "10", "0"],
    "DECIMAL(4, 1)": ["-1.5", "9", "10", "0"],
    "ENUM('z', 'a', 'm', 'b')": ["'z'", "'a'", "'m'", "'b'"],
    "BLOB": ["'\\xFF'", "''", "'\\x00'", "'a'"],
    "DATE": ["'infinity'", "'-infinity'", "'1969-12-31'", "'2024-02-29'"],
    "INTERVAL": ["'1 month'", "'30 days'", "'31 days'", "'-1 hour'"],
    "STRUCT(bank VARCHAR, n INT[])": ["('NULL', [1])", "('a, b', [])", "('a', [1, 2])", "('a', [1])"],
}
_MOMENTS = ["2024-01-30 23:00", "2024-01-31 01:00", "2024-02-01 01:00", "2024-02-02", "2024-02-29 12:00"]
MOMENTS = [f"'{moment}'" for moment in _MOMENTS]


class Payments:
    """`p(u, v, t, a, id)`. Each argument is a type and its values, to which NULL is added."""

    def __init__(self, seed, key="INTEGER", time=("INTEGER", [*INTEGERS, "5", "9"]), amount=None, rows=45):
        amount = amount or ("DECIMAL(12, 2)", ["1.10", "0.88", "0.87", "1"])
        number = "BIGINT", ["1", "-9223372036854775808", "NULL"]
        self._columns = dict(
            zip(["u", "v", "t", "a", "id"], [*[(key, KEYS[key])] * 2, time, amount, number], strict=True)
        )
        self._rng = random.Random(repr(seed))
        self.db = ivm.connect(duckdb.connect(config={"threads": 1}))
        self.db.execute(
            f"CREATE TABLE p({', '.join(f'{name} {kind}' for name, (kind, _) in self._columns.items())})"
        )
        self.insert(rows)

    def value(self, column):
        return "NULL" if self._rng.random() < 0.03 else self._rng.choice(self._columns[column][1])

    def insert(self, count):
        rows = (", ".join(map(self.value, self._columns)) for _ in range(count))
        self.db.execute(f"INSERT INTO p VALUES ({'), ('.join(rows)})")

    def write(self):
        self.insert(8)
        column = self._rng.choice("uvta")
        value = f"CAST({self.value(column)} AS {self._columns[column][0].split(' COLLATE')[0]})"
        chosen = f"rowid % 11 = {self._rng.randrange(11)} AND {column} IS DISTINCT FROM {value}"
        self.db.execute(f"UPDATE p SET {column} = {value} WHERE {chosen}")
        self.db.execute(f"DELETE FROM p WHERE rowid % 9 = {self._rng.randrange(9)}")

    def check(self, select, kept_by="search", rounds=3 if LONG else 1, **options):
        """Compare a view with its SELECT, at first and after writes. Returns what EXPLAIN says."""
        view, seen = self.db.create_view("w", select, **options), set()
        assert view.algorithm == kept_by
        assert self.db.sql("FROM w").types == self.db.duckdb.sql(f"FROM ({select})").types
        for step in range(rounds + 1):
            expected = spelled(self.db.duckdb, f"({select})")
            assert spelled(self.db, "w") == expected
            seen.add(tuple(expected))
            if step < rounds:
                self.write()
        assert len(seen) > 1 or not rounds, "the writes changed nothing"
        assert self.db.execute("SELECT last_error FROM ivm_views").fetchall() == [(None,)]
        lines = dict(self.db.execute("EXPLAIN MATERIALIZED VIEW w").fetchall()[::-1])
        assert lines["pending changes"] == "0"
        view.drop()
        return lines


def spelled(connection, rows):
    return sorted(connection.execute(f"SELECT CAST(r AS VARCHAR) FROM {rows} AS r").fetchall())


def ring(length, table="p"):
    """FROM and WHERE, for relations a, b, c and so on."""
    names = "abcdefghijkl"[:length]
    joins = " AND ".join(f"{one}.v = {other}.u" for one, other in zip(names, names[1:] + "a", strict=True))
    return f"FROM {', '.join(f'{table} {name}' for name in names)} WHERE {joins}"
