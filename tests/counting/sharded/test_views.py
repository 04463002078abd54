"""Sharded views through SQL, against DuckDB running their SELECT."""

import random
import runpy
import subprocess
import sys
import time
from itertools import count
from pathlib import Path

import duckdb
import pyarrow as pa
import pytest

import ivm
from ivm.counting.sharded import cluster, spread, view_counter
from tests.counting.sharded.clusters import (
    LONG,
    await_restart,
    kill,
    local_client,
    long,
    shard_figures,
    worker_pids,
)

TABLES = {"A": ("L1", "L2"), "B": ("L2", "L3"), "C": ("L3", "L4"), "D": ("L4", "L1")}
JOIN = "FROM A JOIN B USING (L2) JOIN C USING (L3) JOIN D USING (L4, L1)"
CYCLES = f"SELECT count(*) AS n {JOIN}"
QUERIES = {
    "cycles": CYCLES,
    "self-join": """SELECT count(*) FROM A p, A q, A r, A s
        WHERE p.L2 = q.L1 AND q.L2 = r.L2 AND r.L1 = s.L1 AND s.L2 = p.L1""",
    "distinct corners": f"{CYCLES} WHERE L1 <> L3 AND L2 <> L4",
    "triangles": "SELECT count(*) FROM A, B, C WHERE A.L2 = B.L2 AND B.L3 = C.L3 AND C.L4 = A.L1",
}


def connect(client, path=":memory:", key_type="INT", rows=60, keys=8):
    db = ivm.connect(path, cluster=client, config={"threads": 1})
    for name, (left, right) in TABLES.items():
        db.execute(f"""CREATE TABLE {name} AS SELECT (hash(i, '{name}') % {keys})::{key_type} AS {left},
            (hash('{name}', i, i) % {keys})::{key_type} AS {right} FROM range({rows}) t(i)""")
    return db


def recount(db, query=CYCLES):
    return db.duckdb.execute(query).fetchall()[0][0]


def write(db, rng, keys=9):
    name = rng.choice(list(TABLES))
    left, right = TABLES[name]
    u, v = (rng.choice([None, *map(str, range(keys))]) for _ in range(2))
    db.execute(
        *rng.choice(
            [
                (f"INSERT INTO {name} SELECT ?, ? FROM range({rng.randint(1, 3)})", [u, v]),
                (f"INSERT INTO {name} SELECT {right}, {left} FROM {name} WHERE {left} = ? LIMIT 5", [u]),
                (f"DELETE FROM {name} WHERE {left} = ? AND {right} >= ?", [u, v]),
                (f"UPDATE {name} SET {right} = ? WHERE {left} = ? AND {right} = {left}", [u, v]),
            ]
        )
    )


@pytest.mark.parametrize(
    ("query", "key_type", "shards"),
    [
        ("cycles", "VARCHAR", "2x2"),
        ("self-join", "INT", "2x2"),
        pytest.param("distinct corners", "DOUBLE", "1x3", marks=long),
        pytest.param("triangles", "BIGINT", "3x2", marks=long),
    ],
)
def test_a_view_follows_random_writes(client, query, key_type, shards):
    rng, query = random.Random(query), QUERIES[query]
    with connect(client, key_type=key_type) as db:
        view = db.create_view("v", query, shards=shards)
        for step in range(120 if LONG else 4):
            undone = step % 4 == 3
            if undone:
                db.begin()
            for _ in range(4):
                write(db, rng)
            assert view.value == recount(db, query)
            if undone:
                db.rollback()
            if step % 3 == 0:
                view.refresh()
        assert view.value == recount(db, query)
        assert len(shard_figures(view.explain())) == int(shards[0]) * int(shards[2])


def test_a_trace_gives_the_value_after_every_change(client):
    rng = random.Random(3)
    inserts = [(rng.choice("ABCD"), 1, rng.randrange(8), rng.randrange(8)) for _ in range(12)]
    changes = inserts + [(name, -1, u, v) for name, _, u, v in rng.sample(inserts, 8)]
    with connect(client) as db, connect(None) as plain:
        db.execute(f"CREATE MATERIALIZED VIEW v WITH (shards = '2x2') AS {CYCLES}")
        table = pa.table(list(zip(*changes, strict=True)), names=["relation", "op", "src", "dst"])
        expected = []
        for row in range(len(table)):
            plain.apply(table[row : row + 1])
            expected.append(recount(plain))
        assert db.apply(table, trace="v")["n"].to_pylist() == expected
        assert db.execute("FROM v").fetchall() == [(expected[-1],)]


def test_explain_shows_each_shard(client):
    with connect(client, rows=2000, keys=1 << 20) as db:
        db.execute(f"CREATE MATERIALIZED VIEW v WITH (shards = '2x2') AS {CYCLES}")
        lines = db.execute("EXPLAIN MATERIALIZED VIEW v").fetchall()
        figures = shard_figures("\n".join(" ".join(map(str, line)) for line in lines))
        assert sum(tuples for tuples, *_ in figures) == 2 * 8000
        assert all(3900 < tuples < 4100 and memory and work for tuples, memory, work, _ in figures)
        assert {worker for *_, worker in figures} == set(client.nthreads())


@long
def test_a_view_that_grows_a_hub_is_placed_anew(client, monkeypatch):
    monkeypatch.setattr(view_counter, "SMALL_SHARD", 100)
    with connect(client, rows=0) as db:
        view = db.create_view("v", CYCLES, shards="2x2")
        for start in range(1, 1000, 125):
            spokes = f"FROM range({start}, {start + 125}) t(i)"
            db.execute(f"""INSERT INTO A SELECT 0, i {spokes}; INSERT INTO B SELECT i, 0 {spokes};
                INSERT INTO C SELECT 0, i {spokes}; INSERT INTO D SELECT i, 0 {spokes}""")
            assert view.value == (start + 124) ** 2
        assert max(tuples for tuples, *_ in shard_figures(view.explain())) < 0.6 * 4000


def test_killing_workers_in_mid_refresh_never_gives_a_wrong_count(client, monkeypatch):
    rng, send, calls, fatal, killed = random.Random(8), cluster.Shards._send, count(), -1, []

    def send_and_kill(shards, number, call):
        future = send(shards, number, call)
        if next(calls) == fatal:
            time.sleep(rng.choice([0, 0, 0.002, 0.02]))
            killed.append(worker_pids(client)[shards.addresses[call[0]]])
            kill(killed[-1])
        return future

    monkeypatch.setattr(cluster.Shards, "_send", send_and_kill)
    monkeypatch.setattr(spread, "PART_ROWS", 1 << 12)
    with connect(client, rows=4000, keys=300) as db:
        view = db.create_view("v", CYCLES, shards="2x2")
        for turn in range(20 if LONG else 1):
            await_restart(client, killed)
            view.refresh()
            for name in TABLES:
                db.duckdb.execute(f"""INSERT INTO {name} SELECT hash(i, {turn}) % 300, hash(i) % 300
                    FROM range(300) t(i); DELETE FROM {name} WHERE hash(rowid, {turn}) % 14 = 0""")
            fatal = next(calls) + 1 + rng.randrange(4)
            view.refresh()
            assert len(killed) == turn + 1
            assert view.value == recount(db) == recount(db, "FROM v")
            # A shard that answered before it died is missed only now.
            db.execute("INSERT INTO A SELECT i, i FROM range(40) t(i)")
            assert view.value == recount(db)


def test_a_view_outlives_its_cluster(tmp_path):
    path = tmp_path / "rings.duckdb"
    with local_client(1, processes=False) as client, connect(client, path) as db:
        view = db.create_view("v", CYCLES, shards="2x2")
        client.close()
        db.execute("INSERT INTO A FROM A LIMIT 9")
        expected = recount(db)
        for _ in range(2):
            with pytest.raises(ivm.Error, match="Dask cluster is gone"):
                view.refresh()
        with pytest.raises(ivm.Error, match="Dask cluster is gone"):
            db.create_view("w", CYCLES, shards="2x2")
        assert [each.name for each in db.views()] == ["v"]
        assert recount(db, "FROM v") == expected
    with duckdb.connect(path) as con:
        assert con.execute("FROM v").fetchall() == [(expected,)]
    with ivm.connect(path) as db:
        assert db.view("v").value == expected
        db.execute("DELETE FROM B WHERE L2 = 1")
        db.view("v").refresh()
        assert db.view("v").value == recount(db) != expected


def test_bad_options(client):
    with connect(None) as db, pytest.raises(ivm.InputError, match="needs a Dask cluster"):
        db.create_view("v", CYCLES, shards="2x2")
    with connect(client) as db, pytest.raises(ivm.InputError, match="not a grid"):
        db.create_view("v", CYCLES, shards="4")


@long
def test_the_command_line_takes_a_scheduler(client, tmp_path):
    with connect(None, tmp_path / "rings.duckdb") as db:
        expected = recount(db)
    script = (
        f"CREATE MATERIALIZED VIEW v WITH (shards = '1x2') AS {CYCLES}; FROM v; EXPLAIN MATERIALIZED VIEW v"
    )
    command = ["sql", tmp_path / "rings.duckdb", "--scheduler", client.scheduler.address, "--format", "csv"]
    done = subprocess.run(
        [sys.executable, "-m", "ivm", *command, "-c", script], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert str(expected) in done.stdout.splitlines()
    assert len(shard_figures(done.stdout)) == 2


def test_the_example(client, capsys):
    runpy.run_path(str(Path(__file__).parents[3] / "examples" / "cluster.py"))["main"](client)
    printed = capsys.readouterr().out
    assert "a recount agrees: True" in printed
    assert len(shard_figures(printed)) == 4
