"""Small statements through `db.execute` against plain DuckDB, and the first read of a file."""

import statistics
import tempfile
from pathlib import Path

import duckdb

import ivm
from benchmarks import workloads
from benchmarks.contenders import QUERY, create_tables, loaded
from benchmarks.harness import agree, duration, ratio, table, timed

TURNS = 9
#: More than one write-back's worth, so that each turn pays its share of those.
STATEMENTS = 300


def run(bench):
    [work] = list(bench.workloads("as-caida")) or bench.workloads("Zipf")
    with tempfile.TemporaryDirectory() as folder:
        rows = statements(bench, work, "in memory", ":memory:", ":memory:")
        rows += statements(bench, work, "in a file", f"{folder}/plain.duckdb", f"{folder}/ours.duckdb")[:1]
        openings = [
            opening(Path(folder) / f"{size}.duckdb", bench.size(size)) for size in (10_000, 4_000_000)
        ]
    return (
        table([f"on {work.name}", "plain DuckDB", "with the view", "ratio"], rows)
        + "\n\n"
        + table(["tuples in the file", "open and read through ivm", "open and read without ivm"], openings)
    )


def statements(bench, work, place, plain_path, our_path):
    with duckdb.connect(plain_path) as plain, ivm.connect(our_path) as db:
        for connection in (plain, db.duckdb):
            create_tables(connection, work.tuples).execute("CREATE TABLE other AS SELECT 1 AS x")
        plain.execute("CREATE TABLE cycles AS SELECT 0::BIGINT AS n")
        db.create_view("cycles", QUERY)
        inserts = work.changes[:3, work.changes[3] > 0][:, : bench.size(STATEMENTS)].T.tolist()

        def insert_and_read(con):
            for relation, left, right in inserts:
                con.execute(f"INSERT INTO {'ABCD'[relation]} VALUES (?, ?)", [left, right])
                con.execute("SELECT n FROM cycles").fetchone()

        def repeat(sql):
            return lambda con: [con.execute(sql).fetchall() for _ in inserts]

        cases = {
            f"one-row INSERT and a read, {place}": insert_and_read,
            "`SELECT 1`": repeat("SELECT 1"),
            "INSERT into a table that no view reads": repeat("INSERT INTO other VALUES (1)"),
        }
        rows = []
        for name, case in cases.items():
            turns = [[timed(case, con)[0] / len(inserts) for con in (plain, db)] for _ in range(TURNS)]
            theirs, ours = map(statistics.median, zip(*turns, strict=True))
            rows.append([name, duration(theirs), duration(ours), ratio(ours / theirs)])
        counter = loaded(work)
        for insert in inserts * TURNS:
            counter.insert(*insert)
        agree(work.name, view=db.view("cycles").value, counter=counter.count)
    return rows


def opening(path, size):
    work = workloads.generated("uniform", size, 2)
    with ivm.connect(path) as db:
        create_tables(db.duckdb, work.tuples)
        db.create_view("cycles", QUERY)

    def read(connect):
        with connect(path) as con:
            return con.execute("SELECT n FROM cycles").fetchall()[0][0]

    (ours, count), (plain, plain_count) = (
        min(timed(read, way) for _ in range(5)) for way in (ivm.connect, duckdb.connect)
    )
    agree("the stored view", ivm=count, plain=plain_count, counter=loaded(work).count)
    return [f"{work.tuples.shape[1]:,}", duration(ours), duration(plain)]
