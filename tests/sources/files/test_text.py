"""Delimited text as people save it."""

import csv
import io
import random

import duckdb
import pytest

from ivm.sources.files import inputs
from ivm.sources.files.batch import FIELD_LIMIT, LINE_LIMIT
from tests.sources.files.reading import read_back, refusal

CLEAN = "src,dst,n\nZoë,007,1\n7,1234567890123456789,2\n007,Zoë,3\n"
ROWS = [("Zoë", "007", "1"), ("7", "1234567890123456789", "2"), ("007", "Zoë", "3")]

SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", " \t  "),
    "padded": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "quoted and padded": '"' + CLEAN.replace(",", '", "').replace("\n", '"\n"')[:-1],
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Mail from Ann to Bob, by day\n\n" + CLEAN,
    "padded title": "Edges,,\n,,\n" + CLEAN,
    "export details": "Exported:,2024-01-31\nRows:,3\n\n" + CLEAN,
    "group names": "Edge,,Measure\n" + CLEAN,
    "comments": "# made by hand\n% really\n" + CLEAN + "# the end\n",
    "commented header": "#" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "some trailing separators": CLEAN.replace("2\n", "2,,\n"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_file_reads_like_the_clean_one(tmp_path, name):
    result = read_back(tmp_path, SAVED[name])
    assert (result.names, result.rows) == (["src", "dst", "n"], ROWS)


@pytest.mark.parametrize("name", ["utf-16", "crlf", "cp1252", "bom", "title", "quoted and padded"])
def test_chunks_may_end_anywhere(tmp_path, monkeypatch, name):
    whole = read_back(tmp_path, SAVED[name])
    for size in (1, 2, 7):
        monkeypatch.setattr(inputs, "CHUNK_BYTES", size)
        assert read_back(tmp_path, SAVED[name]) == whole


@pytest.mark.parametrize("seed", range(4))
def test_whatever_the_csv_module_writes_comes_back(tmp_path, monkeypatch, seed):
    draw = random.Random(seed)
    delimiter = draw.choice(",;\t")
    pieces = ["a", "é", "7", '"', ",", ";", "\t", "\n", "\n\n", " ", "#", "\n# ", "|"]
    rows = [("1", "2", "3")] * 600 + [
        tuple("x" + "".join(draw.choices(pieces, k=draw.randrange(4))) + "y" for _ in range(3))
        for _ in range(200)
    ]
    text, starts = io.StringIO(), []
    writer = csv.writer(text, delimiter=delimiter, quoting=draw.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]))
    for row in [("src", "dst", "note"), *rows]:
        starts.append(text.getvalue().count("\n") + 1)
        writer.writerow(row)
    monkeypatch.setattr(inputs, "CHUNK_BYTES", draw.choice([50, 1 << 20]))
    result = read_back(tmp_path, text.getvalue())
    assert (result.rows, result.places) == (rows, starts[1:])


@pytest.mark.parametrize(
    ("text", "names", "first"),
    [
        ("1,2\n2,3\n", None, ("1", "2")),
        ("1 2\n", None, ("1", "2")),
        ("x,1\n1,2\n", None, ("x", "1")),
        ("a,b\nb,c\n", None, ("a", "b")),
        ("u,v\nv,w\n", None, ("u", "v")),
        ("u,v\n1,2\n", ["u", "v"], ("1", "2")),
        ("buyer,item\n1,2\n", ["buyer", "item"], ("1", "2")),
        (" Source , TARGET \nann,bob\n", ["Source", "TARGET"], ("ann", "bob")),
        ("My edges\n1 2 5\n2 3 6\n3 4 7\n", None, ("1", "2", "5")),
        ("Report\n\nbuyer,item\n1,2\n3,4\n", ["buyer", "item"], ("1", "2")),
        ("# Nodes: 3\n# FromNodeId\tToNodeId\n1\t2\n", ["FromNodeId", "ToNodeId"], ("1", "2")),
        ("# two words\n1 2\n#2 3\n", None, ("1", "2")),
        ("#a,#b\n#b,#c\n", None, ("#a", "#b")),
        ("New York,San Jose\nSan Jose,Los Angeles\n", None, ("New York", "San Jose")),
        ("New York\tSan Jose\nSan Jose\tRome\n", None, ("New York", "San Jose")),
        ("1;2;0,5\n2;3;1,5\n", None, ("1", "2", "0,5")),
        ("1\t2\n2 3\n3  4\n", None, ("1", "2")),
        (",src,dst\n0,5,6\n", ["column1", "src", "dst"], ("0", "5", "6")),
        ('src,dst\n" a",\\N\n', ["src", "dst"], (" a", None)),
        ('src,dst\n5" disk,""\n', ["src", "dst"], ('5" disk', "")),
    ],
)
def test_header_and_first_row(tmp_path, text, names, first):
    result = read_back(tmp_path, text, header_in_doubt=None)
    assert result.names == (names or [f"column{i + 1}" for i in range(len(first))])
    assert result.rows[0] == first


def test_repeated_names_are_numbered_as_in_duckdb(tmp_path):
    result = read_back(tmp_path, "a,A,a_1,a,b\n1,2,3,4,5\n")
    assert result.names == duckdb.read_csv(tmp_path / "f").columns == ["a", "A_1", "a_1_1", "a_2", "b"]
    assert "a second column 'A' is called 'A_1'" in result.notes[0]


def test_a_first_row_in_doubt(tmp_path):
    text = "ann,bob\ncy,di\n"
    assert "--header or --no-header" in refusal(tmp_path, text, header_in_doubt=None)
    assert "--no-header" in read_back(tmp_path, text).notes[0]
    assert len(read_back(tmp_path, text, header=False).rows) == 2
    assert read_back(tmp_path, text, header_in_doubt=None, expected=["Ann", "Bob"]).names == ["ann", "bob"]


def test_no_possible_change_is_skipped_as_a_title(tmp_path):
    for first in ("ann,", "x,5,y"):
        assert "line 1 could be a title" in refusal(tmp_path, f"{first}\nbob,1\ncy,2\n", header_in_doubt=None)


def test_what_is_assumed_is_told(tmp_path):
    assert "skipped line 1 as a title" in read_back(tmp_path, SAVED["title"]).notes[0]
    assert "line 2 is not UTF-8" in read_back(tmp_path, SAVED["cp1252"]).notes[0]
    assert read_back(tmp_path, CLEAN).notes == []


def test_options_settle_it(tmp_path):
    assert read_back(tmp_path, "src,dst\nЯ,Б\n".encode("cp1251"), encoding="cp1251").rows == [("Я", "Б")]
    assert read_back(tmp_path, "1:2\n", delimiter=":").rows == [("1", "2")]
    assert read_back(tmp_path, "1,2\n3,4\n", header=True).names == ["1", "2"]
    assert "no encoding 'hex'" in refusal(tmp_path, CLEAN, encoding="hex")
    assert "cannot be a delimiter" in refusal(tmp_path, CLEAN, delimiter="::")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("src,dst\n1,2\n\n3\n", "f, line 4: there is 1 field, but the header has 2"),
        ("src,dst\n1,2\n1,2\n3,4,5\n", "f, line 4: there are 3 fields"),
        ("src,dst\n1,2,3\n1,2,3\n", "f, line 2: there are 3 fields"),
        ("1 2\n2 3\n4\n", "f, line 3: there is 1 field, but line 1 has 2"),
        ("1\n1 2\n2 3\n", "f, line 2: there are 2 fields"),
        ('src,dst\n1,"2\n3,4\n', "f, line 2: a quote opens here and never closes"),
        ('src,dst\n1,2\n"3"x,4\n', "f, line 3: text follows a closing quote"),
        ("# Nodes: 3 Edges: 3\n1 2\n2 3\n", "f, line 1: 3 edges are declared, but the file has 2"),
        ("% sym unweighted\n% 3 3 3\n1 2\n", "f, line 2: 3 edges are declared, but the file has 1"),
        ("p edge 3 3\ne 1 2\ne 2 3\n", "f, line 1: 3 edges are declared, but the file has 2"),
        ("20 10\n" + "1 2\n" * 10, "the numbers of vertices and edges, or an edge; say which with --header"),
        (b"src,dst\n\xc3\xa9,1\n\xe9,2\n", "f, line 3: the file is neither all UTF-8 nor all Windows-1252"),
        (b"src,dst\n1,2\n\x81,2\n", "f, line 3: the file is neither"),
        ("src,dst\n1,2\n".encode("utf-16") + b"\x00\xdc\n\x00", "f, line 3: the text is not utf-16"),
        (b"src,dst\n1,2\x00\n", "f, line 2: there is a NUL byte"),
        ("1,2|3\n4,5|6\n", "say which with --delimiter"),
    ],
)
def test_bad_text_is_refused_with_its_line(tmp_path, content, message):
    assert message in refusal(tmp_path, content)


def test_limits(tmp_path):
    assert len(read_back(tmp_path, f"src,dst\n1,{'x' * FIELD_LIMIT}\n").rows[0][1]) == FIELD_LIMIT
    assert "line 2: field 'dst' is longer" in refusal(tmp_path, f"src,dst\n1,{'x' * (FIELD_LIMIT + 1)}\n")
    assert "line 2: the line is longer" in refusal(tmp_path, f"src,dst\n{'x' * (LINE_LIMIT + 1)}\n")
    assert "columns pass the limit" in refusal(tmp_path, "1," * 20_000)
    lines = ("y" * 999 + "\n") * 5000
    assert "line 2: a quote opens here and never closes" in refusal(tmp_path, f'src,dst\n1,"\n{lines}"\n')


@pytest.mark.parametrize("text", ["", "\n\n", "# nothing\n"])
def test_an_empty_file_has_no_rows(tmp_path, text):
    assert read_back(tmp_path, text).rows == []
