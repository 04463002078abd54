"""An acknowledged write survives kill -9, and SIGTERM ends cleanly. IVM_KILLS sets the number of kills."""

import itertools
import os
import random
import threading
import time
from collections import Counter

import duckdb
import psycopg
from pygwire import messages as m

import ivm
from ivm.cli import run
from tests.oracle import RINGS, recount
from tests.server.serving import Raw, Served, Subscriber, eventually, one

KILLS = int(os.environ.get("IVM_KILLS", 100 if os.environ.get("IVM_LONG_TESTS") else 1))
WRITERS = 8
BY_SOURCE = "SELECT src, count(*) AS n FROM e GROUP BY src"


def write(connection, way, number):
    """Two rows with one number, all or nothing, in one of the ways that a client can."""
    near = number - number % 8  # cycles stay among a few rows, so that the recount stays quick
    rows = [(number, near + number % 3, near + number % 4), (number, near + number % 2, near + number % 5)]
    if way == 0:
        connection.execute("INSERT INTO e VALUES (%s, %s, %s), (%s, %s, %s)", [*rows[0], *rows[1]])
    elif way == 1:
        with connection.transaction():
            for row in rows:
                connection.execute("INSERT INTO e VALUES (%s, %s, %s)", row)
    elif way == 2:
        connection.execute("; ".join(f"INSERT INTO e VALUES {row}" for row in rows))
    else:
        with connection.cursor().copy("COPY e FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)


def check(connection, acknowledged, unanswered):
    stored = dict(connection.execute("SELECT number, count(*) FROM e GROUP BY number").fetchall())
    assert acknowledged <= stored.keys() <= acknowledged | unanswered
    assert set(stored.values()) <= {2}
    assert recount(connection, "FROM rings") == recount(connection, RINGS)
    assert Counter(connection.execute("FROM by_source").fetchall()) == Counter(
        connection.execute(BY_SOURCE).fetchall()
    )


def test_acknowledged_writes_survive_kills(path):
    acknowledged, unanswered, faults, numbers, delays = set(), set(), [], itertools.count(), random.Random(0)

    def writer(connection, way):
        with connection:
            for number in numbers:
                try:
                    write(connection, way, number)
                except psycopg.Error as error:
                    unanswered.add(number)
                    faults.extend([error] * (error.sqlstate is not None))
                    connection.close()
                    return
                acknowledged.add(number)

    for kill in range(KILLS):
        with Served(path) as served, served.connect() as pg:
            if not kill:
                pg.execute(f"""
                    CREATE TABLE e(number INT, src INT, dst INT);
                    CREATE MATERIALIZED VIEW rings AS {RINGS};
                    CREATE MATERIALIZED VIEW by_source AS {BY_SOURCE}""")
            check(pg, acknowledged, unanswered)
            with Subscriber(served, "by_source"):  # so that kills also meet refreshes
                threads = [
                    threading.Thread(target=writer, args=[served.connect(), n % 4]) for n in range(WRITERS)
                ]
                enough = len(acknowledged) + 2 * WRITERS
                for thread in threads:
                    thread.start()
                eventually(lambda enough=enough: len(acknowledged) > enough)
                time.sleep(delays.uniform(0, 0.2))
                served.process.kill()
                for thread in threads:
                    thread.join()
    assert faults == []
    for connect in (duckdb.connect, ivm.connect):
        with connect(path) as reopened:
            check(reopened, acknowledged, unanswered)
    print(f"{KILLS} kills, {len(acknowledged)} acknowledged writes")


def test_sigterm_tells_the_clients_rolls_back_and_closes_the_file(path, capsys):
    with Served(path) as served, served.connect() as pg:
        pg.execute("CREATE TABLE t AS SELECT 1 AS a; CREATE MATERIALIZED VIEW v AS FROM t")
        assert run(["serve", str(path.with_name("other.duckdb")), "--port", str(served.port)]) == 1
        assert "choose another --port" in capsys.readouterr().err

        with Raw(served) as idle, Raw(served) as busy, Raw(served) as stuck, Subscriber(served, "v") as heard:
            idle.kinds(m.Query("BEGIN; INSERT INTO t VALUES (2)"))
            busy.send(m.Query("INSERT INTO t SELECT sleep_ms(600000)"))
            stuck.kinds(m.Query("SELECT repeat('x', 1000) FROM range(10000000000000)"), last=b"D")
            assert one(pg, "SELECT count(*) FROM v") == 1
            assert served.stop() == 0
            for client in (idle, busy, heard):
                assert b"C57P01" in client.until()[-1][1]
    assert not list(path.parent.glob(f"{path.name}.*"))
    with duckdb.connect(path) as plain:
        assert plain.execute("FROM v").fetchall() == [(1,)]
