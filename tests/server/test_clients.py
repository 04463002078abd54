"""The clients that people already have: psql, pgbench, pandas through SQLAlchemy, and JDBC."""

import os
import re
import subprocess
from pathlib import Path

import pandas as pd
import pytest
import sqlalchemy as sa

from tests.oracle import RINGS
from tests.server.serving import PASSWORDS, needs, one

SCHEMA = """
    CREATE TABLE t(id INT PRIMARY KEY, name TEXT NOT NULL DEFAULT 'x', amount DECIMAL(9, 2), paid TIMESTAMP);
    CREATE MATERIALIZED VIEW v AS SELECT count(*) AS n FROM t"""
MORE = """
    CREATE TABLE "Other one"(id INT REFERENCES t(id), tags TEXT[], CHECK (id > 0));
    CREATE INDEX by_id ON "Other one"(id); COMMENT ON TABLE t IS 'payments';
    CREATE VIEW plain AS SELECT id FROM t"""


def cells(text):
    return [re.split(r" *\| *", line.strip()) for line in text.splitlines()]


def test_psql_lists_and_describes(served, pg):
    pg.execute(f"{SCHEMA}; {MORE}")
    listed = lambda command: [row[1:3] for row in cells(served.psql(command, user="reader"))[3:-2]]  # noqa: E731
    assert listed("\\dt") == [["Other one", "table"], ["t", "table"]]
    assert listed("\\dv") == [["ivm_views", "view"], ["plain", "view"]]
    assert listed("\\dm") == [["v", "materialized view"]]

    table = served.psql("\\d t")
    assert cells(table)[3:7] == [
        ["id", "integer", "", "not null", ""],
        ["name", "text", "", "not null", "'x'"],
        ["amount", "numeric(9,2)", "", "", ""],
        ["paid", "timestamp without time zone", "", "", ""],
    ]
    assert '"t_id_pkey" PRIMARY KEY, btree (id)' in table and "Referenced by" in table
    other = served.psql('\\d "Other one"')
    assert all(part in other for part in ("text[]", '"by_id" btree (id)', "CHECK", "REFERENCES t(id)"))
    view = served.psql("\\d+ v")
    assert 'Materialized view "main.v"' in view and "SELECT count(*) AS n FROM t" in view
    assert "payments" in served.psql("\\dt+", "\\dn", "\\di", "\\l")


def test_psql_copies_files_of_its_own(served, pg, tmp_path):
    pg.execute(SCHEMA)
    given, taken = tmp_path / "in.csv", tmp_path / "out.csv"
    given.write_text('id,name\n1,"a,b"\n2,é\n')
    said = served.psql(
        f"\\copy t(id, name) from '{given}' csv header",
        f"\\copy (SELECT id, name FROM t) to '{taken}' csv header",
    )
    assert (said, taken.read_text()) == ("COPY 2\nCOPY 2\n", given.read_text())
    script = "\\set FETCH_COUNT 1\nCOPY t(id) FROM STDIN;\n3\n\\.\nSELECT id FROM t;"
    assert served.client("psql", "-Atq", input=script).stdout == "1\n2\n3\n"


@pytest.mark.parametrize("mode", ["simple", "extended", "prepared"])
def test_pgbench_writes_and_reads_from_many_clients(served, pg, tmp_path, mode):
    pg.execute(f"CREATE TABLE e(src INT, dst INT); CREATE MATERIALIZED VIEW rings AS {RINGS}")
    script = tmp_path / "script.sql"
    script.write_text(
        "\\set a random(1, 3)\n\\set b random(1, 3)\n"
        "BEGIN;\nINSERT INTO e VALUES (:a, :b);\nEND;\nSELECT n FROM rings;\n"
    )
    done = served.client("pgbench", "-n", "-M", mode, "-c", 4, "-t", 4, "--random-seed", 1, "-f", script)
    assert "actually processed: 16/16" in done.stdout, done.stderr
    assert one(pg, "SELECT count(*) FROM e") == 16
    assert one(pg, "FROM rings") == one(pg, RINGS) > 0


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_pandas_writes_and_reads_through_sqlalchemy(served, pg, driver):
    pg.execute(f"{SCHEMA}; {MORE}")
    engine = sa.create_engine(
        f"postgresql+{driver}://", connect_args=served.parameters(), poolclass=sa.NullPool
    )
    moments = pd.to_datetime(["2024-01-01 10:00", None]).as_unit("us")
    frame = pd.DataFrame(
        {"n": [1, 2**40], "x": [0.1, None], "s": ["it's", "%s"], "paid": moments, "ok": True}
    )
    with engine.connect() as connection:
        for if_exists in ("fail", "append"):
            frame.to_sql("frame", connection, index=False, if_exists=if_exists)
        twice = pd.concat([frame, frame], ignore_index=True)
        pd.testing.assert_frame_equal(pd.read_sql_table("frame", connection), twice, check_dtype=False)
        assert pd.read_sql("SELECT n FROM v", connection).n.tolist() == [0]
        if driver == "psycopg":  # the queries are the same, and this one has the parameters
            assert_reflected(sa.inspect(connection))


def assert_reflected(found):
    assert found.get_materialized_view_names() == ["v"]
    assert found.get_pk_constraint("t")["constrained_columns"] == ["id"]
    assert found.get_foreign_keys("Other one")[0]["referred_table"] == "t"
    assert found.get_indexes("Other one")[0]["column_names"] == ["id"]
    assert [str(each["type"]) for each in found.get_columns("t")] == [
        "INTEGER",
        "TEXT",
        "NUMERIC(9, 2)",
        "TIMESTAMP",
    ]


def test_the_jdbc_driver(served, pg):
    pg.execute(SCHEMA)
    driver = needs(os.environ.get("IVM_JDBC_JAR", "/usr/share/java/postgresql.jar"))
    needs("javac")
    url = f"jdbc:postgresql://127.0.0.1:{served.port}/any"
    program = Path(__file__).with_name("Jdbc.java")
    done = subprocess.run(
        [needs("java"), "-XX:TieredStopAtLevel=1", "-cp", driver, program, url, PASSWORDS["reader"]],
        env=os.environ | {"PASSWORD": PASSWORDS["ivm"], "LC_ALL": "C.UTF-8"},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.stdout.splitlines() == [
        "42501",
        "20",
        *(f"{n}|row {n}|0.0{n}|2024-02-29 01:02:03.5|{{{n}}}|" for n in range(5)),
        *(f'{n}|row {n}|0.0{n}|2024-02-29 01:02:03.5|{{"{n}"}}|' for n in (5, 6)),
        "190",
        "20|",
        "v|MATERIALIZED VIEW|",
        "t|TABLE|",
        *("id|int4|", "name|text|", "amount|numeric|", "paid|timestamp|"),
    ], done.stderr
