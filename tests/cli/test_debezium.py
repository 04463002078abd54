"""Debezium's events in files, against the table that they were made from."""

import base64
import random
from itertools import permutations
from pathlib import Path

import duckdb
import pytest

import ivm as package
from tests.cli.long import LONG
from tests.sources.files.events import UNAVAILABLE, event, history, lines, with_replays

KEYED, KEYLESS = (
    f"CREATE TABLE edges(id INT{key}, src INT, dst INT, note TEXT)" for key in (" PRIMARY KEY", "")
)
ROW = {"id": 1, "src": 2, "dst": 3, "note": "n"}
KEY_ONLY = {"id": 1, "src": 0, "dst": 0, "note": None}


def applied(tables, events, query="FROM edges ORDER BY ALL", **options):
    Path("f").write_text(lines(events))
    with package.connect() as db:
        db.execute(tables).apply("f", **options)
        return db.execute(query).fetchall()


def triangles(rows):
    edges = {pair for _, u, v, _ in rows for pair in ((u, v), (v, u))}
    return sum({(a, b), (b, c), (c, a)} <= edges for a, b, c in permutations(range(5), 3)) // 6


@pytest.mark.parametrize("seed", range(20 if LONG else 1))
@pytest.mark.parametrize(("table", "whole"), [(KEYED, False), (KEYED, True), (KEYLESS, True)])
def test_a_history_with_replays(ivm, table, whole, seed):
    rng = random.Random(seed)
    events, rows = history(rng, 70, whole)
    sent = with_replays(rng, events)
    assert applied(table, sent) == rows
    options = ["--pattern", "triangle", "--trace"] + ["--key", "id"] * (not whole)
    counts = ivm("count", "f", *options).numbers
    assert counts == ivm("count", ivm.file(lines(events)), *options).numbers
    assert counts[-1] == triangles(rows)
    assert max(counts)


def test_a_view_is_traced_through_updates_and_truncates(ivm):
    events = [event("c", None, ROW), event("u", None, ROW | {"src": 5}), event("t"), event("c", None, ROW)]
    with package.connect() as db:
        db.execute(KEYED).create_view("v", "SELECT sum(src) FROM edges")
        assert db.apply(ivm.file(lines(events)), trace="v").column(0).to_pylist() == [2, 5, None, 2]


def test_a_replay_longer_than_the_memory_of_it_leaves_a_keyed_table_right(ivm, monkeypatch):
    monkeypatch.setattr("ivm.sources.files.events.replays.REMEMBERED", 5)
    events = [event("u", None, ROW | {"src": n}, lsn=n) for n in range(1, 9)]
    for start in range(5):
        assert applied(KEYED, events + events[start:]) == [(1, 8, 3, "n")]


def test_a_replay_is_known_after_a_resume(ivm):
    events = [event("c", None, ROW | {"id": n}, file="binlog.1", pos=9, row=n) for n in range(3)]
    ivm("sql", "db", "-c", KEYLESS)
    ivm("apply", "db", ivm.file(lines(events)), "--resume")
    assert "applied 0" in ivm("apply", "db", ivm.file(lines(events + events[2:] + events)), "--resume").err


def test_equal_rows_at_one_position(ivm):
    assert len(applied(KEYLESS, [event("r", None, ROW, lsn=5)] * 2)) == 2
    copied = [event("c", None, ROW, lsn=5) | {"transaction": {"total_order": n}} for n in (1, 2)]
    assert len(applied(KEYLESS, copied)) == 2
    with pytest.raises(package.InputError, match=r"line 2: .*provide\.transaction\.metadata"):
        applied(KEYLESS, [event("c", None, ROW, lsn=5)] * 2)


FLAT = ROW | {"__deleted": "false"}


@pytest.mark.parametrize(
    ("last", "rows"),
    [
        (event("u", None, ROW | {"dst": 4}), [(1, 2, 4, "n")]),
        (event("d", KEY_ONLY), []),
        (event("u", ROW, ROW | {"dst": UNAVAILABLE}), [(1, 2, 3, "n")]),
        (FLAT | {"dst": 4}, [(1, 2, 4, "n")]),
        (FLAT | {"dst": 4, "__op": "u"}, [(1, 2, 4, "n")]),
        (KEY_ONLY | {"__deleted": "true"}, []),
    ],
)
def test_what_needs_a_key_names_it(ivm, last, rows):
    events = [event("c", None, ROW), last]
    with pytest.raises(package.InputError, match=r"line 2: .*with key=.*REPLICA IDENTITY FULL"):
        applied(KEYLESS, events, table="edges", skip_absent=True)
    assert "with --key" in ivm.error("count", "f", "--skip-absent")
    assert applied(KEYLESS, events, table="edges", key="id") == rows
    assert ivm("rings", "f", "--key", "id", "--count").numbers == [0]


def test_a_delete_with_only_its_key_does_not_take_a_loop_at_zero(ivm):
    events = [event("c", None, ROW), event("c", None, KEY_ONLY | {"id": 2}), event("d", KEY_ONLY)]
    with pytest.raises(package.InputError, match="line 3: the delete of src = 0, dst = 0 may give only"):
        applied("CREATE TABLE edges(src INT, dst INT)", events)
    assert "line 3: this delete seems to give only" in ivm.error("count", "f")


@pytest.mark.parametrize("events", [[FLAT, None], [ROW, None], [None, FLAT], [FLAT, {"payload": None}]])
def test_a_tombstone_alone_is_refused(ivm, events):
    with pytest.raises(package.InputError, match=r"line 2: .*delete\.tombstone\.handling\.mode=rewrite"):
        applied(KEYED, events, table="edges")
    assert applied(KEYED, [FLAT, FLAT | {"__deleted": "true"}, None], table="edges") == []


def test_unavailable_values_of_every_kind(ivm):
    row = {"id": 1, "a": "x", "b": "AAE=", "c": ["x"], "d": [1], "e": {"k": "v"}, "n": 1}
    kept = {"a": UNAVAILABLE, "b": base64.b64encode(UNAVAILABLE.encode()).decode(), "c": [UNAVAILABLE]}
    update = event(
        "u", None, row | kept | {"d": list(UNAVAILABLE.encode()), "e": {UNAVAILABLE: UNAVAILABLE}, "n": 2}
    )
    table = "CREATE TABLE edges(id INT PRIMARY KEY, a TEXT, b BLOB, c TEXT[], d INT[], e JSON, n INT)"
    assert applied(table, [event("c", None, row), update]) == [(1, "x", b"\0\1", ["x"], [1], '{"k":"v"}', 2)]
    stored = f"{table}; INSERT INTO edges VALUES (1, 'y', 'y', ['y'], [2], '2', 1)"
    assert applied(stored, [update]) == [(1, "y", b"y", ["y"], [2], "2", 2)]
    with pytest.raises(package.InputError, match='leaves out "a" as unchanged'):
        applied(table, [update])


def test_schemas(ivm):
    events = [
        event("c", None, ROW | {"id": id}, schema=name) for id, name in enumerate(["eu", "us", "public"])
    ]
    tables = KEYED + "".join(
        f"; CREATE SCHEMA {s}; {KEYED.replace('edges', f'{s}.edges')}" for s in ("eu", "us")
    )
    assert applied(tables, events, "SELECT a.id, b.id, c.id FROM eu.edges a, us.edges b, edges c") == [
        (0, 1, 2)
    ]
    assert "could mean" in ivm.error("count", "f", "--table", "edges")
    assert ivm("count", "f", "--table", "eu.edges", "--trace").numbers == [0]
    assert len(applied(KEYED, events[:1])) == 1
    for options, message in [
        ({}, "in the schemas 'eu' and 'us'"),
        ({"table": "edges"}, "'eu.edges' and 'us.edges'"),
    ]:
        with pytest.raises(package.InputError, match=message):
            applied(KEYED, events[:2], **options)


@pytest.mark.parametrize(
    "first",
    [
        {"ts_ms": 1},
        {"status": "BEGIN", "id": "571:53195829", "event_count": None, "data_collections": None, "ts_ms": 1},
        {"source": {"db": "bank"}, "databaseName": "bank", "ddl": "CREATE TABLE edges", "tableChanges": []},
        {"op": "m", "source": {"table": ""}, "message": {"prefix": "p"}},
        {"op": "t", "source": {"table": "edges"}},
    ],
    ids=lambda first: str(first)[:12],
)
def test_a_feed_may_start_with_anything(ivm, first):
    assert applied(KEYED, [first]) == []
    assert ivm("count", "f").numbers == [0]
    assert applied(KEYED, [first, event("c", None, ROW)]) == [(1, 2, 3, "n")]
    assert ivm("count", "f").numbers == [0]


def logical(name, type="int64", **parameters):
    return {"type": type, "name": f"io.debezium.{name}", "parameters": parameters}


DECIMAL = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal"}
CENTS = DECIMAL | {"parameters": {"scale": "2", "connect.decimal.precision": "20"}}
#: A field's schema, its value, and the type and the value that it stands for.
TYPES = [
    (logical("time.Date", "int32"), -1, "DATE", "1969-12-31"),
    (logical("time.Date", "int32"), -735160, "DATE", "0044-03-15 (BC)"),
    (logical("time.Time", "int32"), 86_400_000, "TIME", "24:00:00"),
    (logical("time.MicroTime"), 3_600_000_001, "TIME", "01:00:00.000001"),
    (logical("time.NanoTime"), 3_600_000_000_100, "TIME_NS", "01:00:00.0000001"),
    (logical("time.Timestamp"), 1529507596945, "TIMESTAMP", "2018-06-20 15:13:16.945"),
    (logical("time.MicroTimestamp"), 9223372036825200000, "TIMESTAMP", "infinity"),
    (logical("time.MicroTimestamp"), -9223372036832400000, "TIMESTAMP", "-infinity"),
    (logical("time.NanoTimestamp"), -1, "TIMESTAMP_NS", "1969-12-31 23:59:59.999999999"),
    (
        logical("time.ZonedTimestamp", "string"),
        "2020-01-02T03:04:05.6Z",
        "TIMESTAMPTZ",
        "2020-01-02 03:04:05.6+00",
    ),
    (logical("time.ZonedTime", "string"), "03:04:05Z", "TIMETZ", "03:04:05+00"),
    (logical("time.IsoDate", "string"), "2020-01-02Z", "DATE", "2020-01-02"),
    (logical("time.IsoTime", "string"), "03:04:05.1Z", "TIME", "03:04:05.1"),
    (logical("time.IsoTimestamp", "string"), "2020-01-02T03:04:05Z", "TIMESTAMP", "2020-01-02 03:04:05"),
    (logical("time.MicroDuration"), 3_600_000_000, "INTERVAL", "1 hour"),
    (logical("time.MicroDuration"), -(10**15), "INTERVAL", "-1000000000 seconds"),
    (logical("time.Interval", "string"), "P1Y2M3DT4H5M6.78S", "INTERVAL", "14 months 3 days 04:05:06.78"),
    (logical("time.Year", "int32"), 2020, "BIGINT", "2020"),
    (logical("data.Bits", "bytes", length="10"), "AQI=", "BIT", "1000000001"),
    (
        logical("data.Uuid", "string"),
        *["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "UUID"],
        "a0eebc999c0b4ef8bb6d6bb9bd380a11",
    ),
    (logical("data.Json", "string"), '{"a": 1}', "JSON", '{"a": 1}'),
    (logical("data.Enum", "string"), "1", "VARCHAR", "1"),
    (logical("data.geometry.Point", "struct"), {"x": 1.5, "y": 2}, "JSON", '{"x":1.5,"y":2}'),
    (logical("data.VariableScaleDecimal", "struct"), {"scale": 3, "value": "/2o="}, "DECIMAL(18,2)", "-0.15"),
    (CENTS, "/2o=", "DECIMAL(20,2)", "-1.50"),
    (CENTS, 1.5, "DECIMAL(20,2)", "1.50"),
    (
        DECIMAL | {"parameters": {"scale": "0"}},
        12345678901234567890123,
        "DECIMAL(38,0)",
        "12345678901234567890123",
    ),
    ({"type": "bytes"}, "AEE=", "BLOB", r"\x00A"),
    ({"type": "array", "items": logical("time.Date", "int32")}, [1, None], "DATE[]", "[1970-01-02, NULL]"),
    ({"type": "array", "items": CENTS}, ["/2o="], "DECIMAL(20,2)[]", "[-1.5]"),
]


def test_every_logical_type_in_a_new_table(ivm):
    fields = [{"field": f"c{i}"} | field for i, (field, *_) in enumerate(TYPES)]
    schema = {"fields": [{"field": "after", "fields": [{"field": "id", "type": "int32"}, *fields]}]}
    row = {"id": 1} | {f"c{i}": value for i, (_, value, *_) in enumerate(TYPES)}
    events = [event("c", None, dict.fromkeys(row) | {"id": 1}), event("u", None, row)]
    ivm(
        "load",
        "db",
        "t",
        ivm.file(lines({"schema": schema, "payload": each} for each in events)),
        "--key",
        "id",
    )
    expected = ", ".join(f"'{text}'::{type} AS c{i}" for i, (*_, type, text) in enumerate(TYPES))
    with duckdb.connect("db") as con:
        ours, theirs = con.sql("SELECT * EXCLUDE id FROM t"), con.sql(f"SELECT {expected}")
        assert ours.types == theirs.types
        assert (
            ours.select("COLUMNS(*)::VARCHAR").fetchall() == theirs.select("COLUMNS(*)::VARCHAR").fetchall()
        )


@pytest.mark.parametrize(
    ("type", "value", "expected"),
    [
        ("INTERVAL", 3_600_000_000, "01:00:00"),
        ("DATE", 19753, "2024-01-31"),
        ("DECIMAL(5,3)", {"scale": 3, "value": "/2o="}, "-0.150"),
        ("DECIMAL(5,2)", "/2o=", r"!decimal\.handling\.mode=string"),
        ("TIMESTAMP", 1529507596945, "!name its unit with time_format="),
        ("TIME", 1000, r"!schemas\.enable"),
    ],
)
def test_without_a_schema_the_column_tells_or_the_event_is_refused(ivm, type, value, expected):
    tables = f"CREATE TABLE edges(id INT, x {type}); CREATE TABLE other(id INT, x TEXT)"
    events = [event("c", None, {"id": 1, "x": 7}, table="other"), event("c", None, {"id": 1, "x": value})]
    query = "SELECT a.x::VARCHAR, b.x FROM edges a, other b"
    if expected[0] == "!":
        with pytest.raises(package.InputError, match=f"line 2: .*{expected[1:]}"):
            applied(tables, events, query)
    else:
        assert applied(tables, events, query) == [(expected, "7")]


def test_count_takes_any_changes_by_key(ivm):
    file = ivm.file("op,id,src,dst\ninsert,a,1,2\nupsert,b,2,3\ninsert,c,3,9\nupdate,c,3,1\ndelete,a,,\n")
    assert ivm("count", file, "--key", "id", "--pattern", "triangle", "--trace").numbers == [0, 0, 0, 0, 1, 0]
