"""The small steps of a program that streams into a ring view, each with the read after it.

P is plain DuckDB's INSERT of one row and read of a table of one row. It takes turns with every step.
"""

import statistics
import tempfile
from itertools import count
from pathlib import Path

import duckdb
import pyarrow as pa

import ivm
from benchmarks import workloads
from benchmarks.contenders import QUERY, create_tables, loaded
from benchmarks.harness import agree, duration, figure, ratio, table, timed
from tests.costs import statements

#: A turn of each has more steps than a counter's write-back, and so pays its share of those.
TURNS, STEPS = 5, 140


def run(bench):
    sizes = [bench.size(size) for size in (1_000_000, 8_000_000)]
    columns = [steps(bench, size) for size in sizes]
    header = ["step, with the read after it", *(f"{size:,} tuples and feed rows" for size in sizes)]
    return (
        table(header, [[name, *(column[name] for column in columns)] for name in columns[0]])
        + "\n\n"
        + table(["", "time", "against"], [*others(bench), *opening(bench)])
        + "\n\n"
        + table(["DuckDB alone, with no check", "time"], floors(bench))
    )


def in_turns(repeats, *steps):
    """The seconds of each step: the median of the turns' means."""
    turns = [
        [timed(lambda step=step: [step() for _ in range(repeats)])[0] for step in steps] for _ in range(TURNS)
    ]
    return [statistics.median(times) / repeats for times in zip(*turns, strict=True)]


def steps(bench, size):
    work, keys = workloads.generated("uniform", size, 2), count(1 << 30)
    with duckdb.connect() as plain, ivm.connect() as db:
        for con in (plain, db.duckdb):
            create_tables(con, work.tuples).execute("SET enable_progress_bar = false")
            con.execute(
                f"CREATE TABLE k(id INT PRIMARY KEY, x INT); INSERT INTO k SELECT range, 0 FROM range({size})"
            )
        plain.execute("CREATE TABLE v AS SELECT 0::BIGINT AS n; CREATE TABLE w AS FROM v")
        db.execute(f"CREATE TABLE feed AS SELECT range AS seq, -1 AS src, -1 AS dst FROM range({size})")
        db.follow("feed", "seq", "A")
        db.execute("DELETE FROM A WHERE L1 = -1")
        db.create_view("w", "SELECT sum(x) AS n FROM k")
        view, positions = db.create_view("v", QUERY), count(size)

        def read(con, name="v"):
            return con.execute(f"SELECT n FROM {name}").fetchall()

        def write(con, sql, name="v"):
            return lambda: (con.execute(sql, [next(keys)]), read(con, name))

        def follow():
            db.execute("INSERT INTO feed VALUES (?, ?, 1)", [next(positions), next(keys)])
            agree("follow", applied=db.follow("feed", "seq", "A"), inserted=1)
            read(db)

        def apply(*ops):
            return db.apply(
                pa.table({"op": ops, "src": [next(keys)] * len(ops), "dst": [1] * len(ops)}), "A"
            ), read(db)

        insert, update = "INSERT INTO A VALUES (?, 1)", f"UPDATE A SET L2 = ? WHERE L1 = {1 << 30}"
        upsert = "INSERT OR REPLACE INTO k VALUES (7, ?)"
        for con in (plain, db):
            con.execute(insert, [1 << 30])
        next(keys)
        p = write(plain, insert)

        def against(step, base=p, unit=" P", repeats=STEPS):
            ours, theirs = in_turns(bench.size(repeats), step, base)
            return f"{duration(ours)} ({figure(ours / theirs)}{unit})"

        def deleting(con):
            def step():
                con.execute(insert, [key := next(keys)])
                if con is db:
                    db.apply(pa.table({"op": ["-"], "src": [key], "dst": [1]}), "A")
                else:
                    con.execute("DELETE FROM A WHERE L1 = ? AND L2 = 1", [key])
                read(con)

            return step

        rows = {
            "P": duration(in_turns(bench.size(STEPS), p)[0]),
            "one-row INSERT": against(write(db, insert)),
            '`db.view("v").value` alone': against(lambda: db.view("v").value),
            "`apply` of one change": against(lambda: apply("+")),
            "a row into a feed table, and `follow`": against(follow),
            "one-row UPDATE, against the same with no view": against(
                write(db, update), write(plain, update), "×"
            ),
            "INSERT and `apply` of its delete, likewise": against(deleting(db), deleting(plain), "×", 40),
            "one-row upsert, likewise": against(write(db, upsert, "w"), write(plain, upsert, "w"), "×", 20),
        }
        view.refresh()
        rows["a plain client's read, with nothing pending"] = against(lambda: read(db.duckdb), repeats=20)
        db.execute(
            "INSERT INTO B VALUES (-1, -1); INSERT INTO C VALUES (-1, -1); INSERT INTO D VALUES (-1, -1)"
        )
        heard = []
        with view.subscribe(lambda old, new: heard.append(new)):
            closing = "INSERT INTO A VALUES (?, -1)"
            rows["an INSERT that a subscriber hears"] = against(lambda: (db.execute(closing, [-1]), read(db)))
        agree("the subscriber", heard=len(heard), inserts=TURNS * bench.size(STEPS))
        agree("the view", view=view.value, select=db.execute(QUERY).fetchall()[0][0])
    return rows


def others(bench):
    with duckdb.connect() as plain, ivm.connect() as db, ivm.connect() as crowded:
        for con, views in ((plain, 0), (db, 1), (crowded, bench.size(100))):
            con.execute("CREATE TABLE t(k INT, x INT); CREATE TABLE other(x INT)")
            for number in range(views):
                con.create_view(f"v{number}", f"SELECT k, sum(x) FROM t WHERE x > {number} GROUP BY k")
        for name, sql, cons, base in [
            (
                "INSERT into a table with 100 views",
                "INSERT INTO t VALUES (1, 500)",
                (crowded, db),
                "one view",
            ),
            (
                "INSERT into a table that no view reads",
                "INSERT INTO other VALUES (1)",
                (db, plain),
                "plain DuckDB",
            ),
            ("`SELECT 1`", "SELECT 1", (db, plain), "plain DuckDB"),
        ]:
            ours, theirs = in_turns(
                bench.size(STEPS), *(lambda con=con, sql=sql: con.execute(sql).fetchall() for con in cons)
            )
            yield [name, duration(ours), f"{ratio(ours / theirs)} {base}"]
        agree(
            "a view",
            crowded=crowded.execute("FROM v4").fetchall(),
            select=crowded.execute("SELECT 1, sum(x) FROM t").fetchall(),
        )
        create_tables(db.duckdb, workloads.generated("uniform", 100, 2).tuples)
        creations = []
        for _ in range(9):
            seconds, view = timed(db.create_view, "ring", QUERY)
            creations.append(seconds)
            view.drop()
        [p] = in_turns(
            bench.size(STEPS),
            lambda: plain.execute("INSERT INTO t VALUES (1, 1)").execute("FROM t LIMIT 1").fetchall(),
        )
        seconds = statistics.median(creations)
        yield ["CREATE of a ring view over 100 tuples", duration(seconds), f"{seconds / p:.0f} P"]


def opening(bench):
    work = workloads.generated("uniform", bench.size(4_000_000), 2)

    def first_read(connect, change="SELECT 1"):
        with connect(path) as con:
            return con.execute(change).execute("SELECT n FROM v").fetchall()[0][0]

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ring.duckdb"
        with ivm.connect(path) as db:
            create_tables(db.duckdb, work.tuples)
            creation = timed(db.create_view, "v", QUERY)[0]
        ways = [(ivm.connect,), (duckdb.connect,), (ivm.connect, "INSERT INTO A VALUES (-1, 1)")]
        (ours, one), (plain, other), (changed, third) = (
            min(timed(first_read, *way) for _ in range(5)) for way in ways
        )
    agree("the stored view", ivm=one, plain=other, changed=third, counter=loaded(work).count)
    size = f"{work.tuples.shape[1] / 1e6:.1g}M tuples"
    yield [f"open a file of {size}, read and close", duration(ours), f"{ratio(ours / plain)} a plain client"]
    yield ["the same with an INSERT", duration(changed), f"{ratio(changed / creation)} its CREATE"]


def floors(bench):
    """The least that DuckDB takes for the statements without which a step cannot be made."""
    tuples, keys = workloads.generated("uniform", bench.size(1_000_000), 2).tuples, count(1 << 30)
    with ivm.connect() as db:
        create_tables(db.duckdb, workloads.generated("uniform", 100, 2).tuples)
        with statements(db) as texts:
            db.create_view("v", QUERY)
    writes = [text for text in texts if text.startswith(("CREATE", "COMMENT", "INSERT"))]
    writes = [text for text in writes if "TEMP" not in text]
    with duckdb.connect() as plain, duckdb.connect() as captured, duckdb.connect() as empty:
        create_tables(empty, workloads.generated("uniform", 100, 2).tuples)
        for con in (plain, captured):
            create_tables(con, tuples).execute("SET enable_progress_bar = false")
            con.execute("CREATE TABLE v AS SELECT 0::BIGINT AS n; CREATE TABLE feed(seq BIGINT, src BIGINT)")
            con.execute("CREATE TABLE mark AS SELECT 0::BIGINT AS seq; INSERT INTO A VALUES (-1, 1)")
        captured.execute("""
            CREATE TABLE log AS FROM A LIMIT 0;
            CREATE TRIGGER i AFTER INSERT ON A REFERENCING NEW TABLE AS n
                FOR EACH STATEMENT INSERT INTO log FROM n;
            CREATE TRIGGER u AFTER UPDATE ON A REFERENCING OLD TABLE AS o NEW TABLE AS n
                FOR EACH STATEMENT INSERT INTO log FROM o UNION ALL FROM n""")

        def write(con, sql):
            return lambda: con.execute(sql, [next(keys)]).execute("SELECT n FROM v").fetchall()

        def follow():
            captured.execute("INSERT INTO feed VALUES (?, 1)", [next(keys)]).begin()
            [(mark,)] = captured.execute("FROM mark").fetchall()
            [row] = captured.execute("FROM feed WHERE seq > ? ORDER BY seq", [mark]).fetchall()
            captured.execute("INSERT INTO A VALUES (?, ?)", row).execute("UPDATE mark SET seq = ?", row[:1])
            captured.commit().execute("SELECT n FROM v").fetchall()

        def create():
            empty.begin().execute(";".join(writes)).rollback()

        insert, update = "INSERT INTO A VALUES (?, 1)", "UPDATE A SET L2 = ? WHERE L1 = -1"
        p = write(plain, insert)
        for name, step, base, unit, repeats in [
            ("one-row INSERT with the barest trigger", write(captured, insert), p, " P", STEPS),
            (
                "one-row UPDATE likewise, against none",
                write(captured, update),
                write(plain, update),
                "×",
                STEPS,
            ),
            ("a row into a feed, followed by a watermark", follow, p, " P", STEPS),
            (f"the {len(writes)} statements of CREATE that write", create, p, " P", 3),
        ]:
            ours, theirs = in_turns(bench.size(repeats), step, base)
            yield [name, duration(ours) + f" ({figure(ours / theirs)}{unit})" * (repeats == STEPS)]
