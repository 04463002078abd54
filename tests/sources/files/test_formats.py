"""Archives, and the formats other than delimited text."""

import bz2
import gzip
import io
import json
import lzma
import random
import tarfile
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.sources.files.reading import read_back, refusal

BIG = 12345678901234567891
TABLE = pa.table({"src": ["007", "7"], "dst": pa.array([BIG, BIG + 1], pa.uint64())})


def zipped(*members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, member in enumerate(members):
            archive.writestr(f"{number}.csv", member)
    return buffer.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
    "zip": zipped,
}


@pytest.mark.parametrize("codec", PACKERS)
def test_archives(tmp_path, codec):
    rows = [(str(i), str(random.Random(i).getrandbits(30))) for i in range(2000)]
    packed = PACKERS[codec]("".join(f"{u} {v}\n" for u, v in rows).encode())
    assert read_back(tmp_path, packed).rows == rows
    for length in (len(packed) // 2, len(packed) - 1):
        assert "truncated" in refusal(tmp_path, packed[:length])
    if codec != "zip":
        assert read_back(tmp_path, packed + packed).rows == rows + rows


@pytest.mark.parametrize("codec", ["gzip", "bzip2"])
def test_an_archive_is_unpacked_only_up_to_the_line_limit(tmp_path, codec):
    packed = PACKERS[codec](b"1 2\n") + PACKERS[codec](b"x" * (2 << 20)) * 5000
    assert "line 2: the line is longer" in refusal(tmp_path, packed)


@pytest.mark.parametrize("filler", [b"\n", b"\r", b" " * 4095 + b"\n"], ids=["lf", "cr", "spaces"])
def test_an_archive_of_endless_blank_lines_is_refused(tmp_path, monkeypatch, filler):
    monkeypatch.setattr("ivm.sources.files.compression._PADDING_LIMIT", 4 << 20)
    blanks = gzip.compress(filler * ((1 << 16) // len(filler)))
    rows = gzip.compress(b"1 2\n" * 600)
    assert len(read_back(tmp_path, rows + blanks + rows).rows) == 1200
    assert "millions of blank lines" in refusal(tmp_path, rows + blanks * 20_000)


def test_other_containers_say_what_to_do(tmp_path):
    assert "holds 2 files" in refusal(tmp_path, zipped("1 2", "3 4"))
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("edges"))
    assert "tar archive; unpack it" in refusal(tmp_path, buffer.getvalue())
    assert "damaged" in refusal(tmp_path, gzip.compress(b"1 2\n")[:-8] + bytes(8))


def written(kind):
    sink = io.BytesIO()
    opener = {"parquet": pq.ParquetWriter, "file": pa.ipc.new_file, "stream": pa.ipc.new_stream}[kind]
    with opener(sink, TABLE.schema) as writer:
        writer.write_table(TABLE)
    return sink.getvalue()


@pytest.mark.parametrize("kind", ["parquet", "file", "stream"])
def test_columnar_files(tmp_path, kind):
    for content in (written(kind), gzip.compress(written(kind))):
        assert read_back(tmp_path, content)[:3] == (["src", "dst"], [("007", BIG), ("7", BIG + 1)], [1, 2])
    assert "truncated or damaged" in refusal(tmp_path, written(kind)[:-20])


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_workbooks(tmp_path):
    rows = [["Edges"], [], [" Src", "Dst ", "Day"], ["007", 7, datetime(2024, 1, 31)], [], [7.0, str(BIG)]]
    for shift in ([], [None, None]):
        result = read_back(tmp_path, workbook(edges=[shift + row for row in rows]))
        assert result[:3] == (
            ["Src", "Dst", "Day"],
            [("007", "7", "2024-01-31"), ("7", str(BIG), None)],
            [4, 6],
        )
    two = workbook(a=[[1, 2]], b=[[3, 4]])
    assert "name one of 'a', 'b' with --sheet" in refusal(tmp_path, two)
    assert read_back(tmp_path, two, sheet="B").rows == [("3", "4")]
    assert read_back(tmp_path, workbook(about=[["Read me"]], b=[[3, 4]])).rows == [("3", "4")]
    assert read_back(tmp_path, workbook(nodes=[["id", "name"]], e=[["from", "to"], [3, 4]])).rows == [
        ("3", "4")
    ]
    assert "no sheet 'c'" in refusal(tmp_path, two, sheet="c")
    assert "truncated" in refusal(tmp_path, two[:-100])
    assert (
        "rounds numbers to 15 digits"
        in read_back(tmp_path, workbook(a=[[1.2345678901234567e18, 2]])).notes[0]
    )


@pytest.mark.parametrize(("size", "message"), [(20, "times its size"), (9, "a cell is longer")])
def test_a_workbook_is_measured_before_it_is_read(tmp_path, size, message):
    small = zipfile.ZipFile(io.BytesIO(workbook(a=[[1, 77]])))
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in small.namelist():
            archive.writestr(name, small.read(name).replace(b">77<", b">%s<" % (b"7" * (size << 20))))
    assert message in refusal(tmp_path, buffer.getvalue())


def test_json_lines_keep_every_digit(tmp_path):
    text = (
        f'{{"src": {BIG}, "dst": "007"}}\n\n{{"DST": 1.10, "src": null, "x": {{"a": [{BIG}, true, "é"]}}}}\n'
    )
    assert read_back(tmp_path, text)[:3] == (
        ["src", "dst", "x"],
        [(str(BIG), "007", None), (None, "1.10", f'{{"a":[{BIG},true,"é"]}}')],
        [1, 3],
    )
    assert read_back(tmp_path, '[1, "a"]\n[2, 3]\n').rows == [("1", "a"), ("2", "3")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"src": 1}\n{"src": \n', "f, line 2: not JSON"),
        ('{"src": 1}\n7\n', "f, line 2: expected a JSON object"),
        ('[\n{"src": 1},\n{"src": 2}', "f, line 3: the JSON is truncated"),
        ('[\n{"src": 1},\n{"src": "a', "f, line 3: the JSON is truncated"),
        ('[\n{"src": 1}\n{"src": 2}]', "f, line 3: not JSON (Expecting ',' delimiter)"),
        ('[{"src": 1},\n{"src":\n x}]', "f, line 3: not JSON (Expecting value)"),
        ('[{"src": 1}, 7]', "f, line 1: expected a JSON object"),
        ('{"a":' * 900 + "1" + "}" * 900, "f, line 1: the JSON is nested too deeply"),
        ("[" * 900 + "]" * 900, "f, line 1: the JSON is nested too deeply"),
        ("{}", "f, line 1: the value is empty"),
        ('// note\n{"src": 1}', "f, line 1: not JSON"),
        ('{"src": 1, "SRC": 2}', "two keys are called 'src'"),
        ('{"src": 1}\n{"src": "\\ud800"}', "f, line 2: a string holds half"),
        ('{"a":' * 100_000, "nested too deeply"),
        ('{"op": "x", "before": null, "after": {"a": 1}}', "expected c, r, u, d or t"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_json(tmp_path, text, message):
    assert message in refusal(tmp_path, text)


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("chunk", [3, 1 << 20])
def test_a_json_array_of_records(tmp_path, monkeypatch, indent, chunk):
    monkeypatch.setattr("ivm.sources.files.inputs.CHUNK_BYTES", chunk)
    monkeypatch.setattr("ivm.sources.files.text._BEGINNING_BYTES", 8)
    records = [{"src": BIG, "dst": 'é],"'}, {"src": 1.5, "dst": None}]
    rows = [(str(BIG), 'é],"'), ("1.5", None)]
    text = json.dumps(records, indent=indent, ensure_ascii=False)
    assert read_back(tmp_path, text)[:3] == (["src", "dst"], rows, [2, 6] if indent else [1, 1])
    assert read_back(tmp_path, text.encode("utf-16")).rows == rows
    assert read_back(tmp_path, "\n".join(json.dumps(each, indent=indent) for each in records)).rows == rows
    assert read_back(tmp_path, json.dumps([[1, 2], [3, 4]], indent=indent)).rows == [("1", "2"), ("3", "4")]
    assert read_back(tmp_path, "[]").rows == []


def test_only_a_record_has_to_fit_a_line(tmp_path):
    record = {"a": "x" * 500_000}
    assert len(read_back(tmp_path, json.dumps([record] * 10)).rows) == 10
    assert "longer than the limit" in refusal(tmp_path, json.dumps([{"a": "x" * (6 << 20)}]))


def event(op, before=None, after=None):
    return {"op": op, "before": before, "after": after, "source": {"table": "e"}, "ts_ms": 5}


@pytest.mark.parametrize(
    "wrap", [lambda e: e, lambda e: {"schema": None, "payload": e}, lambda e: {"payload": e}]
)
def test_debezium(tmp_path, wrap):
    events = [None, event("r", after={"op": 1}), event("c", after={"op": 2}), {"ts_ms": 6}]
    events += [event("u", {"op": 2}, {"op": 3}), event("d", {"op": 1}), None]
    result = read_back(tmp_path, "\n".join(json.dumps(wrap(each)) for each in events))
    assert result.names == ["op", "__op", "__table", "__ts_ms"]
    assert [f"{row[1]} {row[0]}" for row in result.rows] == [
        "insert 1",
        "insert 2",
        "delete 2",
        "ivm move 3",
        "delete 1",
    ]
    assert result.places == [2, 3, 5, 5, 6]


def test_debezium_values_follow_the_schema(tmp_path):
    fields = [
        {"field": "day", "type": "int32", "name": "io.debezium.time.Date"},
        {"field": "at", "type": "int64", "name": "io.debezium.time.MicroTimestamp"},
        {
            "field": "price",
            "type": "bytes",
            "name": "org.apache.kafka.connect.data.Decimal",
            "parameters": {"scale": "2"},
        },
    ]
    row = {"day": 19753, "at": 1706659200000001, "price": "/2o="}
    wrapped = {"schema": {"fields": [{"field": "after", "fields": fields}]}, "payload": event("c", after=row)}
    assert read_back(tmp_path, json.dumps(wrapped)).rows[0][:3] == (
        "2024-01-31",
        "2024-01-31 00:00:00.000001",
        "-1.50",
    )


def test_flattened_debezium(tmp_path):
    result = read_back(tmp_path, '{"a": 1, "__deleted": "false"}\n{"a": 1, "__deleted": "true"}\n')
    assert [row[result.names.index("__op")] for row in result.rows] == ["upsert", "delete"]


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_matrix_market_agrees_with_scipy(tmp_path, symmetry):
    from scipy import io as matrix_io
    from scipy import sparse

    low = np.tril(np.random.default_rng(1).integers(-2, 3, (8, 8)), -1)
    matrix = {
        "general": low[:, :5],
        "symmetric": low + low.T + np.eye(8, dtype=int),
        "skew-symmetric": low - low.T,
    }[symmetry]
    matrix_io.mmwrite(buffer := io.BytesIO(), sparse.coo_array(matrix), symmetry=symmetry)
    rows = read_back(tmp_path, buffer.getvalue()).rows
    assert sorted((i, j, int(x)) for i, j, x in rows) == [
        (i + 1, j + 1, matrix[i, j]) for i, j in np.argwhere(matrix)
    ]


def test_a_matrix_keeps_to_its_declared_type(tmp_path):
    def matrix(field, value, size="2 2"):
        return f"%%MatrixMarket matrix coordinate {field}\n{size} 2\n1 1 1\n2 2 {value}\n"

    assert read_back(tmp_path, matrix("unsigned-integer general", 2**64 - 1)).rows[1] == (2, 2, 2**64 - 1)
    assert read_back(tmp_path, matrix("real general", "+5E-1")).rows[1] == (2, 2, 0.5)
    for field, value in [("integer", "1.5"), ("unsigned-integer", "-1"), ("real", "x")]:
        assert f"line 4: '{value}' is not" in refusal(tmp_path, matrix(f"{field} general", value))
    assert "must be square" in refusal(tmp_path, matrix("real symmetric", 1, "2 3"))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("3 3 2\n1 2\n", "line 2: 2 entries are promised, but the file is truncated after 1"),
        ("3 3 1\n1 2\n2 3\n", "line 4: the size line promises only 1"),
        ("3 3 1\n1 4\n", "line 3: column '4' is not a number from 1 to 3"),
        ("3 3\n", "line 2: expected the size line"),
        ("% only this\n", "truncated before its size line"),
    ],
)
def test_bad_matrices(tmp_path, body, message):
    assert message in refusal(tmp_path, "%%MatrixMarket matrix coordinate pattern general\n" + body)
