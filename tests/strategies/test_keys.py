"""Keys match exactly when DuckDB's `=` says so, in the edges for a counter and in every query."""

import duckdb
import pytest

from tests.strategies.harness import Kept, some

ENUM_A, ENUM_B = "ENUM('x', 'y', 'z')", "ENUM('z', 'w', 'x')"
ZONED = "'2024-01-01 12:00:00+00'", "'2024-01-01 13:00:00+01'", "'2024-01-01 12:00:00+01'", "'infinity'"
HUGE = str(2**127 - 1), str(2**64 + 1), "1"
FLOATS = "'nan'", "'-nan'", "'-0.0'", "0", "'inf'", "0.1"
CASES = "'a'", "'A'", "'á'", "'b'", "''"

#: Two column types, each with its values.
ON_THE_KERNEL = [
    ("BIGINT", (str(-(2**63)), str(2**63 - 1), "1"), "TINYINT", ("1", "-1")),
    ("UBIGINT", (str(2**64 - 1), "1"), "BIGINT", ("-1", "1")),
    ("HUGEINT", HUGE, "HUGEINT", HUGE),
    ("UHUGEINT", (str(2**128 - 1), *HUGE), "UHUGEINT", (str(2**128 - 1), *HUGE)),
    ("INTEGER", ("1", "2"), "VARCHAR", ("'01'", "'1'", "' 2'")),
    ("DOUBLE", FLOATS, "FLOAT", FLOATS),
    ("BIGINT", (str(2**53), str(2**53 + 1)), "DOUBLE", (str(2**53), "1")),
    ("DECIMAL(6,2)", ("1.5", "2"), "DECIMAL(30,10)", ("1.5", "2", "2.0000000001")),
    ("VARCHAR", (*CASES, "chr(0)"), "VARCHAR", (*CASES, "chr(0)")),
    ("VARCHAR COLLATE nocase", CASES, "VARCHAR", CASES),
    ("VARCHAR COLLATE nocase.noaccent", CASES, "VARCHAR COLLATE nocase.noaccent", CASES),
    ("VARCHAR COLLATE de", ("'é'", "'e\u0301'", "'E'"), "VARCHAR", ("'é'", "'e\u0301'", "'e'")),
    (ENUM_A, ("'x'", "'y'", "'z'"), ENUM_B, ("'x'", "'w'", "'z'")),
    (ENUM_A, ("'x'", "'z'"), ENUM_A, ("'x'", "'y'", "'z'")),
    ("TIMESTAMPTZ", ZONED, "TIMESTAMPTZ", ZONED),
    ("TIMETZ", ("'12:00:00+00'", "'13:00:00+01'"), "TIMETZ", ("'12:00:00+00'", "'12:00:00+01'")),
    (
        "DATE",
        ("'2024-01-01'", "'infinity'"),
        "TIMESTAMP",
        ("'2024-01-01'", "'2024-01-01 00:00:01'", "'infinity'"),
    ),
    ("INTERVAL", ("'1 month'", "'30 days'", "'1 day'"), "INTERVAL", ("'720 hours'", "'24 hours'")),
    ("UUID", ("md5('a')", "md5('b')"), "UUID", ("md5('a')", "md5('c')")),
    ("BLOB", ("'\\x00'", "''", "'\\x01'"), "BLOB", ("'\\x00'", "''", "'\\x00\\x00'")),
    ("BOOLEAN", ("true", "false"), "BOOLEAN", ("true",)),
    ("BIT", ("'01'", "'1'"), "BIT", ("'01'", "'001'")),
    ("BIGNUM", ("'1'", f"'{10**50}'"), "BIGNUM", ("'01'", f"'{10**50}'")),
    ("JSON", ("'1'", "'[1]'"), "VARCHAR", ("'1'", "'[ 1]'")),
    ("DOUBLE[]", ("[]", "[NULL]", "['-0.0']", "['nan']"), "DOUBLE[]", ("[]", "[NULL]", "[0]", "['-nan']")),
    (
        "STRUCT(a INT, b TEXT)",
        ("(1, NULL)", "(NULL, NULL)"),
        "STRUCT(a INT, b TEXT)",
        ("(1, NULL)", "(NULL, NULL)"),
    ),
    ("MAP(INT, INT)", ("MAP {1: 2}", "MAP {}"), "MAP(INT, INT)", ("MAP {1: 2}", "MAP {1: NULL}")),
]
BY_DELTA = [
    ("INTEGER[]", ("[1]", "[2]"), "BIGINT[]", ("[1]", "[NULL]")),
    ("INTERVAL[]", ("['1 month']", "['30 days']"), "INTERVAL[]", ("['30 days']", "[]")),
    ("VARIANT", ("1", "'a'"), "VARIANT", ("1::BIGINT", "'a'")),
]


def every_pair(left, right):
    def listed(kind, values):
        return " UNION ALL ".join(
            f"SELECT CAST({v} AS {kind.split(' COLLATE')[0]})" for v in (*values, "NULL")
        )

    return f"FROM ({listed(*left)}), ({listed(*right)})"


@pytest.mark.parametrize(
    ("case", "algorithm"),
    [(case, "heavy_light") for case in some(ON_THE_KERNEL, 4)]
    + [(case, "delta") for case in some(BY_DELTA, 3)],
    ids=lambda value: value if isinstance(value, str) else f"{value[0]}={value[2]}",
)
def test_keys_match_as_in_duckdb(case, algorithm):
    left, right = case[:2], case[2:]
    con = duckdb.connect(config={"threads": 1})
    con.execute(f"CREATE TABLE e(s {left[0]}, d {right[0]}); INSERT INTO e {every_pair(left, right)} LIMIT 3")
    view = Kept(con, "SELECT count(*) FROM e a, e b, e c WHERE a.d = b.s AND b.d = c.s AND c.d = a.s")
    assert view.plan.algorithm == algorithm
    view.insert("e", every_pair(left, right))
    view.delete("e", "rowid = 1")
    assert view.check()[0][0] > 0


@pytest.mark.parametrize(
    ("types", "condition", "algorithm"),
    [
        ("s VARCHAR COLLATE nocase, d VARCHAR COLLATE nocase", "a.s <> c.s AND a.s < b.s", "heavy_light"),
        ("s VARCHAR COLLATE nocase, d VARCHAR COLLATE nocase", "a.s < c.s", "heavy_light"),
        # The corners match without regard to case, yet these two columns are compared with it.
        ("s VARCHAR, d VARCHAR COLLATE nocase", "a.s <> c.s", "delta"),
        ("s VARCHAR, d VARCHAR", "a.s COLLATE nocase <> c.s", "delta"),
        ("s VARCHAR COLLATE nocase, d VARCHAR COLLATE nocase", "ascii(a.s) < ascii(b.s)", "delta"),
        ("s VARCHAR, d VARCHAR", "ascii(a.s) < ascii(b.s)", "heavy_light"),
    ],
)
def test_corners_are_compared_as_in_duckdb(types, condition, algorithm):
    con = duckdb.connect(config={"threads": 1}).execute(f"CREATE TABLE e({types})")
    ring = "e a JOIN e b ON a.d = b.s JOIN e c ON b.d = c.s JOIN e d ON c.d = d.s AND d.d = a.s"
    view = Kept(con, f"SELECT count(*) FROM {ring} WHERE {condition}")
    assert view.plan.algorithm == algorithm
    view.insert("e", every_pair(*[("VARCHAR", ("'a'", "'A'", "'b'", "'C'"))] * 2))
    view.delete("e", "ascii(s) = 97 AND ascii(d) = 98")
    assert view.check()[0][0] > 0


def test_composite_keys_do_not_run_together():
    con = duckdb.connect(config={"threads": 1})
    con.execute("CREATE TABLE e(tenant INT, s1 TEXT, s2 TEXT, d1 TEXT, d2 TEXT)")
    view = Kept(
        con,
        """SELECT count(*) FROM e a JOIN e b USING (tenant) JOIN e c USING (tenant) JOIN e d USING (tenant)
           WHERE a.d1 = b.s1 AND a.d2 = b.s2 AND (b.d1, b.d2) = (c.s1, c.s2)
             AND c.d1 || c.d2 = d.s1 || d.s2 AND d.d2 = a.s2 AND d.d1 = a.s1""",
    )
    assert view.plan.algorithm == "heavy_light"
    keys = "(VALUES ('ab', 'c'), ('a', 'bc'), ('a', NULL))"
    view.insert("e", f"FROM range(2), {keys}, {keys}")
    assert view.check()[0][0] > 0


def test_distinct_follows_the_collation():
    con = duckdb.connect(config={"threads": 1})
    con.execute("CREATE TABLE e(s VARCHAR COLLATE nocase, d VARCHAR COLLATE nocase)")
    view = Kept(
        con,
        """WITH x AS (SELECT DISTINCT s, d FROM e)
           SELECT count(*) FROM x a, x b, x c WHERE a.d = b.s AND b.d = c.s AND c.d = a.s""",
    )
    view.insert("e", "VALUES ('a', 'A')")
    view.insert("e", "VALUES ('A', 'a')")
    assert view.check() == [(1,)]
    view.delete("e", "ascii(s) = 97")
    assert view.check() == [(1,)]
    view.delete("e", "true")
    assert view.check() == [(0,)]
