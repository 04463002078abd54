"""Damaged messages, values and statements. Each gets an answer or a refusal, never an internal error.

IVM_FUZZ multiplies the number of cases.
"""

import random
import socket
import struct
from contextlib import suppress

import duckdb
import pytest
from pygwire import messages as m

import ivm
from ivm.server import catalog, types
from ivm.server.copy_format import SIGNATURE
from ivm.server.guard import Guard
from ivm.server.options import Options
from ivm.server.parameters import Prepared
from ivm.server.sqlstate import Failure
from ivm.server.statements import Parser, Sql, describing
from tests.server.serving import SCALE, Raw, one

ROW = struct.pack("!hiii", 2, 4, 7, 1) + b"x"
TALKS = [
    [m.Query("SELECT 1; SET timezone = 'UTC'")],
    [m.Parse("s", "SELECT $1, $2", [23, 1007]), m.Describe("S", "s"),
     m.Bind("p", "s", [1, 0], [bytes(4), b"{1}"], [1]),
     m.Describe("P", "p"), m.Execute("p", 1), m.Flush(), m.Close("S", "s"), m.Sync()],
    [m.Query("COPY t FROM STDIN CSV"), m.CopyData(b'1,"a"\n2,'), m.CopyData(b"b\n"), m.CopyDone()],
    [m.Query("COPY t FROM STDIN"), m.CopyData(b"1\t\\x41\\n\n\\.\n"), m.CopyDone(), m.CopyFail("no")],
    [m.Query("COPY t FROM STDIN BINARY"), m.CopyData(SIGNATURE + bytes(8) + ROW + b"\xff\xff"), m.CopyDone()],
]  # fmt: skip
GREETINGS = [
    [m.SSLRequest(), m.StartupMessage({"user": "ivm", "_pq_.x": "y"})],
    [m.StartupMessage({"user": "ivm"}), m.SASLInitialResponse("SCRAM-SHA-256", b"n,,n=,r=abc"),
     m.SASLResponse(b"c=biws,r=abc,p=" + b"A" * 43 + b"=")],
    [m.CancelRequest(1, bytes(4))],
]  # fmt: skip
STATEMENTS = [
    "BEGIN ISOLATION LEVEL READ COMMITTED , READ ONLY",
    "ROLLBACK TO SAVEPOINT a",
    "SET LOCAL search_path TO 'a' , b",
    "SHOW TIME ZONE",
    "DECLARE c NO SCROLL CURSOR WITH HOLD FOR SELECT $1 :: INT [ ]",
    "FETCH FORWARD 3 FROM c",
    "PREPARE p ( INT ) AS UPDATE t x SET a = $1 RETURNING a",
    "WITH x AS ( SELECT 1 ) DELETE FROM t WHERE a = ANY ( $2 ) RETURNING *",
    "EXPLAIN ( ANALYZE ) INSERT INTO t VALUES ( '\\x00' :: bytea )",
    "COPY ( SUBSCRIBE v ) TO STDOUT WITH ( FORMAT csv , HEADER true , DELIMITER E'\\t' )",
    "COPY t ( a ) FROM STDIN NULL AS '' FORCE QUOTE *",
    "CREATE OR REPLACE SOURCE s WITH ( type = 'file' , path = '/a' )",
    "SELECT pg_catalog . format_type ( a :: regtype , [ 1 ] ) FROM read_csv ( [ 'a' ] )",
    "SELECT pg_get_indexdef ( 'a' :: regclass ) , \"\" FROM pg_class",
]


def damaged(data, numbers):
    data = bytearray(data)
    for _ in range(numbers.randint(1, 3)):
        at = numbers.randrange(len(data) + 1)
        new = numbers.choice([b"", b"\0", b"\xff" * 4, b"\x7f\xff", numbers.randbytes(1), data[at // 2 : at]])
        data[at : at + numbers.choice([0, 1, len(new), 4])] = new
    return bytes(data)


def damaged_talk(talk, numbers):
    """Most keep their lengths right, to get past the framing."""
    parts = [message.to_wire() for message in talk]
    at = numbers.randrange(len(talk))
    kind, way = talk[at].identifier, numbers.random()
    if way < 0.15:
        parts[at] = damaged(parts[at], numbers)
    elif way < 0.3:
        numbers.shuffle(parts)
    else:
        payload = damaged(talk[at].encode(), numbers)
        parts[at] = kind + struct.pack("!I", len(payload) + 4) + payload
    return b"".join(parts)


@pytest.mark.parametrize("user", [None, "ivm"])
def test_damaged_messages(served, pg, user):
    pg.execute("CREATE TABLE t(a INT, b TEXT)")
    numbers, codes = random.Random(1), set()
    for _ in range(SCALE * (50 if user else 200)):
        data = damaged_talk(numbers.choice(TALKS if user else GREETINGS), numbers)
        with Raw(served, user) as raw:
            raw.send(data)
            with suppress(OSError):
                raw.socket.shutdown(socket.SHUT_WR)
            answers = raw.everything()
        assert b"CXX000" not in answers, (data, answers)
        assert user or m.AuthenticationOk().to_wire() not in answers
        codes |= {part[1:] for part in answers.split(b"\0") if len(part) == 6 and part[:1] == b"C"}
    assert b"08P01" in codes and len(codes) > 1
    assert one(pg, "SELECT 1") == 1


def test_damaged_values():
    numbers, texts = random.Random(2), ["1", "-1.5e3", "t", "\\x00", '{1,"2",NULL}', "2020-01-01 00:00:00 BC"]
    packed = [bytes(n) for n in (1, 4, 8, 12, 16)] + [
        types.NUMERIC.pack(12345),
        types.array_of(types.INT4).pack([1, None]),
    ]
    kinds, refused = list(types.BY_OID.values()), 0
    for _ in range(SCALE * 10_000):
        value = damaged(numbers.choice(packed), numbers)
        if numbers.random() < 0.5:
            value = damaged(numbers.choice(texts).encode(), numbers).decode(errors="ignore")
        try:
            types.read(numbers.choice(kinds), value)
        except Failure:
            refused += 1
    assert 0 < refused < SCALE * 10_000


def test_damaged_statements():
    numbers, words, passed = random.Random(3), " ".join(STATEMENTS).split() + list("'\"$;é"), 0
    with ivm.connect() as db:
        parser = Parser(Guard(db, Options({}, allow_sources=True)), may_write=True)
        for _ in range(SCALE * 4000):
            text = numbers.choice(STATEMENTS).split()
            for _ in range(numbers.randint(1, 2)):
                at = numbers.randrange(len(text) + 1)
                text[at : at + numbers.choice([0, 1, 1, 99])] = numbers.choices(
                    words, k=numbers.randint(0, 1)
                )
            with suppress(Failure, ivm.Error, duckdb.Error):
                for statement in parser.parse(" ".join(text)):
                    Prepared(statement, [23])
                    if isinstance(statement, Sql) and statement.has_rows and statement.tag != "EXPLAIN":
                        describing(statement.text)
                    if isinstance(statement, Sql) and statement.is_catalog and numbers.random() < 0.1:
                        catalog.translate(db, statement.text)
                passed += 1
    assert 0 < passed < SCALE * 4000
