"""load, apply, sql and status, each run to its end."""

import gzip
import json
import random
from datetime import date, datetime
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ivm as package
from ivm.sources.files import batch, inputs
from tests.cli.long import long
from tests.graphs import GRAPHS, data_file
from tests.oracle import CYCLES, RINGS, TABLES

SETUP = f"CREATE TABLE e(src INT, dst INT); CREATE MATERIALIZED VIEW rings AS {RINGS}"
SQUARE = "1 2\n2 3\n3 4\n4 1\n"


def query(sql):
    """By DuckDB alone."""
    with duckdb.connect("db") as con:
        return con.execute(sql).fetchall()


def schema(table="t"):
    return ", ".join(f"{name} {type}" for name, type, *_ in query(f"DESCRIBE {table}"))


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(inputs, "CHUNK_BYTES", 2000)
    monkeypatch.setattr(batch, "_GATHERED_BYTES", 1)


def test_load_chooses_types_that_merge_nothing(ivm):
    columns = {
        "zeros VARCHAR": ["007", "7"],
        "long BIGINT": [1234567890123456789, 1234567890123456788],
        "longer HUGEINT": [2**64, -1],
        "weight DOUBLE": [1.5, 2.0],
        "version VARCHAR": ["1.1", "1.10"],
        "mixed VARCHAR": ["1234567890123456789", "0.5"],
        "hash VARCHAR": ["1e5", "2e3"],
        "flag BOOLEAN": [True, False],
        "day DATE": [date(2024, 1, 31), None],
        "moment TIMESTAMP": [datetime(2024, 1, 31, 5), datetime(2024, 1, 31)],
        "nothing VARCHAR": [None, None],
    }
    rows = list(zip(*columns.values(), strict=True))
    lines = [[name.split()[0] for name in columns], *rows]
    text = "\n".join(",".join("" if cell is None else str(cell) for cell in line) for line in lines)
    assert "loaded 2 rows" in ivm("load", "db", "t", ivm.file(text)).err
    assert (schema(), query("FROM t")) == (", ".join(columns), rows)


@pytest.mark.parametrize(
    ("text", "options", "columns", "last"),
    [
        (SQUARE, [], "src BIGINT, dst BIGINT", (4, 1)),
        ("1 2 9\n", [], "src BIGINT, dst BIGINT, column3 BIGINT", (1, 2, 9)),
        ("x,1,y,2,z\n", ["--columns", "4,2"], "src BIGINT, dst BIGINT", (2, 1)),
        ("a,b,c\n1,2,3\n", ["--columns", "C"], "c BIGINT", (3,)),
        ("src,dst\n7,007\n", [], "src VARCHAR, dst VARCHAR", ("7", "007")),
        ("id,name\n7,ann\n", [], "id BIGINT, name VARCHAR", (7, "ann")),
        ("n,day\n1,31.01.2024\n2,1 Feb 2024\n", [], "n BIGINT, day DATE", (2, date(2024, 2, 1))),
        ("n,day\n1,01/02/2024\n", [], "n BIGINT, day VARCHAR", (1, "01/02/2024")),
        ("n,day\n1,01/02/24\n", ["--time-format", "%d/%m/%y"], "n BIGINT, day DATE", (1, date(2024, 2, 1))),
        ("op,src,dst\ndelete,1,2\n", [], "op VARCHAR, src BIGINT, dst BIGINT", ("delete", 1, 2)),
        ('"a"");--",b\n1,2\n', [], 'a");-- BIGINT, b BIGINT', (1, 2)),
        ('{"a": 1}\n' * 600 + '{"b": "x"}', [], "a BIGINT, b VARCHAR", (None, "x")),
        ('{"op":"c","after":{"a":1}}\n{"op":"u","before":{"a":1},"after":{"a":2}}', [], "a BIGINT", (2,)),
    ],
    ids=lambda value: str(value)[:20],
)
def test_load_creates_the_table(ivm, small_batches, text, options, columns, last):
    shared = ":memory:load"  # lives as long as a connection to it, and costs no checkpoint
    with duckdb.connect(shared, config={"autoinstall_known_extensions": "false"}) as con:
        ivm("load", shared, "t", ivm.file(text), *options)
        assert ", ".join(f"{name} {type}" for name, type, *_ in con.sql("DESCRIBE t").fetchall()) == columns
        assert con.sql("FROM t").fetchall()[-1] == last


def test_load_tells_why_a_column_is_text(ivm):
    notes = ivm("load", "db", "t", ivm.file("n;price\n1;2,5\n2;3\nTotal;5,5\n")).err
    assert "column 'price' stays text, as it holds '2,5'" in notes
    assert "f, line 4 looks like a row of totals" in notes


def test_load_keeps_the_types_of_parquet(ivm):
    pq.write_table(pa.table({"a": ["7"], "b": pa.array([1], pa.int16())}), "f")
    ivm("load", "db", "my table", "f")
    assert schema('"my table"') == "a VARCHAR, b SMALLINT"


@long
def test_load_of_a_public_graph(ivm):
    ivm("load", "db", "votes", data_file("Wiki-Vote.txt"))
    edges = "SELECT DISTINCT least(#1, #2), greatest(#1, #2) FROM votes WHERE #1 <> #2"
    assert query(f"SELECT count(*) FROM ({edges})") == [(GRAPHS["Wiki-Vote.txt"].edges,)]


def test_load_appends_all_or_nothing(ivm):
    ivm("sql", "db", "-c", SETUP + "; CREATE TABLE log(op TEXT, relation TEXT, n INT)")
    ivm("load", "db", "e", ivm.file(SQUARE))
    assert "f, line 3: " in ivm.error("load", "db", "e", ivm.file("DST,SRC\n1,2\nx,3\n"))
    assert "use `ivm apply`" in ivm.error("load", "db", "e", ivm.file("op,src,dst\n-,1,2\n"))
    assert "line 3" in ivm.error("load", "db", "t", ivm.file("a,b\n1,2\n3\n"))
    assert "is empty" in ivm.error("load", "db", "t", ivm.file(""))
    ivm("load", "db", "log", ivm.file("op,relation,n\ndelete,e,1\n"))
    assert (query("FROM rings"), query("FROM log")) == ([(4,)], [("delete", "e", 1)])
    assert query("SHOW TABLES") == [("e",), ("ivm_views",), ("log",), ("rings",)]


def test_apply_traces_what_duckdb_counts(ivm, small_batches):
    ivm("sql", "db", "-c", f"{TABLES}; CREATE MATERIALIZED VIEW cycles AS {CYCLES}")
    draw, live, lines, expected = random.Random(1), [], ["Relation;Op;Src;Dst"], {}
    with duckdb.connect() as con:
        con.execute(TABLES)
        for step in range(800):
            if live and draw.random() < 0.3:
                op, row = "D", live.pop(draw.randrange(len(live)))
            else:
                live.append(row := (draw.choice("ABCD"), draw.randrange(5), draw.randrange(5)))
                op = "I"
            lines.append(f"{row[0]};{op};{row[1]};{row[2]}")
            if step % 100 == 99:
                for table in "ABCD":
                    values = ", ".join(str(row[1:]) for row in live if row[0] == table)
                    con.execute(f"DELETE FROM {table}; INSERT INTO {table} VALUES {values}")
                [(expected[step],)] = con.execute(CYCLES).fetchall()
    outcome = ivm("apply", "db", ivm.file("\n".join(lines)), "--trace", "cycles")
    assert {step: outcome.numbers[step] for step in expected} == expected
    assert outcome.err == "applied 800 changes\n"
    assert query("FROM cycles") == query(CYCLES) == [(expected[799],)]


@pytest.mark.parametrize(
    ("last", "message"),
    [
        pytest.param("e,merge,1,2", "f, line 302: the op 'merge' is unknown", marks=long),
        pytest.param("nowhere,+,1,2", "f, line 302: there is no table 'nowhere'", marks=long),
        pytest.param("e,+,1.5,2", "f, line 302: ", marks=long),
        ("e,-,8,9", "--skip-absent"),
        ("e,+,1", "f, line 302: there are 3 fields"),
    ],
)
def test_a_failed_apply_changes_nothing(ivm, small_batches, last, message):
    ivm("sql", "db", "-c", SETUP)
    outcome = ivm(
        "apply",
        "db",
        ivm.file("relation,op,src,dst\n" + "e,+,1,1\n" * 300 + last),
        "--trace",
        "rings",
        status=1,
    )
    assert (outcome.out, outcome.err.count("\n")) == ("", 1)
    assert message in outcome.err
    assert (query("FROM e"), query("FROM rings")) == ([], [(0,)])


@pytest.mark.parametrize("how", [[], ["--resume"]])
def test_the_trace_of_a_view_of_many_rows(ivm, how):
    ivm("sql", "db", "-c", f"{SETUP}; INSERT INTO e VALUES (1, 2), (2, 1), (7, 8), (8, 7)")
    ivm("sql", "db", "-c", "CREATE MATERIALIZED VIEW v AS SELECT vertices FROM ivm_rings(e, src, dst, 2)")
    changes = ivm.file("op,src,dst\n+,2,3\n+,3,1\n+,3,1\n-,2,1\n+,5,5\n")
    outcome = ivm("apply", "db", changes, "--table", "e", "--trace", "v", *how)
    assert outcome == ('diff,vertices\n-1,"[1, 2]"\n2,"[1, 2, 3]"\n', "applied 5 changes\n")


def test_a_trace_that_passes_the_memory_limit_says_so(ivm):
    view = "CREATE MATERIALIZED VIEW v WITH (memory_limit = 100) AS FROM ivm_rings(e, src, dst)"
    ivm("sql", "db", "-c", f"{SETUP}; {view}")
    outcome = ivm("apply", "db", ivm.file(SQUARE * 3), "--table", "e", "--trace", "v", status=1)
    assert "narrow the view" in outcome.err
    assert "the batch is committed" in outcome.err
    assert query("SELECT count(*) FROM v") == [(81,)]


def test_apply_refusals(ivm):
    ivm("sql", "db", "-c", SETUP)
    Path("cut.gz").write_bytes(gzip.compress(SQUARE.encode() * 1000)[:-9])
    assert "truncated" in ivm.error("apply", "db", "cut.gz", "--table", "e")
    assert "--table" in ivm.error("apply", "db", ivm.file(SQUARE))
    assert "f, line 2: " in ivm.error("apply", "db", ivm.file("src,other\n1,2\n"), "--table", "e")
    assert "--op-column 3" in ivm.error("apply", "db", ivm.file("1,2,insert\n1,2,delete\n"), "--table", "e")
    assert "absent" in ivm.error("apply", "db", "f", "--table", "e", "--trace", "absent")
    assert "no database other" in ivm.error("apply", "other", "f")
    assert "not a DuckDB database" in ivm.error("apply", ivm.file(SQUARE, "edges.csv"), "db")
    assert query("FROM e") == []
    assert not Path("other").exists()


@pytest.mark.parametrize("trace", [[], ["--trace", "rings"]])
def test_skip_absent(ivm, trace):
    ivm("sql", "db", "-c", SETUP)
    outcome = ivm(
        "apply", "db", ivm.file("+ 1 1\n- 2 2\n"), "--table", "e", "--op-column", "1", "--skip-absent", *trace
    )
    assert outcome == ("1\n1\n" * bool(trace), "applied 1 change; skipped 1 delete of absent rows\n")


FITTED = [
    ("x INT, y INT", "# FromNodeId ToNodeId Kind\n1 2 -1\n", [(1, 2)]),
    ("x INT, y INT", "1 2 -1\n", [(1, 2)]),
    ("x INT, y INT", "% sym dynamic\n1 2 +1\n3 4 +1\n1 2 -1\n", [(3, 4)]),
    ("x INT, y INT, z INT", "1,2,3\n", [(1, 2, 3)]),
    ("x TEXT, y TEXT", "Y,X\n007,7\n", [("7", "007")]),
    ("source INT, target INT", "target,source\n1,2\n", [(2, 1)]),
    ("n INT, day DATE", "n;day\n1;31/01/2024\n", [(1, date(2024, 1, 31))]),
    ("op INT, relation INT", '{"op":"c","after":{"op":1,"relation":2},"source":{"table":"other"}}', [(1, 2)]),
    ("x INT, y INT", "", []),
]


@pytest.mark.parametrize(("columns", "text", "rows"), FITTED)
def test_a_file_is_fitted_to_its_table(ivm, columns, text, rows):
    with package.connect() as db:
        db.execute(f"CREATE TABLE t({columns})").apply(Path(ivm.file(text)), "t")
        assert db.execute("FROM t").fetchall() == rows


@long
def test_dates_are_respelled_only_for_date_columns(ivm):
    query("CREATE TABLE a(k DATE, n INT); CREATE TABLE b(k TEXT, n INT)")
    ivm("apply", "db", ivm.file("relation,k,n\na,31/01/2024,1\nb,01/31/2024,2\n"))
    assert (query("FROM a"), query("FROM b")) == ([(date(2024, 1, 31), 1)], [("01/31/2024", 2)])


def test_debezium_events_go_to_their_tables(ivm):
    query("CREATE TABLE a(x INT, y INT); CREATE TABLE b(z TEXT)")
    events = [("a", "r", None, {"x": 1, "y": 2}), ("b", "c", None, {"z": "007"})]
    events.append(("a", "u", {"x": 1, "y": 2}, {"x": 1, "y": None}))
    lines = [
        json.dumps({"source": {"table": t}, "op": op, "before": b, "after": a}) for t, op, b, a in events
    ]
    assert "several tables" in ivm.error("apply", "db", ivm.file("\n".join(lines)), "--table", "a")
    ivm("apply", "db", "f")
    assert (query("FROM a"), query("FROM b")) == ([(1, None)], [("007",)])


def test_db_apply_names_the_line(ivm):
    with package.connect() as db, pytest.raises(package.InputError, match="f, line 4: "):
        db.execute(SETUP).apply(ivm.file("# edges\n1 2\n\n3 x\n"), "e")


def test_sql_formats(ivm):
    select = f"""SELECT {2**127 - 1} AS n, 'a,"b' AS n, '' AS e, NULL AS z, [1.5] AS l, 'nan'::DOUBLE AS f"""
    assert (
        ivm("sql", "-c", select, "--format", "csv").out
        == f'n,n,e,z,l,f\n{2**127 - 1},"a,""b","",,[1.5],nan\n'
    )
    [pairs] = json.loads(ivm("sql", "-c", select, "--format", "json").out, object_pairs_hook=list)
    assert pairs == [("n", 2**127 - 1), ("n", 'a,"b'), ("e", ""), ("z", None), ("l", [1.5]), ("f", "NaN")]
    assert ivm("sql", "-c", "SELECT 10 AS n, e'\\n' AS text").out == " n  text\n--  ----\n10  \\n\n"
    assert ivm("sql", "-c", "FROM range(30000) ORDER BY 1 DESC", "--format", "csv").out.split()[1:] == [
        str(n) for n in reversed(range(30_000))
    ]
    assert ivm("sql", "-c", "SELECT 1 WHERE false", "--format", "json").out == "[]\n"


@long
def test_sql_prints_only_results(ivm):
    assert ivm(
        "sql", "db", "-c", SETUP, "-c", "INSERT INTO e VALUES (1, 1); REFRESH MATERIALIZED VIEW rings"
    ) == ("", "")
    for statement, part in [
        ("EXPLAIN MATERIALIZED VIEW rings", "heavy_light"),
        ("EXPLAIN SELECT * FROM e", "src"),
        ("SELECT count(*) FROM e", "count_star()"),
        ("DESCRIBE e", "INTEGER"),
        ("FROM ivm_views", "rings"),
        ("INSERT INTO e VALUES (5, 77) RETURNING dst", "77"),
        ("SELECT now()", "+00"),
    ]:
        assert part in ivm("sql", "db", "-c", "SET TimeZone = 'UTC'", "-c", statement).out
    assert query("SELECT count(*) FROM e") == [(2,)]


def test_a_script_stops_at_its_first_error(ivm):
    Path("s.sql").write_text(
        "CREATE TABLE t(é INT);\n\n-- next\nFROM absent;\nDROP TABLE t", encoding="utf-16"
    )
    assert ivm.error("sql", "db", "-f", "s.sql").startswith("error: s.sql, line 4: Catalog Error")
    assert "rolled back" in ivm("sql", "db", "-c", "BEGIN; DROP TABLE t").err
    assert "read-only" in ivm.error("sql", "db", "--read-only", "-c", "DROP TABLE t")
    assert schema() == "é INTEGER"


def test_status(ivm):
    groups = (
        'CREATE SCHEMA s; CREATE MATERIALIZED VIEW s."by src" AS SELECT src, count(*) FROM e GROUP BY src'
    )
    ivm("sql", "db", "-c", SETUP, "-c", groups)
    query("INSERT INTO e VALUES (1, 2), (2, 1)")
    for _ in range(2):
        views = {
            view["name"]: view for view in json.loads(ivm("status", "db", "--verify", "--format", "json").out)
        }
        assert views["rings"] == {
            "name": "rings",
            "value": 2,
            "algorithm": "heavy_light",
            "pending_changes": 2,
            "verified": True,
        }
        assert views["s.by src"]["value"] == "(2 rows)"
    assert "no database absent" in ivm.error("status", "absent")


@long
def test_status_tells_of_a_view_that_differs_or_is_broken(ivm, monkeypatch):
    ivm("sql", "db", "-c", SETUP)
    with monkeypatch.context() as patch:
        patch.setattr(package.View, "verify", lambda view: False)
        assert "rings differs from a recount" in ivm.error("status", "db", "--verify")
    query("DROP TABLE e")
    outcome = ivm("status", "db", status=1)
    assert "rings" in outcome.out
    assert "rings" in outcome.err


def test_apply_by_key(ivm):
    ivm("sql", "db", "-c", "CREATE TABLE t(id INT, x INT, y INT); INSERT INTO t VALUES (1, 2, 3), (2, 2, 3)")
    file = ivm.file("op,id,y\nupdate,1,7\ndelete,2,\nupsert,3,9\n")
    assert "name its columns with --key" in ivm.error("apply", "db", file, "--table", "t")
    ivm("apply", "db", file, "--table", "t", "--key", "id")
    assert ivm("sql", "db", "-c", "FROM t ORDER BY id", "--format", "csv").out.split() == [
        "id,x,y",
        "1,2,7",
        "3,,9",
    ]
