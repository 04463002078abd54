"""`ivm rings`, and `ivm count --by`."""

import csv
import io
import json
import random
import signal
from collections import Counter

import pytest

from ivm.cli import rings as command
from ivm.sources.files import inputs
from tests.counting.search.brute_force import Edge, rings
from tests.graphs import data_file

TRANSFERS = """payer,payee,value,paid
ann,bob,1100.10,2024-03-14 09:00
bob,cy,880.08,2024-03-15 10:30
cy,ann,800,2024-03-16 08:15
cy,ann,100,2024-03-16 09:00
cy,ann,800,2024-03-21 09:00
"""
RULES = ["--time", "paid", "--within", "7d", "--amount", "value", "--keeps", "0.8"]
TIMED = ["--time", "t", "--within", "10", "--length", "2..4"]


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(inputs, "CHUNK_BYTES", 1500)


@pytest.fixture
def piped(ivm, monkeypatch, small_batches):
    """Runs the command on a standard input that comes in small batches."""

    def run(text, *arguments, **status):
        with open(ivm.file(text)) as stream:  # noqa: PTH123
            monkeypatch.setattr("sys.stdin", stream)
            return ivm("rings", "-", *arguments, **status)

    return run


def stream(size, jitter):
    rng = random.Random(size)
    names = [[f"k{t // 40 + rng.randrange(5)}" for _ in range(2)] for t in range(size)]
    return [Edge(*ends, t // 2 - rng.randrange(jitter)) for t, ends in enumerate(names)]


def as_file(edges):
    return "src,dst,t\n" + "".join(f"{edge.source},{edge.target},{edge.time}\n" for edge in edges)


def expected(edges):
    found = rings(Counter(edges), 2, 4, 10).elements()
    return sorted([[edge.source for edge in ring], [edge.time for edge in ring]] for ring in found)


def printed(out):
    return sorted([row["vertices"], row["times"]] for row in json.loads(out))


def test_the_formats(ivm):
    file = ivm.file(TRANSFERS)
    times = ["2024-03-14 09:00:00", "2024-03-15 10:30:00", "2024-03-16 08:15:00"]
    ring = {"length": 3, "vertices": ["ann", "bob", "cy"], "times": times, "amounts": [1100.1, 880.08, 800]}
    assert json.loads(ivm("rings", file, *RULES, "--format", "json").out) == [ring]
    assert json.loads(ivm("rings", file, *RULES, "--format", "jsonl").out) == ring
    [row] = csv.DictReader(io.StringIO(ivm("rings", file, *RULES, "--format", "csv").out))
    assert {name: json.loads(cell) for name, cell in row.items()} == ring
    table = ivm("rings", file, "--time", "paid", "--within", "2d").out.splitlines()
    assert table == [
        "length  vertices              times",
        f"3       {json.dumps(ring['vertices'])}  {json.dumps(times)}",
    ]
    assert ivm("rings", file, *RULES, "--count").out == "1\n"
    assert ivm("rings", file, *RULES, "--length", "4", "--format", "json").out == "[]\n"


def test_the_direction_comes_from_the_names_or_is_told(ivm):
    rows, options = "2,1,1\n3,2,2\n1,3,3\n", ["--time", "t", "--count"]
    assert ivm("rings", ivm.file("payee_id,payer_id,t\n" + rows), *options) == ("1\n", "")
    out, err = ivm("rings", ivm.file("gets,gives,t\n" + rows), *options)
    assert out == "0\n" and "from 'gets' to 'gives'" in err
    assert ivm("rings", "f", *options, "--columns", "gives,gets") == ("1\n", "")


def test_keys_stay_text(ivm):
    keys = ['a", [b]', "\x1b[2J\x9b", "007", "é"]
    rows = [{"src": u, "dst": v} for u, v in zip(keys, [*keys[1:], keys[0]], strict=True)]
    file = ivm.file("".join(json.dumps(row) + "\n" for row in rows))
    assert sorted(json.loads(ivm("rings", file, "--format", "jsonl").out)["vertices"]) == sorted(keys)
    assert not {"\x1b", "\x9b"} & set(ivm("rings", file).out)


def test_parallel_edges_make_a_line_each(ivm):
    assert ivm("rings", ivm.file("1 2\n1 2\n2 3\n3 1\n"), "--format", "csv").out.count("[1, 2, 3]") == 2


def test_deletes(ivm):
    file = ivm.file("op,src,dst\n+,1,2\n+,2,3\n+,3,1\n-,7,8\n-,1,2\n+,1,2\n")
    out, err = ivm("rings", file, "--format", "csv", "--skip-absent")
    assert out.splitlines() == ["diff,length,vertices", *(f'{diff},3,"[1, 2, 3]"' for diff in (1, -1, 1))]
    assert "left out 1 row" in err
    assert ivm("rings", file, "--count", "--skip-absent").out == "1\n"
    assert "line 5: there is no edge ('7', '8') to delete" in ivm.error("rings", file)


def test_a_stream_holds_only_its_window_and_takes_rows_a_little_late(piped, monkeypatch):
    held, add = [], command._Run._add

    def watch(run, *arguments, **options):
        add(run, *arguments, **options)
        held.append(max(run._finder._search.edges, 10 * len(run._reader.keys)))

    monkeypatch.setattr(command._Run, "_add", watch)
    edges = stream(4000, jitter=10)
    assert printed(piped(as_file(edges), *TIMED, "--format", "json").out) == expected(edges)
    assert max(held[len(held) // 2 :]) < 400


def test_a_file_may_be_in_any_order(ivm, small_batches):
    edges = stream(3000, jitter=1)
    edges = edges[::2] + edges[1::2]
    assert printed(ivm("rings", ivm.file(as_file(edges)), *TIMED, "--format", "json").out) == expected(edges)


def test_a_row_too_late_for_a_stream_is_an_error_unless_late_is_given(piped):
    edges = stream(3000, jitter=1)
    text = as_file(edges[100:] + edges[:100])
    assert "line 2902: the row is out of order" in piped(text, *TIMED, "--count", status=1).err
    assert piped(text, *TIMED, "--count", "--late", "2000").numbers == [len(expected(edges))]
    out, err = piped(text, *TIMED, "--count", "--late", "5")
    assert int(out) == len(expected(edges[100:])) and "line 2902: the time is later than --late" in err


def test_a_ring_is_printed_as_its_last_edge_arrives(ivm):
    process = ivm.start("rings", "-", "--time", "t", "--format", "jsonl")
    process.stdin.write("src,dst,t\n1,2,1\n2,3,2\n3,1,3\n")
    process.stdin.flush()
    assert json.loads(process.stdout.readline()) == {"length": 3, "vertices": [1, 2, 3], "times": [1, 2, 3]}
    process.send_signal(signal.SIGINT)
    assert process.wait(30) == 130


@pytest.mark.parametrize(
    ("first", "second"), [("1.100,10", "880,08"), ("1,100.10", "880.08"), ("1 100,10", "880,08")]
)
def test_amounts_as_people_write_them(ivm, first, second):
    file = ivm.file(f"src;dst;t;sum\n1;2;1;{first}\n2;1;2;{second}\n2;1;3;\n")
    out, err = ivm("rings", file, *TIMED, "--amount", "sum", "--keeps", "0.8", "--format", "jsonl")
    assert json.loads(out)["amounts"] == [1100.1, 880.08] and "line 4: the amount is missing" in err


@pytest.mark.parametrize(
    ("amount", "arguments", "message"),
    [
        ("5", ["--within", "7d"], "--within needs --time"),
        ("5", ["--time", "t", "--keeps", "0.8"], "--keeps needs --amount"),
        ("5", ["--time", "t", "--amount", "sum", "--keeps", "80"], "keeps is 80.0"),
        ("5", ["--length", "3..13"], "--length is '3..13'"),
        ("5", ["--time", "t", "--within", "7"], "--within needs a unit"),
        ("1,100", ["--amount", "sum"], "line 2: the comma in '1,100' could mark decimals or thousands"),
        ("1.100", ["--amount", "sum"], "--decimal point or --decimal comma"),
        ("ten", ["--amount", "sum"], "line 2: the amount 'ten' is not a number"),
        ("", ["--amount", "sum"], "line 2: the amount is missing"),
    ],
)
def test_errors(ivm, amount, arguments, message):
    assert message in ivm.error("rings", ivm.file(f"src;dst;t;sum\n1;2;2024-01-01;{amount}\n"), *arguments)


def test_a_published_stream(ivm):
    file = data_file("CollegeMsg.txt.gz")
    assert ivm("rings", file, "--time", 3, "--within", "1d", "--length", "3..4", "--count").numbers == [
        73_949
    ]


def test_counts_by_vertex_and_by_edge(ivm):
    file = ivm.file("src,dst\na,b\nb,c\nc,a\nb,7\n7,c\nc,z\n")
    triangles = ["count", file, "--pattern", "triangle", "--by"]
    assert ivm(*triangles, "vertex").out.split() == ["vertex,count", "b,2", "c,2", "7,1", "a,1"]
    assert ivm(*triangles, "edge", "--top", 1).out.split() == ["u,v,count", "b,c,2"]
    file = ivm.file("src,dst\na,a\na,1\n2,a\n2,1\n")
    out = ivm("count", file, "--pattern", "butterfly", "--by", "vertex").out
    assert out.split() == ["vertex,count,side", "2,1,u", "a,1,u", "1,1,v", "a,1,v"]
    assert "--top needs --by" in ivm.error("count", file, "--top", 3)
