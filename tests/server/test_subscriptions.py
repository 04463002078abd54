"""COPY (SUBSCRIBE v) TO STDOUT. What a subscriber has heard must always sum to a state that the view had."""

import random
import socket
import threading
from collections import Counter

import pytest
from pygwire import messages as m

from tests.oracle import RINGS
from tests.server.serving import Raw, Subscriber, code, eventually, one

EDGES = "CREATE TABLE e(src INT, dst INT)"


def test_the_rows_come_first_and_then_each_change(served, pg):
    pg.execute("CREATE TABLE t(a TEXT, d DATE); CREATE MATERIALIZED VIEW v AS FROM t")
    pg.execute("INSERT INTO t VALUES ('x', NULL), ('x', NULL)")
    with served.connect("reader", autocommit=False) as reader:
        reader.execute("FROM v")
        with pytest.raises(KeyError), reader.cursor().copy("COPY (SUBSCRIBE v) TO STDOUT") as copy:
            assert copy.read_row() == ("2", "x", None)
            pg.execute("BEGIN; INSERT INTO t VALUES ('undone', NULL); ROLLBACK")
            pg.execute("INSERT INTO t VALUES (%s, '2024-01-02')", ["a\tb"])
            assert copy.read_row() == ("1", "a\tb", "2024-01-02")
            pg.execute("DELETE FROM t WHERE a = 'x'")
            assert copy.read_row() == ("-2", "x", None)
            raise KeyError  # psycopg then cancels
        reader.rollback()
        assert one(reader, "SELECT count(*) FROM v") == 1


def test_a_count_is_taken_back_and_given_anew(served, pg):
    pg.execute(f"{EDGES}; CREATE MATERIALIZED VIEW rings AS {RINGS}")
    with Subscriber(served, "rings", "(FORMAT csv, HEADER)") as heard:
        assert heard.lines(2) == ["diff,n", "1,0"]
        pg.execute("INSERT INTO e VALUES (1, 2), (2, 3), (3, 4), (4, 1)")
        assert heard.lines(2) == ["-1,0", "1,4"]
        pg.execute("INSERT INTO e VALUES (7, 8)")
        pg.execute("INSERT INTO e SELECT 9, 9 FROM range(70000)")
        assert heard.lines(2) == ["-1,4", f"1,{4 + 70000**4}"]


@pytest.mark.parametrize(
    "select", [RINGS, "SELECT src, count(*) AS n FROM e GROUP BY src"], ids=["count", "rows"]
)
def test_those_who_join_amid_writes_hear_no_gap_and_no_repeat(served, pg, select):
    pg.execute(f"{EDGES}; CREATE MATERIALIZED VIEW v AS {select}")
    done = threading.Event()

    def write(seed):
        numbers = random.Random(seed)
        with served.connect() as writer:
            while not done.is_set():
                writer.execute("INSERT INTO e VALUES (%s, %s)", [numbers.randrange(4), numbers.randrange(4)])
                writer.execute("FROM v")  # a reader's refresh, which no subscriber's thread has made

    writers = [threading.Thread(target=write, args=[seed]) for seed in range(2)]
    for writer in writers:
        writer.start()
    try:
        subscribers = [Subscriber(served, "v") for _ in range(6)]
    finally:
        done.set()
        for writer in writers:
            writer.join()
    pg.execute("DELETE FROM e WHERE src = 0; INSERT INTO e SELECT 9, 9 FROM range(20)")
    final = Counter("\t".join(map(str, row)) for row in pg.execute(select))
    for subscriber in subscribers:
        with subscriber:
            state = Counter()
            while +state != final:
                diff, row = subscriber.lines(1)[0].split("\t", 1)
                state[row] += int(diff)
                assert state[row] in (0, 1)


def test_a_ring_is_heard_as_it_closes(served, pg):
    pg.execute("CREATE TABLE p(a TEXT, b TEXT, day INT); INSERT INTO p VALUES ('x', 'y', 1), ('y', 'z', 2)")
    select = "SELECT vertices, times FROM ivm_rings(p, a, b, time := day)"
    pg.execute(f"CREATE MATERIALIZED VIEW v AS {select}")
    with Subscriber(served, "v") as heard, served.connect("reader") as reader:
        pg.execute("INSERT INTO p VALUES ('z', 'x', 3)")
        assert heard.lines(1) == ["1\t{x,y,z}\t{1,2,3}"]
        assert reader.execute(select).fetchall() == [(["x", "y", "z"], [1, 2, 3])]


def test_a_window_moves_without_a_write(served, pg):
    pg.execute("CREATE TABLE t(a INT, paid TIMESTAMPTZ)")
    pg.execute("CREATE MATERIALIZED VIEW v AS SELECT a FROM t WHERE paid < now()")
    pg.execute("CREATE MATERIALIZED VIEW unwatched AS SELECT a FROM t WHERE paid < now()")
    refreshed = "SELECT last_refresh FROM ivm_views WHERE name = 'unwatched'"
    with Subscriber(served, "v") as heard, served.connect("reader") as reader:
        pg.execute("INSERT INTO t VALUES (1, now() + INTERVAL 1500 MILLISECONDS)")
        assert heard.lines(1) == ["1\t1"]
        seen = set()  # the write itself explains one more refresh, but not two
        eventually(lambda: seen.add(one(reader, refreshed)) or len(seen) > 2)


def test_a_subscriber_that_stops_reading_is_dropped_and_told_why(served, pg):
    pg.execute("CREATE TABLE t(n INT, filler TEXT); CREATE MATERIALIZED VIEW v AS FROM t")
    with Subscriber(served, "v") as stuck, Subscriber(served, "v") as reading:
        stuck.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        for n in range(8):  # each is twice the backlog, which is no fault of one that reads
            pg.execute(f"INSERT INTO t SELECT {n}, range || repeat('x', 50000) FROM range(40)")
            assert {line[:4] for line in reading.lines(40)} == {f"1\t{n}\t"}
        *rows, (kind, why), _ = stuck.until()
        assert kind == b"E" and b"C53000" in why and b"fell more than 1 MiB behind" in why
        assert len(rows) < 8 * 40 and all(row.endswith(b"x\n") for _, row in rows)
        assert stuck.kinds(m.Query("SELECT 1")) == "TDCZ"


@pytest.mark.parametrize("select", ["SELECT count(*) FROM e", "FROM e"])
def test_replacing_or_dropping_the_view_ends_it_with_an_error(served, pg, select):
    pg.execute(f"{EDGES}; CREATE MATERIALIZED VIEW v AS {select}")
    with Subscriber(served, "v") as heard:
        pg.execute(
            "INSERT INTO e VALUES (1, 2); CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT dst, 'x' FROM e"
        )
        with Subscriber(served, "v") as later:
            assert later.lines(1) == ["1\t2\tx"]
            pg.execute("DROP MATERIALIZED VIEW v")
            assert b'"v"' in later.until()[-2][1]
        assert b'"v"' in heard.until()[-2][1]


def test_what_cannot_be_subscribed_to_is_refused(served, pg):
    pg.execute(f"{EDGES}; CREATE MATERIALIZED VIEW v AS FROM e")
    assert code(pg, "COPY (SUBSCRIBE e) TO STDOUT") == "42P01"
    assert code(pg, "COPY (SUBSCRIBE v) TO STDOUT (FORMAT binary)") == "0A000"
    assert code(pg, "SUBSCRIBE v") == "42601"
    with Raw(served) as raw:
        assert raw.kinds(m.Query("INSERT INTO e VALUES (1, 1); COPY (SUBSCRIBE v) TO STDOUT")) == "CEZ"
