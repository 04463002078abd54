import csv
import json
import random
import signal
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ivm.cli import count as count_module
from ivm.cli.plot import Plot
from ivm.sources.files import inputs
from tests.cli.long import LONG, long
from tests.cli.recount import recount
from tests.graphs import GRAPHS, data_file

SQUARE = "1 2\n2 3\n3 4\n4 1\n"
KEYS = ["7", "007", "+7", "a", "-1", "1234567890123456789", "1234567890123456788"]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[long] * (GRAPHS[name].edges > 60_000)) for name in GRAPHS]
)
def test_public_graphs(ivm, name):
    options = ["--columns", "3,5"] if name == "routes.dat" else []
    outcome = ivm("count", data_file(name), *options)
    assert outcome.numbers == [GRAPHS[name].cycles]
    assert all("took columns" in line for line in outcome.err.splitlines())
    if LONG:
        assert ivm("count", data_file(name), *options, "--pattern", "triangle").numbers == [
            GRAPHS[name].triangles
        ]


@pytest.mark.parametrize(
    ("pattern", "column"), [("4-cycle", "four_cycles"), pytest.param("triangle", "triangles", marks=long)]
)
def test_as_733_after_each_day(ivm, pattern, column):
    trace = ivm("count", data_file("as-733-changes.csv.gz"), "--trace", "--pattern", pattern).numbers
    days = list(csv.DictReader(data_file("as-733-counts.csv").read_text().splitlines()))
    assert (len(days), len(trace)) == (733, 232_638)
    assert [trace[int(day["last_seq"]) - 1] for day in days] == [int(day[column]) for day in days]


def test_a_week_of_college_messages(ivm):
    path = data_file("CollegeMsg.txt.gz")
    trace = ivm("count", path, "--time", "3", "--window", "7d", "--trace").numbers
    rows = np.loadtxt(path, dtype=np.int64)
    points = np.linspace(0, len(rows) - 1, 50).astype(int)
    seen = [rows[: point + 1] for point in points]
    expected = [recount(part[part[:, 2] > part[:, 2].max() - 7 * 86_400, :2].tolist()) for part in seen]
    assert [trace[point] for point in points] == expected
    assert max(expected) > 10_000


@pytest.mark.parametrize("pattern", ["4-cycle", "triangle", "butterfly"])
@pytest.mark.parametrize("window", [None, 25])
def test_random_streams(ivm, monkeypatch, pattern, window):
    """With deletes of absent edges, loops, empty keys, rows out of order, and keys that come and go."""
    draw, live, clock, lines, expected = random.Random(pattern), [], -99, ["t,op,src,dst"], []
    same = (lambda edge: edge) if pattern == "butterfly" else sorted
    for step in range(700 if LONG else 400):
        time, op = step // 2 - draw.choice([0, 0, 0, 3, 30]), draw.choice("+++-" if window else "+--")
        edge = draw.choices([*KEYS, ""], k=2)
        lines.append(f"{time},{op},{edge[0]},{edge[1]}")
        clock = max(clock, time)
        if op == "+" and all(edge):
            live.append((time, edge))
        live = [(born, old) for born, old in live if window is None or born > clock - window]
        copies = [
            item for item in live if same(item[1]) == same(edge) and (window is None or item[0] <= time)
        ]
        if op == "-" and copies:
            live.remove(min(copies))
        expected.append(recount([edge for _, edge in live], pattern) if step % 5 == 4 else None)
    monkeypatch.setattr(inputs, "CHUNK_BYTES", 400)
    monkeypatch.setattr(count_module, "_PIECE", 8)
    arguments = ["count", ivm.file("\n".join(lines)), "--pattern", pattern, "--skip-absent"]
    arguments += ["--time", "t", "--window", window] if window else []
    assert ivm(*arguments, "--trace").numbers[4::5] == expected[4::5]
    assert ivm(*arguments).numbers == expected[-1:]
    assert len(set(expected)) > 5


def test_memory_follows_the_window(ivm, monkeypatch):
    tallies, make = [], count_module.Tally
    monkeypatch.setattr(count_module, "Tally", lambda *a, **k: tallies.append(make(*a, **k)) or tallies[0])
    monkeypatch.setattr(inputs, "CHUNK_BYTES", 4000)
    text = "src,dst,t\n" + "".join(f"k{i},k{i + 1},{i}\n" for i in range(5000))
    ivm("count", ivm.file(text), "--time", "t", "--window", "10")
    assert (len(tallies[0]._reader.keys), len(tallies[0]._window)) == (11, 10)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1 2 1\n2 3 1\n3 4 1\n4 1 -1\n", [], 1),
        ("1 2 1\n2 3 1\n3 4 1\n4 1 1\n4 1 -1\n", ["--op-column", "3"], 0),
        ("% sym dynamic\n1 2 +1 5\n2 3 +1 6\n3 4 +1 7\n4 1 +1 8\n4 1 -1 9\n", [], 0),
        ("% sym signed\n1 2 1\n2 3 1\n3 4 1\n4 1 -1\n", [], 1),
        ("% bip unweighted\n1 1\n1 2\n2 1\n2 2\n", [], 1),
        ("%%MatrixMarket matrix coordinate pattern general\n2 3 4\n1 1\n1 2\n2 1\n2 2\n", [], 1),
        (
            "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 3\n1 1\n2 1\n2 2\n",
            ["--pattern", "butterfly"],
            1,
        ),
        ("ann,bob\nbob,cy\ncy,di\ndi,ann\n", [], 1),
        ("who,whom\nann,bob\nbob,cy\ncy,di\ndi,ann\n", [], 1),
        ("v,w\n1,2\n2,3\n3,4\n4,1\n", [], 1),
        ("s,t,w\n1,2,9\n2,3,9\n3,4,9\n4,1,9\n", [], 1),
        ("seq,a,b,weight\n1,1,2,9\n2,2,3,9\n3,3,4,9\n4,4,1,9\n", [], 1),
        (
            "x,Buyer Id,item\n0,1,1\n0,1,2\n0,2,1\n0,2,2\n",
            ["--columns", "buyer_id,3", "--pattern", "butterfly"],
            1,
        ),
        ("src,dst\nZoë,1\n1,2\n2,3\n3,Zoe\u0308\n", [], 1),
        ("src,dst\n7,1\n1,2\n2,3\n3,007\n", [], 0),
        (SQUARE, ["--algorithm", "wedges"], 1),
        ("", [], 0),
    ],
)
def test_small_files(ivm, text, options, expected):
    assert ivm("count", ivm.file(text), *options).numbers == [expected]


def test_typed_keys(ivm):
    big = 2**63 - 1
    columns = {
        "floats": ([1, 2, 3, 4, 5], [2.0, 3.0, 4.0, 1.0, float("nan")]),
        "extremes": (
            [big, -big, 0, big - 1],
            pa.array([str(-big), "0", str(big - 1), str(big)]).dictionary_encode(),
        ),
        "bytes": ([b"\xff", b"a", b"b", b"c"], [b"a", b"b", b"c", b"\xff"]),
    }
    for name, (src, dst) in columns.items():
        pq.write_table(pa.table({"src": src, "dst": dst}), name)
        assert ivm("count", name).numbers == [1]


def test_a_feed_of_several_tables(ivm):
    def event(table, op, before, after):
        return json.dumps(
            {"op": op, "before": before, "after": after, "source": {"table": table, "ts_ms": 1e12}}
        )

    edges = [{"id": u, "src": u, "dst": u % 4 + 1} for u in range(1, 5)]
    events = [event("users", "c", None, {"id": 1})] + [event("e", "c", None, edge) for edge in edges]
    events.append(event("e", "u", edges[0], edges[0] | {"dst": 3}))
    arguments = ["count", ivm.file("\n".join(events)), "--table", "e", "--trace"]
    assert (
        ivm(*arguments).numbers
        == ivm(*arguments, "--time", "ts_ms", "--window", "1d").numbers
        == [0, 0, 0, 1, 0, 0]
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("op,src,dst\n+,1,2\nupsert,2,3\n", [], "f, line 3: the op 'upsert' is unknown"),
        (
            "op,src,dst\n+,a,b\n\n-,b,a\n-,a,b\n",
            [],
            "f, line 5: there is no edge ('a', 'b') to delete; --skip-absent",
        ),
        ("src,dst\n1,2\n", ["--columns", "src,to"], "there is no column 'to'; the file has 'src', 'dst'"),
        (SQUARE, ["--columns", "1,3"], "no column '3'; the file has 2 columns and no header"),
        ("a,b,c\n1,2,3\n", [], "give two with --columns"),
        ("op,src,price\n+,2,3\n", [], "give two with --columns"),
        ("2024-01-31,1,2\n", [], "give two with --columns"),
        ("+ 1 2\n- 1 2\n", [], "--op-column 1"),
        ("1\n2\n", [], "an edge needs two columns"),
        (SQUARE, ["--columns", "1"], "give the two ends"),
        (SQUARE, ["--window", "7d"], "--window needs --time"),
        (SQUARE, ["--pattern", "star"], "there is no pattern 'star'"),
        (SQUARE, ["--plot", "out.txt"], "end the name with .png"),
        (SQUARE, ["--plot", "absent/out.png"], "there is no folder absent"),
    ],
)
def test_refusals(ivm, text, options, message):
    assert message in ivm.error("count", ivm.file(text), *options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("op,src,dst\n-,1,2\n-,1,2\n", ["--skip-absent"], "skipped 2 deletes"),
        ("1 2 100\n2 3 5\n", ["--time", "3", "--window", "10s"], "f, line 2: the row is out of order"),
        ("src,dst\n1,2\n3,\n", [], "f, line 3: an end of the edge is empty"),
        ("src,dst\n1,2.0\n", [], "keys are compared as text"),
        ("1,2,insert\n1,2,delete\n", [], "add --op-column 3"),
    ],
)
def test_notes(ivm, text, options, message):
    assert message in ivm("count", ivm.file(text), *options).err


def test_usage_errors_take_one_line(ivm):
    assert "cannot read absent" in ivm.error("count", "absent")
    assert "see `ivm count --help`" in ivm.error("count", "f", "--windw", "3", status=2)
    for command in ([], ["count"], ["load"], ["apply"], ["sql"], ["status"]):
        assert "Usage" in (text := ivm(*command, "--help").out)
        assert "--help" in text
        assert "<bool>" not in text


def test_plots(ivm, monkeypatch):
    text = "src,dst,day\n1,2,2024-01-01\n2,3,2024-01-02\n3,4,2024-01-03\n4,1,2024-01-04\n"
    assert ivm("count", ivm.file(text, "$a_$.csv"), "--time", "day", "--plot", "out.svg").numbers == [1]
    assert "4-cycles in $a_$.csv" in Path("out.svg").read_text()
    ivm("count", ivm.file(""), "--plot", "out.png")
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install '.[plot]'" in ivm.error("count", "f", "--plot", "out.png")


def test_a_long_plot_keeps_its_peaks_in_bounded_memory():
    plot, counts = Plot("out.png"), np.full(500_000, 5)
    counts[[123_457, 345_679]] = 9, 1
    for part in np.array_split(np.arange(len(counts)), 50):
        plot.add(part.astype(float), counts[part])
    assert len(plot._x) < 40_000
    assert (plot._x[plot._y.argmax()], plot._x[plot._y.argmin()]) == (123_457, 345_679)


def test_a_pipe_is_answered_line_by_line(ivm):
    process = ivm.start("count", "-", "--trace")
    for line, expected in zip(SQUARE.splitlines(), "0001", strict=True):
        print(line, file=process.stdin, flush=True)
        assert process.stdout.readline() == f"{expected}\n"
    process.send_signal(signal.SIGINT)
    assert process.wait(30) == 130
    assert "Traceback" not in process.stderr.read()


@long
def test_a_reader_that_leaves_is_no_error(ivm):
    process = ivm.start("count", ivm.file(SQUARE * 50_000), "--trace")
    process.stdout.close()
    assert process.stderr.read() == ""
