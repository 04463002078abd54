"""The local tables against PostgreSQL's own."""

import random
from collections import Counter

import pytest

import ivm
from ivm.sources.postgres import copy, slot
from tests.cli.long import LONG as MANY

#: Too random to be compressed, and so stored out of line.
LONG = "(SELECT string_agg(md5(i::text), '') FROM generate_series(1, 300) i)"


def same(db, pg, table, local=None):
    ours, theirs = db.execute(f"FROM {local or table}").fetchall(), pg(f"SELECT * FROM {table}")
    assert Counter(ours) == Counter(theirs)
    return len(ours)


@pytest.mark.parametrize("small_parts", [False, True])
def test_random_writes_under_every_identity(db, pg, monkeypatch, small_parts):
    if small_parts:
        monkeypatch.setattr(slot, "_MESSAGES", 12)
        monkeypatch.setattr(copy, "_BYTES", 30_000)
    pg("""
        CREATE TABLE plain(id int PRIMARY KEY, x int, body text);
        CREATE TABLE whole(id int PRIMARY KEY, x int, body text); ALTER TABLE whole REPLICA IDENTITY FULL;
        CREATE TABLE bag(id int, x int, body text); ALTER TABLE bag REPLICA IDENTITY FULL;
        CREATE TABLE pair(id int NOT NULL, x int NOT NULL, body text);
        CREATE UNIQUE INDEX i ON pair(x, id) INCLUDE (x); ALTER TABLE pair REPLICA IDENTITY USING INDEX i;
        CREATE TABLE parts(id int PRIMARY KEY, x int, body text) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF parts FOR VALUES FROM (0) TO (4);
        CREATE TABLE high(body text, x int, id int NOT NULL); ALTER TABLE parts ATTACH PARTITION high DEFAULT;
        ALTER TABLE high REPLICA IDENTITY FULL""")
    tables, rng = ["plain", "whole", "bag", "pair", "parts"], random.Random(small_parts)

    def write(times):
        script = []
        for _ in range(times):
            t, a, b = rng.choice(tables), rng.randrange(8), rng.randrange(8)
            body = rng.choice([LONG, LONG, "NULL", "''", "E'a\"b,\\n\\\\é'"])
            script += rng.choices(
                [
                    f"INSERT INTO {t} VALUES ({a}, {b}, {body}) ON CONFLICT DO NOTHING",
                    f"UPDATE {t} SET x = x + 8 WHERE id = {a} AND NOT EXISTS (SELECT FROM {t} WHERE x > 99)",
                    f"UPDATE {t} SET body = {body} WHERE id = {a}",
                    f"UPDATE {t} SET id = {b} WHERE id = {a} AND NOT EXISTS (SELECT FROM {t} WHERE id = {b})",
                    f"DELETE FROM {t} WHERE id = {a}",
                    f"TRUNCATE {t}",
                    "COMMIT",
                ],
                [30, 12, 8, 20, 6, 1, 10],
            )
        pg(";".join(script))

    write(60)
    db.execute(pg.source(", ".join(tables)))
    query = "SELECT count(*), sum(a.x) FROM plain a, bag b, parts c WHERE a.id = b.id AND b.id = c.id"
    view = db.create_view("v", query)
    for _ in range(20 if MANY else 1 if small_parts else 2):
        assert sum(same(db, pg, table) for table in tables)
        write(90)
        assert db.poll()
        assert db.execute("FROM v").fetchall() == pg(query)
    assert sum(same(db, pg, table) for table in tables)
    assert view.verify()


#: PostgreSQL's type, DuckDB's, and values as each of them writes it.
VALUES = [
    ("bool", "BOOLEAN", {"true": "true", "false": "false"}),
    ("int2", "SMALLINT", {"-32768": "-32768"}),
    ("int8", "BIGINT", {"9223372036854775807": "9223372036854775807"}),
    ("float4", "FLOAT", {"0.1": "0.1", "NaN": "nan", "-Infinity": "-inf"}),
    ("float8", "DOUBLE", {"1e-320": "1e-320", "0.30000000000000004": "0.30000000000000004"}),
    ("numeric(12,2)", "DECIMAL(12,2)", {"-1234567890.12": "-1234567890.12"}),
    ("numeric(3,-2)", "DECIMAL(5,0)", {"12345": "12300"}),
    ("numeric", "DECIMAL(38,9)", {"1e28": "10000000000000000000000000000.000000000", "0.5": "0.500000000"}),
    ("numeric(50,1)", "VARCHAR", {"NaN": "NaN", "1e45": "1" + "0" * 45 + ".0"}),
    ("cents", "DECIMAL(8,2)", {"1.5": "1.50"}),
    ("date", "DATE", {"infinity": "infinity", "-infinity": "-infinity", "0044-03-15 BC": "0044-03-15 (BC)"}),
    ("date", "DATE", {"2024-02-29": "2024-02-29", "12345-01-01": "12345-01-01"}),
    ("timestamp", "TIMESTAMP", {"infinity": "infinity", "0044-03-15 10:00 BC": "0044-03-15 (BC) 10:00:00"}),
    ("timestamp", "TIMESTAMP", {"2024-02-29 1:02:03.000004": "2024-02-29 01:02:03.000004"}),
    ("timestamptz", "TIMESTAMP WITH TIME ZONE", {"2024-01-01 00:30+02": "2023-12-31 22:30:00+00"}),
    (
        "timestamptz",
        "TIMESTAMP WITH TIME ZONE",
        {"-infinity": "-infinity", "1500-01-01Z": "1500-01-01 00:00:00+00"},
    ),
    ("time", "TIME", {"24:00": "24:00:00", "1:02:03.5": "01:02:03.5"}),
    ("timetz", "TIME WITH TIME ZONE", {"10:00+05:30": "10:00:00+05:30"}),
    ("interval", "INTERVAL", {"14 mons -3 days 4:05:06.7": "1 year 2 months -3 days 04:05:06.7"}),
    (
        "interval",
        "INTERVAL",
        {"-100 hours": "-100:00:00", "0": "00:00:00", "-1 mon 2 days": "-1 month 2 days"},
    ),
    ("uuid", "UUID", {"A0EEBC999C0B4EF8BB6D6BB9BD380A11": "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"}),
    ("bytea", "BLOB", {r"\x00ff41": r"\x00\xFFA", "": ""}),
    ("jsonb", "JSON", {'{"a":[1,"\\n"]}': '{"a": [1, "\\n"]}', "null": "null"}),
    ("mood", "VARCHAR", {"sad": "sad"}),
    ("inet", "VARCHAR", {"10.0.0.1": "10.0.0.1"}),
    ("text", "VARCHAR", {"": "", "\\.": "\\.", "NULL": "NULL", "\ufeff\r\n": "\ufeff\r\n"}),
    ("int[]", "INTEGER[]", {"{1,NULL,-3}": "[1, NULL, -3]", "{}": "[]"}),
    ("int[][]", "INTEGER[][]", {"{{1,2},{3,4}}": "[[1, 2], [3, 4]]"}),
    ("cents[]", "DECIMAL(8,2)[]", {"{1.5}": "[1.50]"}),
    ("bool[]", "BOOLEAN[]", {"{t,f}": "[true, false]"}),
    ("bytea[]", "BLOB[]", {r'{"\\x00ff"}': r"['\\x00\\xFF']"}),
    ("timestamp[]", "TIMESTAMP[]", {'{infinity,"2020-01-01 10:00"}': "[infinity, '2020-01-01 10:00:00']"}),
    ("text[]", "VARCHAR[]", {r'{"",NULL,"NULL","a,\"b",[x]}': """['', NULL, 'NULL', 'a,"b', '[x]']"""}),
]


def test_values_are_the_same_when_copied_and_when_streamed(db, pg):
    pg(f"""ALTER DATABASE {pg.name} SET DateStyle = 'German';
        ALTER DATABASE {pg.name} SET bytea_output = escape;
        CREATE TYPE mood AS ENUM ('sad'); CREATE DOMAIN cents AS numeric(8,2);
        CREATE TABLE t(n int, {", ".join(f"c{i} {own}" for i, (own, *_) in enumerate(VALUES))});
        ALTER TABLE t REPLICA IDENTITY FULL""")
    height = max(len(values) for *_, values in VALUES) + 1
    given, expected = (
        [[*side(v), *[None] * height][:height] for *_, v in VALUES] for side in (dict.keys, dict.values)
    )
    rows = [", ".join("NULL" if c[n] is None else f"$${c[n]}$$" for c in given) for n in range(height)]
    insert = "INSERT INTO t VALUES " + ", ".join(f"({n}, {row})" for n, row in enumerate(rows))
    pg(insert)
    db.execute("SET GLOBAL TimeZone = 'Asia/Tokyo'; SET TimeZone = 'UTC'")
    db.execute(pg.source("t"))
    assert [str(type) for type in db.sql("FROM t").types[1:]] == [type for _, type, _ in VALUES]
    for _ in range(2):
        found = db.execute("SELECT COLUMNS('^c')::VARCHAR FROM t ORDER BY n").fetchall()
        assert list(map(list, zip(*found, strict=True))) == expected
        pg(f"DELETE FROM t; {insert}")
        assert db.poll() == 2 * height


@pytest.mark.parametrize(
    ("type", "value"),
    [("numeric", "0.1234567891"), ("numeric(5,2)", "NaN"), ("text[]", "{{a}}"), ("int[]", "[0:0]={1}")],
)
def test_a_value_that_does_not_fit_stops_the_source_until_its_column_is_widened(db, pg, type, value):
    pg(f"CREATE TABLE t(id int PRIMARY KEY, x {type})")
    db.execute(pg.source("t"))
    pg(f"INSERT INTO t VALUES (1, '{value}')")
    with pytest.raises(ivm.Error, match=r"needs a wider type.*ALTER the column"):
        db.poll()
    db.execute("ALTER TABLE t ALTER x TYPE VARCHAR")
    assert db.poll() == 1
    assert db.execute("SELECT x FROM t").fetchall() == [(value,)]


def test_names(db, pg):
    odd = '"it\'s, ""odd"" %s"'
    pg(f"""CREATE SCHEMA eu; CREATE SCHEMA "U.S."; CREATE TABLE eu.edges(op int PRIMARY KEY, "Relation" text);
        CREATE TABLE "U.S.".edges(LIKE eu.edges INCLUDING ALL); CREATE TABLE heir() INHERITS (eu.edges);
        CREATE TABLE {odd}({odd} text PRIMARY KEY, g int GENERATED ALWAYS AS (1) STORED);
        INSERT INTO heir VALUES (9, 'x'); INSERT INTO {odd} VALUES (E'\\uFEFFa')""")
    db.execute(pg.source(f'EU.edges, "U.S.".edges,{odd}', name='"My bank"'))
    pg(f"""INSERT INTO eu.edges VALUES (1, 'a'); INSERT INTO "U.S.".edges VALUES (1, 'b');
        INSERT INTO {odd} VALUES ('x'); UPDATE heir SET op = 8""")
    assert db.poll("my bank") == 3
    assert same(db, pg, "ONLY eu.edges", "eu.edges") == same(db, pg, '"U.S.".edges') == 1
    assert sorted(db.execute(f"FROM {odd}").fetchall()) == [("x",), ("\ufeffa",)]


def test_a_transaction_in_many_parts_is_seen_whole_and_held_a_part_at_a_time(db, pg, monkeypatch):
    monkeypatch.setattr(slot, "_MESSAGES", 100)
    held, take = [], slot.Stream.take
    monkeypatch.setattr(slot.Stream, "take", lambda self: held.append(len(self.messages)) or take(self))
    pg("CREATE TABLE t(id int PRIMARY KEY, x int)")
    db.execute(pg.source("t"))
    seen = []
    db.create_view("v", "SELECT count(*) FROM t").subscribe(
        lambda *values: seen.append(db.cursor().view("v").value)
    )
    pg("""INSERT INTO t SELECT generate_series(1, 500); ALTER TABLE t ADD y int DEFAULT 4;
        INSERT INTO t SELECT generate_series(501, 1000); DELETE FROM t WHERE id % 10 = 0""")
    assert db.poll() == 1100
    assert set(seen) - {0} == {900}
    assert len(held) > 5
    assert max(held) <= 200
    same(db, pg, "t")


def test_added_columns_and_partitions(db, pg):
    pg("""CREATE TABLE t(id int PRIMARY KEY) PARTITION BY LIST (id);
        CREATE TABLE a PARTITION OF t FOR VALUES IN (1, 2, 3);
        CREATE TABLE bag(x int); ALTER TABLE bag REPLICA IDENTITY FULL;
        INSERT INTO t VALUES (1); INSERT INTO bag VALUES (1), (1)""")
    db.execute(pg.source("t, bag"))
    total = db.create_view("total", "SELECT sum(id) FROM t")
    everything = db.create_view("everything", "SELECT * FROM bag")
    pg("INSERT INTO t VALUES (2); INSERT INTO bag VALUES (2)")
    pg("""ALTER TABLE t ADD note text, ADD tags text[] DEFAULT '{a,"b c"}',
            ADD day date NOT NULL DEFAULT '2020-01-02';
        ALTER TABLE bag ADD y numeric(4,1) DEFAULT 1.5""")
    pg("""INSERT INTO t VALUES (3, 'x', NULL); UPDATE t SET note = 'y' WHERE id = 1;
        UPDATE bag SET x = 5 WHERE x = 1;
        CREATE TABLE b PARTITION OF t FOR VALUES IN (4); INSERT INTO t VALUES (4)""")
    pg("CREATE TABLE c(LIKE t INCLUDING ALL)")
    pg("ALTER TABLE t ATTACH PARTITION c DEFAULT; INSERT INTO t VALUES (5)")
    db.poll()
    assert db.execute("FROM t ORDER BY id").fetchall() == pg("SELECT * FROM t ORDER BY id")
    assert (same(db, pg, "bag"), total.value) == (3, 15)
    assert same(db, pg, "bag", "everything") and everything.verify()
    pg("TRUNCATE t; CREATE TABLE d PARTITION OF t FOR VALUES IN (6); INSERT INTO t VALUES (6)")
    pg("VACUUM FULL bag")
    db.poll()
    assert total.value == 6
