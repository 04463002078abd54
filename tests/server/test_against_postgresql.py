"""A real PostgreSQL is the oracle for COPY's formats and for values. IVM_FUZZ multiplies the cases."""

import random

import psycopg
import pytest

from tests.server.serving import SCALE, copy_in, copy_out, needs
from tests.sources.postgres.cluster import Cluster, programs


@pytest.fixture(scope="module")
def real():
    if programs() is None:
        needs("initdb")
    with Cluster() as cluster, psycopg.connect(cluster.dsn(), autocommit=True) as connection:
        yield connection


def outcome(connection, width, options, data):
    connection.execute(f"DELETE FROM t{width}")
    try:
        copy_in(connection, f"COPY t{width} FROM STDIN {options}", data)
    except psycopg.DataError:
        return None
    return connection.execute(f"SELECT * FROM t{width}").fetchall(), copy_out(
        connection, f"COPY t{width} TO STDOUT {options}"
    )


def test_copy_reads_and_writes_the_same(pg, real):
    for connection in (pg, real):
        connection.execute("CREATE TEMP TABLE t1(a TEXT); CREATE TEMP TABLE t2(a TEXT, b TEXT)")
    numbers, accepted = random.Random(0), 0
    pieces = ["a", "é", " ", '"', '""', '"x"', "\\", "\\\\", "\\N", "\\n", "\\101", ",", "\t", "\n", "NULL"]
    for _ in range(60 * SCALE):
        options = numbers.choice(
            ["", "(DELIMITER ',')", "CSV", "CSV HEADER", "CSV ESCAPE '\\'", "CSV NULL 'NULL'"]
        )
        width, ending = numbers.choice([1, 2]), numbers.choice(["\n", "\n", "\r\n"])
        lines = [
            ("," if options else "\t").join(
                "".join(numbers.choices(pieces, k=numbers.randrange(3))) for _ in range(width)
            )
            for _ in range(numbers.randint(1, 3))
        ]
        data = (ending.join(["title"] * ("HEADER" in options) + lines) + ending).encode()
        expected = outcome(real, width, options, data)
        if expected is not None or b"\r" not in data:  # PostgreSQL also refuses lines that end in two ways
            assert outcome(pg, width, options, data) == expected, (options, data)
            accepted += expected is not None
    assert accepted > 15


def test_values_have_the_same_bytes(pg, real):
    numbers = random.Random(0)
    for connection in (pg, real):
        connection.execute("SET timezone = 'Asia/Kathmandu'")
    for _ in range(20 * SCALE):
        n = [
            numbers.choice([0, 1, -1, numbers.randrange(-(10**digits), 10**digits)])
            for digits in (3, 3, 9, 5, 12)
        ]
        moment = f"{numbers.randrange(1990, 2040)}-02-28 23:{numbers.randrange(60)}:01.{abs(n[3])}"
        values = [
            f"INTERVAL '{n[0]} months {n[1]} days {n[2]} microseconds'",
            f"DATE '2000-01-01' + {n[3] * 9}",
            f"TIMESTAMP '{moment}', TIMESTAMPTZ '{moment}+00', TIME '{moment[11:]}'",
            f"'{n[4]}.{abs(n[3])}'::DECIMAL(30, 7), '0.{abs(n[0]):08}'::DECIMAL(9, 8), '{n[2] / 7}'::FLOAT8",
            f"ARRAY[{n[0]}, NULL]::INT4[], ARRAY['{moment}', '', 'null', 'a\"\\b']",
        ]
        for format in (0, 1):
            ours, theirs = (
                each.pgconn.exec_params(f"SELECT {', '.join(values)}".encode(), [], result_format=format)
                for each in (pg, real)
            )
            assert ours.nfields == theirs.nfields == 10, (ours.error_message, theirs.error_message)
            for at in range(10):
                assert (ours.ftype(at), ours.get_value(0, at)) == (theirs.ftype(at), theirs.get_value(0, at))
