"""Values go both ways, in text and in binary. psycopg, which knows only PostgreSQL, is the judge."""

import math
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import psycopg2
import pytest
from psycopg.types.json import Json, Jsonb

from tests.server.serving import code, one

#: DuckDB's type, PostgreSQL's, and values.
KINDS = [
    ("BOOLEAN", "bool", [True, False]),
    ("TINYINT", "int2", [-128]),
    ("INTEGER", "int4", [0, -(2**31)]),
    ("UINTEGER", "int8", [2**32 - 1]),
    ("BIGINT", "int8", [2**63 - 1]),
    ("HUGEINT", "numeric", [2**127 - 1, -(2**127), 10_000]),
    ("UHUGEINT", "numeric", [2**128 - 1]),
    ("DECIMAL(38, 9)", "numeric", [Decimal("-0.000012345"), Decimal("1" * 29 + ".5"), Decimal(0)]),
    ("FLOAT", "float4", [1.5]),
    ("DOUBLE", "float8", [0.1, 1e300, -math.inf, 3.0]),
    ("VARCHAR", "text", ["", "NULL", "a\\N\t\"{é},\n'🦆", "\\x41", "{}", "44 BC"]),
    ("BLOB", "bytea", [b"", b"\0\\x41'\xff"]),
    ("UUID", "uuid", [UUID(int=2**127 + 5)]),
    ("DATE", "date", [date(1, 1, 1), date(9999, 12, 31), date(1999, 12, 31)]),
    ("TIME", "time", [time(23, 59, 59, 999_990)]),
    ("TIMETZ", "timetz", [time(1, 2, 3, 400, timezone(timedelta(hours=-5, minutes=-30)))]),
    ("TIMESTAMP", "timestamp", [datetime(1969, 12, 31, 23, 59, 59, 1), datetime.max]),
    ("TIMESTAMP_S", "timestamp", [datetime(2024, 2, 29)]),
    ("TIMESTAMP_NS", "timestamp", [datetime(2024, 2, 29, microsecond=7)]),
    ("TIMESTAMPTZ", "timestamptz", [datetime(2024, 7, 1, tzinfo=UTC), datetime(1850, 1, 1, tzinfo=UTC)]),
    ("INTERVAL", "interval", [timedelta(0), timedelta(days=-3, microseconds=5), timedelta(days=1, hours=1)]),
]
KINDS += [(f"{duck}[]", name, [[*values, None], []]) for duck, name, values in KINDS if duck != "TIMETZ"]


@pytest.mark.parametrize("way", ["t", "b"])
def test_each_type_goes_in_and_comes_back_as_its_kin(pg, way):
    pg.execute("SET timezone = 'America/St_Johns'")
    for duck, name, values in KINDS:
        pg.execute(f"CREATE OR REPLACE TEMP TABLE t(v {duck})")
        pg.cursor().executemany(f"INSERT INTO t VALUES (%{way})", [(value,) for value in [*values, None]])
        kin = pg.adapters.types[name]
        for more in ("", ", current_date"):  # with a date, the rows take another way
            cursor = pg.execute(f"SELECT v{more} FROM t", binary=way == "b")
            assert cursor.description[0].type_code == (kin.array_oid if "[]" in duck else kin.oid), duck
            assert [row[0] for row in cursor] == [*values, None], duck


@pytest.mark.parametrize("format", ["text", "csv", "binary"])
def test_each_type_is_copied_out_and_in_again(pg, format):
    pg.execute(f"CREATE TABLE t({', '.join(f'c{at} {duck}' for at, (duck, _, _) in enumerate(KINDS))})")
    rows = [[values[n] if n < len(values) else None for _, _, values in KINDS] for n in range(7)]
    pg.cursor().executemany(f"INSERT INTO t VALUES ({', '.join(['%s'] * len(KINDS))})", rows)
    with pg.cursor().copy(f"COPY t TO STDOUT (FORMAT {format})") as copy:
        data = b"".join(copy)
    pg.execute("DELETE FROM t")
    with pg.cursor().copy(f"COPY t FROM STDIN (FORMAT {format})") as copy:
        copy.write(data)
    assert list(map(list, pg.execute("FROM t"))) == rows


def test_what_python_has_no_value_for_is_spelled_as_postgresql_does(pg):
    for sql, text in [
        ("'infinity'::DATE", "infinity"),
        ("'-infinity'::TIMESTAMP_MS", "-infinity"),
        ("'0044-03-15 (BC) 12:00'::TIMESTAMP", "0044-03-15 12:00:00 BC"),
        ("'12345-01-02'::DATE", "12345-01-02"),
        ("'24:00'::TIME", "24:00:00"),
        ("INTERVAL '14 months -1 day 1 second'", "1 year 2 mons -1 days +00:00:01"),
        ("'nan'::DOUBLE", "NaN"),
        ("0.1::FLOAT", "0.1"),
    ]:
        result = pg.pgconn.exec_(f"SELECT {sql}".encode())
        assert result.get_value(0, 0).decode() == text
        packed = pg.pgconn.exec_params(f"SELECT {sql}".encode(), [], result_format=1).get_value(0, 0)
        same = f"SELECT $1 = {sql} AND $2 = {sql}".encode()
        back = pg.pgconn.exec_params(same, [text.encode(), packed], [result.ftype(0)] * 2, [0, 1])
        assert back.get_value(0, 0) == b"t", (sql, back.error_message)


@pytest.mark.parametrize("binary", [False, True])
def test_what_postgresql_has_no_type_for_is_json_or_text(pg, binary):
    for sql, value in [
        (
            "{'a': [1.5, NULL], 'b': {'c': DATE '2020-01-02', 'd': true}}",
            {"a": [1.5, None], "b": {"c": "2020-01-02", "d": True}},
        ),
        ("MAP {1: 'x\"', 2: NULL}", {"1": 'x"', "2": None}),
        ("[[1], [], NULL, [2, 3]]", [[1], [], None, [2, 3]]),
        ("[{'a': 1}, NULL]", [{"a": 1}, None]),
        ("(1, 'nan'::DOUBLE)", [1, "NaN"]),
        ("'[1]'::JSON", [1]),
        ("'0101'::BIT", "0101"),
        ("'b'::ENUM('a', 'b')", "b"),
        (f"'{10**50}'::BIGNUM", 10**50),
    ]:
        assert one(pg, f"SELECT {sql}", binary=binary) == value
    every = (
        b"SELECT * EXCLUDE (timestamp, timestamp_s, timestamp_ms, timestamp_tz, date) FROM test_all_types()"
    )
    assert pg.pgconn.exec_params(every, [], result_format=binary).ntuples == 3


def test_parameters_work_where_programs_put_them(pg):
    assert one(pg, "SELECT 'b' = ANY(%s) AND 2 = ANY(%s)", [["a", "b"], [1, 2]])
    assert one(pg, "SELECT count(*) FROM (FROM range(9) WHERE range > %s LIMIT %s)", ["2", 4]) == 4
    assert one(pg, "SELECT (%b->>'a') || (%s->>'a')", [Jsonb({"a": "x"}), Json({"a": "y"})]) == "xy"
    assert math.isnan(one(pg, "SELECT %s", [math.nan]))
    assert one(pg, "SELECT '$1' || %s", ["'; DROP"]) == "$1'; DROP"
    assert code(pg, "SELECT %s::INT", ["x"]) == "22P02"
    assert [one(pg, "SELECT %s + 1", [n], prepare=True) for n in (1, 2**40, 2)] == [2, 2**40 + 1, 3]


def test_psycopg2_writes_values_into_the_text(served):
    values = [
        b"\0\x01'\\",
        "a\\'b",
        Decimal("1.25"),
        [1, 2],
        timedelta(1, 2, 3),
        datetime(2020, 1, 2, tzinfo=UTC),
    ]
    connection = psycopg2.connect(**served.parameters())
    with connection, connection.cursor() as cursor:
        cursor.execute(f"SELECT {', '.join(['%s'] * len(values))}", values)
        first, *rest = cursor.fetchone()
    connection.close()
    assert [bytes(first), *rest] == values
