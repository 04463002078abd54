"""Creating, stopping and dropping a PostgreSQL source, and what its errors tell a user to run."""

import re
import shutil
import signal
import time
from contextlib import closing

import psycopg2
import pytest

import ivm
from ivm import clients
from ivm.ingest import followers
from ivm.sources.postgres import slot
from tests.sources.waiting import until

TABLE = "CREATE TABLE t(id int PRIMARY KEY, x int); INSERT INTO t VALUES (1, 1)"
PARTS = """CREATE TYPE mood AS ENUM ('sad');
    CREATE TABLE t(id int PRIMARY KEY, x int NOT NULL, m mood) PARTITION BY LIST (id);
    CREATE TABLE a PARTITION OF t FOR VALUES IN (1); CREATE TABLE b PARTITION OF t FOR VALUES IN (2, 9);
    INSERT INTO t VALUES (1, 1, 'sad'), (2, 2, 'sad')"""


def nothing_is_left(db, pg):
    assert not db.execute("FROM ivm_sources").fetchall()
    assert not pg.slots()
    assert not pg("SELECT FROM pg_publication WHERE pubname LIKE 'ivm%'")


def test_every_other_change_of_schema_stops_the_source_and_the_way_out_works(pg):
    apart = "CREATE TABLE c(LIKE t); INSERT INTO c VALUES (3, 3)"
    changes = {
        "ALTER TABLE t DROP x": '"x" of "public"."t" was dropped',
        "ALTER TABLE t DROP x; ALTER TABLE t ADD x int": "was dropped",
        "ALTER TABLE t RENAME x TO y": "renamed",
        "ALTER TABLE t ALTER x TYPE bigint": "retyped",
        "ALTER TABLE t ALTER x TYPE int USING x + 1": "retyped",
        "ALTER TABLE t ADD y float DEFAULT random(); ALTER TABLE t ALTER y DROP DEFAULT": "for each row",
        "ALTER TABLE t RENAME TO u; CREATE TABLE t(id int PRIMARY KEY)": "dropped or renamed",
        "ALTER TABLE t DROP CONSTRAINT t_pkey; ALTER TABLE t ADD PRIMARY KEY (id, x)": "key of . has",
        "ALTER TABLE t DETACH PARTITION a": "detached",
        "TRUNCATE a": "only some partitions",
        f"{apart}; COMMIT; ALTER TABLE t ATTACH PARTITION c DEFAULT": "attached",
        f"{apart}; ALTER TABLE t ATTACH PARTITION c DEFAULT": "attached",
        "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'": "enumeration",
        "ALTER PUBLICATION {0} DROP TABLE t; DELETE FROM t; ALTER PUBLICATION {0} ADD TABLE t": "publication",
    }
    with ivm.connect() as db:
        for change, message in changes.items():
            pg(f"DROP SCHEMA public CASCADE; CREATE SCHEMA public; {PARTS}")
            db.execute(pg.source("t"))
            pg(change.format(*pg.slots()[0]))
            with pytest.raises(ivm.Error, match=f'{message}.*DROP SOURCE "bank", empty or drop "t"'):
                db.poll()
            assert db.execute("FROM t ORDER BY id").fetchall() == [(1, 1, "sad"), (2, 2, "sad")]
            assert re.search(message, db.execute("SELECT last_error FROM ivm_sources").fetchone()[0])
            db.execute("DROP SOURCE bank; DROP TABLE t")
        nothing_is_left(db, pg)


def test_a_lost_slot_and_a_new_copy_under_the_same_views(db, pg, monkeypatch):
    pg(TABLE)
    db.execute(pg.source("t"))
    total = db.create_view("total", "SELECT sum(x) FROM t")
    until(lambda: not pg("SELECT FROM pg_replication_slots WHERE active"))
    pg(f"INSERT INTO t VALUES (2, 2); SELECT pg_drop_replication_slot('{pg.slots()[0][0]}')")
    with pytest.raises(ivm.Error, match=r"slot ivm_bank_\w+ was dropped.*DROP SOURCE"):
        db.poll()
    db.execute("DROP SOURCE bank")
    with pytest.raises(ivm.InputError, match='has rows; run DELETE FROM "t"'):
        db.execute(pg.source("t"))
    db.execute(f"DELETE FROM t; {pg.source('t')}")
    assert total.value == 3
    db.execute("DELETE FROM t WHERE id = 1")
    pg("UPDATE t SET x = 0")
    with pytest.raises(
        ivm.Error, match=r"no row with id = 1 to update, so the table has been changed here.*DROP SOURCE"
    ):
        db.poll()


def test_rights_and_identity(db, pg):
    pg(f"""{TABLE}; CREATE TABLE bare(x int); CREATE VIEW v AS SELECT 1;
        CREATE TABLE "T"(LIKE t INCLUDING ALL);
        DROP ROLE IF EXISTS feed; CREATE ROLE feed LOGIN""")
    for tables, message in [("nope", "no table nope"), ("v", "not a table"), ('t, "T"', "would both be")]:
        with pytest.raises(ivm.InputError, match=message):
            db.execute(pg.source(tables))
    more, cures = "", []
    for _ in range(5):
        with pytest.raises(ivm.Error) as refused:
            db.execute(pg.source("t, bare", user="feed", more=more))
        nothing_is_left(db, pg)
        cures.append(re.search(r"run (.*?)(?: there|, and add (.*))$", str(refused.value)))
        pg(cures[-1][1])
        more = f", {cures[-1][2]}" if cures[-1][2] else more
    assert [cure[1].split()[1] for cure in cures] == ["TABLE", "SELECT", "SELECT", "ROLE", "PUBLICATION"]
    pg("ALTER TABLE t ENABLE ROW LEVEL SECURITY")
    with pytest.raises(ivm.Error, match='ALTER ROLE "feed" BYPASSRLS'):
        db.execute(pg.source("t, bare", user="feed", more=more))
    nothing_is_left(db, pg)
    pg("ALTER TABLE t DISABLE ROW LEVEL SECURITY")
    db.execute(pg.source("t", user="feed", more=more))
    pg("INSERT INTO t VALUES (2, 2); INSERT INTO bare VALUES (1)")
    assert db.poll() == 1
    db.execute("DROP SOURCE bank")
    assert pg("SELECT pubname FROM pg_publication") == [("bank",)]


def test_no_password_is_stored_or_shown(pg, path, monkeypatch):
    pg(f"{TABLE}; CREATE ROLE guarded LOGIN SUPERUSER PASSWORD 'hunter2'")
    source, port = pg.source("t", user="guarded"), pg.cluster.port
    monkeypatch.delenv("PGPASSWORD", raising=False)
    with ivm.connect(path) as db:
        for dsn in [
            f"{pg.dsn} password=hunter2",
            f"postgresql://a:hunter2@127.0.0.1:{port}",
            f"{pg.dsn} hunter2",
        ]:
            with pytest.raises(ivm.InputError) as refused:
                db.execute(f"CREATE SOURCE s WITH (type = 'postgres', connection = '{dsn}', tables = 't')")
            assert "hunter2" not in str(refused.value)
        with pytest.raises(ivm.Error, match="PGPASSWORD"):
            db.execute(source)
        monkeypatch.setenv("PGPASSWORD", "hunter2")
        db.execute(source)
        assert "hunter2" not in str(db.execute("FROM _ivm.sources").fetchall())


def test_the_slot_follows_what_is_committed_here_and_moves_while_the_tables_are_idle(pg, path):
    def confirmed():
        return pg(f"SELECT confirmed_flush_lsn::text FROM pg_replication_slots WHERE database = '{pg.name}'")

    def position():
        return db.execute("SELECT position FROM ivm_sources").fetchall()

    pg(f"{TABLE}; CREATE TABLE other(x int)")
    with ivm.connect(path) as db:
        db.execute(pg.source("t"))
    shutil.copy(path, backup := path.with_name("backup.duckdb"))
    with ivm.connect(path) as db:
        first = position()
        pg("INSERT INTO other VALUES (1)")
        assert db.poll() == 0
        until(lambda: confirmed() == position() != first)
        db.execute("INSERT INTO t VALUES (2, 0)")
        pg("INSERT INTO t VALUES (2, 2)")
        before = position()
        with pytest.raises(ivm.Error, match=r"Duplicate key.*DROP SOURCE"):
            db.poll()
        assert confirmed() == position() == before
        db.execute("DELETE FROM t WHERE id = 2")
        assert db.poll() == 1
        assert db.execute("SELECT lag, last_error FROM ivm_sources").fetchall() == [(0, None)]
        until(lambda: confirmed() == position())
    with ivm.connect(backup) as db, pytest.raises(ivm.Error, match="restored from a backup"):
        db.poll()


def test_writes_during_the_copy_are_neither_lost_nor_repeated(db, pg, monkeypatch):
    pg("CREATE TABLE t(x int); ALTER TABLE t REPLICA IDENTITY FULL")
    create = slot.create

    def between_writes(*arguments):
        pg("INSERT INTO t VALUES (1)")
        made = create(*arguments)
        pg("INSERT INTO t VALUES (2)")
        return made

    monkeypatch.setattr(slot, "create", between_writes)
    db.execute(pg.source("t"))
    assert db.execute("FROM t").fetchall() == [(1,)]
    with closing(psycopg2.connect(pg.dsn)) as slow:
        slow.cursor().execute("INSERT INTO t VALUES (3)")
        pg("INSERT INTO t VALUES (4)")
        assert db.poll() == 2
        slow.commit()
    assert db.poll() == 1
    assert db.execute("FROM t").fetchall() == [(1,), (2,), (4,), (3,)]


def test_a_database_in_memory_takes_its_slot_with_it(pg):
    pg(TABLE)
    with ivm.connect() as db:
        db.execute(pg.source("t"))
        with clients.running_sources(db):
            pg("INSERT INTO t VALUES (2, 2)")
            until(lambda: len(db.execute("FROM t").fetchall()) == 2)
    assert not pg.slots()


def test_through_restarts_of_the_server(db, pg, monkeypatch):
    def status():
        return db.execute("SELECT lag, last_error FROM ivm_sources").fetchone()

    monkeypatch.setattr(followers, "_LINGER", 0.2)
    pg(f"{TABLE}; CREATE TABLE u(id int PRIMARY KEY)")
    db.execute(pg.source("t"))
    db.poll()
    pg("INSERT INTO t VALUES (2, 2)")
    pg.cluster.stop()  # which a client that is not polled must not hold up
    pg.cluster.start()
    with clients.running_sources(db):
        for id, how in enumerate([signal.SIGINT, signal.SIGQUIT], 3):
            until(lambda id=id: db.execute("SELECT max(id) FROM t").fetchone() == (id - 1,))
            pg("INSERT INTO u SELECT count(*) FROM u")
            pg.cluster.stop(how)
            try:
                until(lambda: "refused" in (status()[1] or ""))
                time.sleep(0.1)
                assert status()[0] >= 0.1
            finally:
                pg.cluster.start()
            pg(f"INSERT INTO t VALUES ({id}, 0)")
        until(lambda: status() == (0, None) and db.execute("SELECT count(*) FROM t").fetchone() == (4,))
        pg.cluster.stop()
        try:
            with pytest.warns(UserWarning, match="run there: SELECT pg_drop_replication_slot") as warned:
                db.execute("DROP SOURCE bank")
        finally:
            pg.cluster.start()
    pg(str(warned[0].message).partition("run there: ")[2])
    nothing_is_left(db, pg)


def test_a_wrong_wal_level(db, pg):
    pg(TABLE)
    pg.cluster.stop()
    pg.cluster.start(wal_level="replica")
    try:
        with pytest.raises(ivm.Error, match="ALTER SYSTEM SET wal_level = logical"):
            db.execute(pg.source("t"))
    finally:
        pg.cluster.stop()
        pg.cluster.start()
    nothing_is_left(db, pg)
