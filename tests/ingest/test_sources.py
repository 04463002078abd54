"""CREATE SOURCE, `poll` and the runner, on the two types that need no server."""

import threading

import duckdb
import pytest

import ivm
from ivm import clients
from ivm.cli import run
from ivm.ingest import followers, runner
from tests.sources.waiting import until

INBOX = (
    "CREATE SOURCE inbox WITH (type = 'table', changelog = 'feed', order_by = 'seq', table = 't', key = id)"
)


@pytest.fixture
def db(path):
    with ivm.connect(path) as db:
        db.execute("CREATE TABLE t(id INT, x INT); CREATE TABLE feed(seq INT, op VARCHAR, id INT, x INT)")
        yield db


def rows(db, query="FROM t ORDER BY ALL"):
    return db.execute(query).fetchall()


def log(file, more=""):
    return f"CREATE SOURCE log WITH (type = 'file', path = '{file}', table = 't'{more})"


def append(file, text):
    with file.open("a") as opened:
        opened.write(text)


def test_a_table_source_from_creation_to_drop(db, path):
    columns = ["name", "type", "position", "lag", "last_error"]
    assert (db.sql("FROM ivm_sources").columns, rows(db, "FROM ivm_sources"), db.poll()) == (columns, [], 0)
    db.execute(f"{INBOX}; INSERT INTO feed VALUES (1, 'upsert', 1, 1), (2, 'update', 1, 2)")
    db.execute(INBOX.replace("inbox", "/* again */ IF NOT EXISTS Inbox"))
    assert (db.poll(), db.poll("inbox"), rows(db)) == (2, 0, [(1, 2)])
    db.close()
    with duckdb.connect(path) as plain:
        assert plain.sql("FROM ivm_sources").columns == columns
        assert rows(plain, "FROM ivm_sources")[0][:5] == ("inbox", "table", "row 2", 0, None)
        plain.execute("INSERT INTO feed VALUES (3, 'delete', 1, NULL)")
    with ivm.connect(path, read_only=True) as reader, pytest.raises(ivm.Error, match="read-only"):
        reader.poll()
    with ivm.connect(path) as db:
        assert (db.poll(), rows(db)) == (1, [])
        db.execute("DROP SOURCE inbox; DROP SOURCE IF EXISTS inbox; INSERT INTO feed VALUES (4, 'i', 1, 1)")
        assert (db.poll(), rows(db, "FROM ivm_sources")) == (0, [])


def test_a_file_source_goes_on_where_the_command_stopped(db, path):
    file = path.with_name("changes.jsonl")
    file.write_text('{"id": 1, "x": 1}\n')
    db.close()
    assert run(["apply", str(path), str(file), "--table", "t", "--resume"]) == 0
    with ivm.connect(path) as db:
        db.execute(log(file))
        append(file, '{"id": 2, "x": 2}\n{"id": 3,')
        assert db.poll() == 1
        append(file, ' "x": 3}\n')
        assert (db.poll(), db.poll(), rows(db, "SELECT position FROM ivm_sources")) == (1, 0, [("line 3",)])
        file.unlink()
        file.write_text('{"id": 4, "x": 4}\n')
        with pytest.raises(ivm.InputError, match=r'^source "log": .* from_start=true'):
            db.poll()
        db.execute(f"DROP SOURCE log; {log(file, ', from_start = true')}")
        assert (db.poll(), rows(db)) == (1, [(1, 1), (2, 2), (3, 3), (4, 4)])


def test_names_mean_what_they_did_at_creation(db):
    db.execute("CREATE SCHEMA s; USE s; CREATE TABLE t(id INT, x INT)")
    db.execute(f"{INBOX}; USE main; INSERT INTO feed VALUES (1, 'insert', 1, 1)")
    assert (db.poll(), rows(db), rows(db, "FROM s.t")) == (1, [], [(1, 1)])


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("CREATE SOURCE s", "in a SOURCE statement: expected WITH"),
        ("CREATE SOURCE a.s WITH (type = 'file')", "without a schema"),
        ("CREATE SOURCE s WITH (path = 'f')", "no type is given"),
        ("CREATE SOURCE s WITH (type = 'ftp')", "no type 'ftp'"),
        ("CREATE SOURCE s WITH (type = 'table')", "needs the options changelog, order_by"),
        ("CREATE SOURCE s WITH (type = 'file', paht = 'f')", "no option paht"),
        ("CREATE SOURCE s WITH (type = 'file', path = 'nowhere')", "no file .*nowhere"),
        ("CREATE SOURCE s WITH (type = 'file', path = 'f', header = 3)", "true or false"),
        (INBOX.replace("inbox", "s").replace("'t'", "'u'"), "no table 'u'"),
        (INBOX, "exists"),
        ("DROP SOURCE s", "no source 's'"),
        ("BEGIN; DROP SOURCE inbox", "inside a transaction"),
    ],
)
def test_bad_statements_change_nothing(statement, message):
    with ivm.connect() as db:
        db.execute(f"CREATE TABLE t(id INT, x INT); CREATE TABLE feed(seq INT, id INT); {INBOX}")
        with pytest.raises(ivm.Error, match=message):
            db.execute(statement)
        assert rows(db, "SELECT name FROM ivm_sources") == [("inbox",)]


def test_one_failure_does_not_hold_back_another_source(db, path):
    (file := path.with_name("f.csv")).write_text("id,x\n7,7\n")
    db.execute(f"{INBOX}; {log(file)}; INSERT INTO feed VALUES (1, 'update', 1, 1)")
    with pytest.raises(ivm.InputError, match=r'^source "inbox": .*no row with id = 1'):
        db.poll()
    assert rows(db) == [(7, 7)]
    assert rows(db, "SELECT lag > 0, last_error IS NULL FROM ivm_sources") == [(True, False), (False, True)]


def test_the_runner_finds_new_sources_backs_off_and_recovers(db, path, monkeypatch):
    def error():
        return rows(db, "SELECT last_error FROM ivm_sources WHERE name = 'inbox'")[0][0]

    pauses, threads, start = [], set(threading.enumerate()), followers.Follower.__init__

    class Timed(threading.Event):
        def wait(self, timeout):
            pauses.extend([timeout] * (timeout < 0.05))
            return super().wait(timeout)

    monkeypatch.setattr(runner, "_FIRST_BACKOFF", 0.01)
    monkeypatch.setattr(runner, "_LONGEST_BACKOFF", 0.04)
    monkeypatch.setattr(
        followers.Follower,
        "__init__",
        lambda self, *rest: start(self, *rest) or setattr(self, "stopping", Timed()),
    )
    seen = []
    db.create_view("v", "SELECT sum(x) FROM t").subscribe(lambda *values: seen.append(values))
    (file := path.with_name("f.jsonl")).touch()
    with clients.running_sources(db):
        db.execute(f"INSERT INTO feed VALUES (1, 'update', 1, 5); {INBOX}; {log(file)}")
        until(lambda: len(pauses) > 3)
        assert pauses[:4] == [0.01, 0.02, 0.04, 0.04]
        assert "no row with id = 1" in error()
        append(file, '{"id": 1, "x": 1}\n')
        until(lambda: error() is None)
        assert rows(db) == [(1, 5)]
        db.execute("DROP SOURCE log")
    assert len(seen) >= 2
    assert not [thread for thread in set(threading.enumerate()) - threads if "source" in thread.name]
    db.execute("INSERT INTO feed VALUES (2, 'delete', 1, 5)")
    assert db.poll() == 1
