"""The test of truth: a view equals its own SELECT, run by DuckDB."""

from collections import Counter

TABLES = """
    CREATE TABLE A(L1 INT, L2 INT); CREATE TABLE B(L2 INT, L3 INT);
    CREATE TABLE C(L3 INT, L4 INT); CREATE TABLE D(L4 INT, L1 INT)"""
CYCLES = "SELECT count(*) AS n FROM A JOIN B USING (L2) JOIN C USING (L3) JOIN D USING (L4, L1)"
RINGS = """SELECT count(*) AS n FROM e a, e b, e c, e d
    WHERE a.dst = b.src AND b.dst = c.src AND c.dst = d.src AND d.dst = a.src"""


def bag(con, sql):
    result = con.execute(sql)
    columns = [(name, str(kind)) for name, kind, *_ in result.description]
    return columns, Counter(map(repr, result.fetchall()))


def assert_exact(db, view="cycles", select=CYCLES):
    """Without ivm while changes are pending, through ivm, and without it again."""
    expected = bag(db.duckdb, select)
    for reader in (db.duckdb, db, db.duckdb):
        assert bag(reader, f"SELECT * FROM {view}") == expected


def recount(con, select=CYCLES):
    return con.execute(select).fetchall()[0][0]


def fill(con, rows=40, keys=5, seed=0):
    """Rows with many duplicates and cycles, the same on every run."""
    for number, table in enumerate("ABCD"):
        salt = 8 * seed + 2 * number
        con.execute(
            f"INSERT INTO {table} SELECT hash(range * 97 + {salt}) % {keys}, "
            f"hash(range * 97 + {salt + 1}) % {keys} FROM range({rows})"
        )
