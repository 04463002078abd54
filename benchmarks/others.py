"""The same stream and count in systems that a user might pick instead: Pathway, and PostgreSQL with triggers.

Pathway runs in the interpreter that IVM_PATHWAY_PYTHON names, or else in this one. Version 0.33 imports only
beside an older OpenTelemetry:

    pip install pathway 'opentelemetry-sdk<1.40' 'opentelemetry-exporter-otlp-proto-grpc<1.40'
"""

import io
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psycopg2

import ivm
from benchmarks import workloads
from benchmarks.contenders import (
    QUERY,
    TABLES,
    WEDGES_FIRST,
    change_table,
    create_tables,
    delta_query,
    loaded,
)
from benchmarks.harness import agree, duration, table, timed
from tests.sources.postgres.cluster import Cluster, programs

#: Seconds for a contender's share of the stream, and for its first count.
PLAY, FIRST = 2.0, 20.0
MEMORY = 8 << 30
POSTGRES = {
    "wal_level": "replica",
    "synchronous_commit": "off",
    "shared_buffers": "512MB",
    "work_mem": "1GB",
    "temp_file_limit": "4GB",
    "random_page_cost": 1,
}
ROWS = {
    "**each change, in one call**": None,
    "`LayeredCounter.apply`": ("counter", "stream"),
    "`db.apply` with `trace`": ("view", "stream"),
    "PostgreSQL, a procedure": ("postgres", "stream"),
    "Pathway, a count only every 1,000": ("wedges", "batches"),
    "**each change, waiting for its count**": None,
    "`insert`, `delete`": ("counter", "singly"),
    "a view: one-row statement and read": ("view", "singly"),
    "PostgreSQL: the same": ("postgres", "singly"),
    "Pathway, wedges": ("wedges", "singly"),
    "Pathway, delta joins": ("delta", "singly"),
    "**the first count**": None,
    "`load`": ("counter", "first count"),
    "CREATE MATERIALIZED VIEW": ("view", "first count"),
    "PostgreSQL": ("postgres", "first count"),
    "Pathway": ("wedges", "first count"),
}


def run(bench):
    contenders = {"counter": counter, "view": view}
    if programs():
        contenders["postgres"] = postgres
    else:
        print("skipping PostgreSQL: its server is not installed", file=sys.stderr)
    if subprocess.run([pathway_python(), "-c", HAS_PATHWAY]).returncode == 0:
        contenders |= {form: lambda *given, form=form: pathway(form, *given) for form in ("wedges", "delta")}
    else:
        print(
            "skipping Pathway: install it, or set IVM_PATHWAY_PYTHON to a Python that has it", file=sys.stderr
        )

    sizes = {"uniform": bench.size(100_000), "Zipf": bench.size(50_000)}
    works = [workloads.generated(name, size, size // 5) for name, size in sizes.items()]
    works += bench.workloads("as-caida")
    columns = []
    for work in works:
        reference = loaded(work)
        counts = np.r_[reference.count, reference.apply(*work.changes)]
        columns.append({name: contender(work, counts) for name, contender in contenders.items()})
    rows = [
        [title, *(shown(column[cell[0]].get(cell[1])) if cell else "" for column in columns)]
        for title, cell in ROWS.items()
        if not cell or cell[0] in contenders
    ]
    return table(["", *(f"{work.name}, {work.tuples.shape[1]:,} tuples" for work in works)], rows)


def shown(seconds):
    return "stopped" if seconds is None else duration(seconds)


def played(name, counts, changes, make):
    """The mean seconds of make(piece), which returns counts, over as many pieces as fit the time."""
    started, found = time.perf_counter(), []
    for piece in changes:
        found += make(piece)
        if time.perf_counter() - started > PLAY:
            break
    seconds = time.perf_counter() - started
    agree(name, found=found, counter=counts[1 : 1 + len(found)])
    return seconds / len(found)


def statements(work):
    for relation, left, right, weight in work.changes.T.tolist():
        name, (first, second) = list(TABLES.items())[relation]
        if weight > 0:
            yield f"INSERT INTO {name} VALUES ({left}, {right})"
        else:
            yield f"DELETE FROM {name} WHERE {first} = {left} AND {second} = {right}"


def counter(work, counts):
    first, held = timed(loaded, work)
    stream = timed(held.apply, *work.changes)[0] / work.changes.shape[1]
    held.apply(*work.undo)

    def make(change):
        return [(held.insert if change[3] > 0 else held.delete)(change[0], change[1], change[2])]

    singly = played("the counter", counts, work.changes.T.tolist(), make)
    return {"first count": first, "stream": stream, "singly": singly}


def view(work, counts):
    with ivm.connect() as db:
        create_tables(db.duckdb, work.tuples)
        first, _ = timed(db.create_view, "cycles", QUERY)
        changes = change_table(work.changes)
        stream, trace = timed(lambda: db.apply(changes, trace="cycles"))
        agree("db.apply", view=trace.column(0).to_numpy(), counter=counts[1:])
        db.apply(change_table(work.undo))

        def make(statement):
            db.execute(statement)
            return db.execute("FROM cycles").fetchall()[0]

        singly = played("the view", counts, statements(work), make)
    return {"first count": first, "stream": stream / len(changes), "singly": singly}


def postgres(work, counts):
    """The triggers' queries are planned once or for each change, whichever is faster."""
    times = {"stream": np.inf, "singly": np.inf}
    with Cluster(**POSTGRES) as cluster, closing(psycopg2.connect(cluster.dsn())) as connection:
        connection.autocommit = True
        cursor = connection.cursor()

        def column(sql):
            cursor.execute(sql)
            return [int(value) for (value,) in cursor.fetchall()]

        def singly(statement):
            return column(f"{statement}; SELECT n FROM total")

        def stream(first):
            cursor.execute(f"CALL play({first}, {first + 99})")
            return column(f"SELECT n FROM trace WHERE i >= {first} ORDER BY i")

        fill(cursor, work, counts[0])
        cursor.execute(f"SET statement_timeout = '{FIRST}s'")
        try:
            query = WEDGES_FIRST.replace("GROUP BY ALL", "GROUP BY 1, 2")
            times["first count"], [count] = timed(column, query)
            agree("PostgreSQL", found=count, counter=counts[0])
        except psycopg2.OperationalError:  # out of time or of room
            pass
        ways = {"singly": (singly, [*statements(work)]), "stream": (stream, range(0, len(counts) - 1, 100))}
        for plans in ("generic", "custom"):
            cursor.execute(f"SET plan_cache_mode = force_{plans}_plan")
            for way, (make, pieces) in ways.items():
                fill(cursor, work, counts[0])
                times[way] = min(times[way], played("PostgreSQL", counts, pieces, make))
    return times


def fill(cursor, work, count):
    """Makes the tables anew, each with an index both ways and a trigger that keeps `total`."""

    def copy(name, columns, rows):
        cursor.execute(f"DROP TABLE IF EXISTS {name}; CREATE UNLOGGED TABLE {name}({columns})")
        text = "".join("\t".join(map(str, row)) + "\n" for row in rows)
        cursor.copy_expert(f"COPY {name} FROM STDIN", io.StringIO(text))

    copy("total", "n BIGINT", [[count]])
    copy("trace", "i INT PRIMARY KEY, n BIGINT", [])
    changes = ([index, *change] for index, change in enumerate(work.changes.T.tolist()))
    copy("changes", "i INT PRIMARY KEY, relation INT, u INT, v INT, weight INT", changes)
    cases = ""
    for relation, (name, (left, right)) in enumerate(TABLES.items()):
        copy(name, f"{left} INT, {right} INT", work.tuples[1:, work.tuples[0] == relation].T.tolist())
        gained, lost = (delta_query(relation, f"{row}.{left}", f"{row}.{right}") for row in ("NEW", "OLD"))
        cursor.execute(f"""
            CREATE INDEX ON {name}({left}, {right});
            CREATE INDEX ON {name}({right}, {left});
            CREATE OR REPLACE FUNCTION keep_{name}() RETURNS trigger LANGUAGE plpgsql AS $$
            DECLARE step BIGINT;
            BEGIN
                IF TG_OP = 'INSERT' THEN step := ({gained}); ELSE step := -({lost}); END IF;
                IF step <> 0 THEN UPDATE total SET n = n + step; END IF;
                RETURN NULL;
            END $$;
            CREATE TRIGGER keep AFTER INSERT OR DELETE ON {name}
                FOR EACH ROW EXECUTE FUNCTION keep_{name}()""")
        cases += f"""
            WHEN one.relation = {relation} AND one.weight > 0 THEN
                INSERT INTO {name} VALUES (one.u, one.v);
            WHEN one.relation = {relation} THEN
                DELETE FROM {name} WHERE {left} = one.u AND {right} = one.v;"""
    cursor.execute(f"""
        CREATE OR REPLACE PROCEDURE play(low INT, high INT) LANGUAGE plpgsql AS $$
        DECLARE one RECORD;
        BEGIN
            FOR one IN SELECT * FROM changes WHERE i BETWEEN low AND high ORDER BY i LOOP
                CASE {cases} END CASE;
                INSERT INTO trace SELECT one.i, n FROM total;
            END LOOP;
        END $$""")
    cursor.execute(f"VACUUM ANALYZE changes, total, {', '.join(TABLES)}")


HAS_PATHWAY = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('pathway'))"


def pathway_python():
    return os.environ.get("IVM_PATHWAY_PYTHON", sys.executable)


def pathway(form, work, counts):
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{name}.npy" for name in ("tuples", "changes")]
        for file, rows in zip(files, (work.tuples, work.changes), strict=True):
            np.save(file, rows)
        with subprocess.Popen(
            [pathway_python(), "-P", Path(__file__).with_name("others_pathway.py"), form, *files, str(PLAY)],
            stdout=subprocess.PIPE,
            # A licence key or a monitoring server would switch on its telemetry.
            env={
                name: value
                for name, value in os.environ.items()
                if not name.startswith(("PATHWAY_", "OTEL_"))
            },
        ) as process:
            resource.prlimit(process.pid, resource.RLIMIT_DATA, (MEMORY, MEMORY))
            try:
                output, _ = process.communicate(timeout=FIRST + 6 * PLAY)
            except subprocess.TimeoutExpired:
                process.kill()
                output, _ = process.communicate()
        if process.returncode > 0:
            raise RuntimeError(f"Pathway failed on {work.name}; its error is above")
    times, done = {}, 0
    for result in map(json.loads, output.splitlines()):
        size, found = (
            result.get("size", 0),
            np.array(result["counts"]) + (counts[0] if form == "delta" else 0),
        )
        ends = done + size * np.arange(1, len(found) + 1)
        agree(f"Pathway, {form}", found=found, counter=counts[ends])
        times[result["step"]], done = result["seconds"] / max(size * len(found), 1), ends[-1]
    return times
