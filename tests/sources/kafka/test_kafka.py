"""Kafka sources, on librdkafka's mock cluster."""

import json
import random
import socket
from decimal import Decimal
from itertools import count

import pytest
from confluent_kafka import Producer

import ivm
from ivm import clients
from ivm.ingest import stream
from ivm.sources.kafka import arrow_json, client, feed, settings
from tests.pages import ROOT, blocks
from tests.sources.files.events import event, history, with_replays
from tests.sources.kafka.broker import QUIET, Broker
from tests.sources.waiting import until

_topics = count()


@pytest.fixture(scope="module")
def broker():
    return Broker()


@pytest.fixture
def topic():
    return f"topic{next(_topics)}"


@pytest.fixture
def db():
    with ivm.connect() as db:
        db.execute("CREATE TABLE t(id INT, x DECIMAL(20,2), y VARCHAR)")
        yield db


def rows(db, query="FROM t ORDER BY ALL"):
    return db.execute(query).fetchall()


def test_each_message_of_each_partition_once_whatever_is_undone(broker, topic, path, monkeypatch):
    monkeypatch.setattr(feed, "_MESSAGES", 16)
    monkeypatch.setattr(feed.KafkaFeed, "_limit", 16)
    with ivm.connect(path) as db:
        db.execute(f"CREATE TABLE t(id INT, x INT); {broker.source(topic)}")
    for partition in range(4):
        broker.send(topic, *({"id": n, "x": partition} for n in range(20)), partition=partition)
    parts, batches = stream.parts, count()

    def failing(*arguments):
        yield from parts(*arguments)
        if next(batches) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(stream, "parts", failing)
    with ivm.connect(path) as db, pytest.raises(KeyboardInterrupt):
        db.poll()
    with ivm.connect(path) as db:
        assert 0 < db.poll() < 80
        assert (db.poll(), rows(db)) == (0, [(n, partition) for n in range(20) for partition in range(4)])
        position = ", ".join(f"{topic}[{partition}] 20" for partition in range(4))
        assert rows(db, "SELECT position, lag FROM ivm_sources") == [(position, 0)]


def test_the_runner_finds_a_new_partition_and_reads_it_from_its_start(broker, topic, db, monkeypatch):
    """The mock cluster cannot add a partition, so one is hidden at first."""
    hidden, ends = {(topic, 3)}, client.Client.ends
    monkeypatch.setattr(
        client.Client, "ends", lambda self: {p: n for p, n in ends(self).items() if p not in hidden}
    )
    monkeypatch.setattr(feed, "_LOOK_PAUSE", 0.1)
    broker.send(topic, {"id": 0, "x": 0})
    broker.send(topic, {"id": 3, "x": 0}, partition=3)
    db.execute(broker.source(topic, "table = 't', start = 'latest'"))
    with clients.running_sources(db):
        broker.send(topic, {"id": 1})
        until(lambda: rows(db, "SELECT id FROM t") == [(1,)])
        hidden.clear()
        until(lambda: rows(db, "SELECT id FROM t") == [(1,), (3,)])


def test_transactions(broker, topic, db):
    """The mock cluster keeps no record of aborted transactions, so for those only the setting is tested."""
    db.execute(broker.source(topic))
    producer = Producer({"bootstrap.servers": broker.address, "transactional.id": topic, "logger": QUIET})
    producer.init_transactions(30)
    producer.begin_transaction()
    producer.produce(topic, '{"id": 1, "x": 1}', partition=0)
    producer.commit_transaction(30)
    assert (db.poll(), db.poll()) == (1, 0)
    assert settings.resolved({"brokers": broker.address})[0]["isolation.level"] == "read_committed"
    with pytest.raises(ivm.InputError, match=r"isolation\.level cannot be passed"):
        db.execute(broker.source(topic, "table = 't', kafka.isolation.level = 'read_uncommitted'", "other"))


def test_rows_by_key_and_tombstones(broker, topic, db):
    db.execute(broker.source(topic, "table = 't', key = 'id'"))
    broker.send(topic, *({"id": id, "x": 1, "y": "a"} for id in (1, 2, 3, 1)))
    assert db.poll() == 4
    broker.send(topic, {"id": 1, "y": None}, {"id": 1, "x": 2.5, "op": "update"})
    broker.send(topic, None, key="2")
    broker.send(topic, None, key='{"id": 3}')
    assert (db.poll(), rows(db)) == (4, [(1, Decimal("2.5"), None)])


BAD = {
    b'{"id": 1,': "not JSON at character",
    b"\xff": "not UTF-8",
    b"\0\0\0\0\1x": "schema registry",
    b"[1]": "no JSON object",
    b'{"id": 1, "x": 1}{"id": 2, "x": 1}': "Extra data",
    b"": "not JSON",
    None: "add the option key",
    b'{"other": 1}': "no value for any of the columns",
    b'{"id": 1.5, "x": 1}': "not exactly of type INTEGER",
    b'{"id": 1, "x": 0.001}': "not exactly of type DECIMAL",
    b'{"id": 1, "y": "\\ud800"}': "surrogate",
    b'{"id": 77, "x": 1, "op": "delete"}': "no row with",
    json.dumps(event("c", None, {"id": 1})).encode(): "format = 'debezium'",
}


def test_a_bad_message_stops_the_source_after_those_before_it(broker, topic, db):
    db.execute(broker.source(topic))
    broker.send(topic, {"id": 1, "x": 1}, {"id": 2, "x": 0.001}, {"id": 3, "x": 1}, b"junk", partition=2)
    for _ in range(2):
        with pytest.raises(ivm.InputError, match=f"topic '{topic}', partition 2, offset 1: .*bad_messages"):
            db.poll()
        assert rows(db, "SELECT id FROM t") == [(1,)]
    db.execute("ALTER TABLE t ALTER x TYPE DOUBLE")
    with pytest.raises(ivm.InputError, match="offset 3: not JSON"):
        db.poll()
    assert rows(db, "SELECT id FROM t") == [(1,), (2,), (3,)]
    assert "offset 3" in rows(db, "SELECT last_error FROM ivm_sources")[0][0]


def test_bad_messages_are_set_aside(broker, topic, db):
    db.execute(broker.source(topic, "table = 't', bad_messages = 'rejects'"))
    for n, value in enumerate(BAD):
        broker.send(topic, {"id": n, "x": n}, value)
    assert (db.poll(), db.poll()) == (len(BAD), 0)
    assert rows(db) == [(n, n, None) for n in range(len(BAD))]
    aside = rows(db, 'SELECT "offset", value, error FROM rejects ORDER BY 1')
    assert [row[:2] for row in aside] == [(2 * n + 1, value) for n, value in enumerate(BAD)]
    assert [cause for (*_, error), cause in zip(aside, BAD.values(), strict=True) if cause not in error] == []


def test_a_violated_constraint_is_traced_to_its_message(broker, topic, db):
    db.execute("CREATE TABLE u(id INT PRIMARY KEY, x INT CHECK (x <> 5))")
    db.execute(broker.source(topic, "table = 'u', key = 'id'"))
    broker.send(topic, *({"id": n, "x": n} for n in range(20)))
    with pytest.raises(ivm.InputError, match=r"partition 0, offset 5: .*CHECK"):
        db.poll()
    assert rows(db, "SELECT count(*) FROM u") == [(5,)]


def test_many_refused_messages_do_not_each_cost_a_large_batch(broker, topic, db, monkeypatch):
    tried = []
    monkeypatch.setattr(feed, "_FEW_MESSAGES", 8)
    monkeypatch.setattr(
        feed.KafkaFeed,
        "wait",
        lambda self, wait=feed.KafkaFeed.wait: wait(self) and not tried.append(len(self._messages)),
    )
    db.execute(broker.source(topic, "table = 't', bad_messages = 'rejects'"))
    broker.send(topic, *({"id": "x" if n < 8 else n} for n in range(200)))
    assert (db.poll(), rows(db, "SELECT count(*) FROM rejects")) == (192, [(8,)])
    assert tried.count(200) == 4


def test_arrow_parses_only_what_it_reads_exactly():
    def parse(*values):
        batch = arrow_json.parsed([b'{"id":1,"x":1.5,"y":2}', *values], types, "", False)
        return batch and batch.table.to_pylist()[-1]

    types = {"id": "BIGINT", "x": "DECIMAL(20,2)", "y": "VARCHAR"}
    exact = {"id": 2**63 - 1, "x": Decimal("123456789012345678.91"), "y": None}
    assert parse(b'{"x":123456789012345678.91,"id":9223372036854775807}') == exact
    for value in [
        *list(BAD)[:7],
        b'{"id":1.5}',
        b'{"x":0.001}',
        b'{"ID":1}',
        b'{"y":1.0}',
        b'{"id":1,"id":2}',
    ]:
        assert parse(value) is None, value
    assert parse(b"{}{}", b" ") is None


@pytest.mark.parametrize("whole", [False, True])
def test_debezium_with_replays_across_restarts(broker, topic, path, whole):
    rng = random.Random(whole)
    events, expected = history(rng, 60, whole, truncates=False)
    sent = with_replays(rng, events)
    with ivm.connect(path) as db:
        db.execute(f"CREATE TABLE edges(id INT {'PRIMARY KEY' * (not whole)}, src INT, dst INT, note TEXT)")
        db.execute(broker.source(topic, "format = 'debezium'"))
    # One stop comes between a delete and its tombstone.
    stops = sorted({sent.index(None), *rng.sample(range(len(sent)), 2), len(sent)})
    applied = 0
    for start, stop in zip([0, *stops], stops, strict=False):
        for at in range(start, stop):
            key = json.dumps({"id": sent[at - 1]["before"]["id"]}) if sent[at] is None else None
            broker.producer.produce(topic, sent[at] and json.dumps(sent[at]), key, 0)
        broker.send(topic)
        with ivm.connect(path) as db:
            applied += db.poll()
    with ivm.connect(path) as db:
        assert rows(db, "FROM edges ORDER BY ALL") == expected
        assert applied == sum(1 + (each["op"] == "u" and whole) for each in events if each)
        db.execute("DROP SOURCE k")
        assert not rows(db, "FROM duckdb_tables() WHERE table_name LIKE 'events%'")


def test_debezium_topics_flattened_rows_and_truncates(broker, topic, db):
    db.execute(
        "CREATE TABLE a(id INT PRIMARY KEY, x INT); CREATE SCHEMA eu; CREATE TABLE eu.a(id INT, x INT)"
    )
    db.execute(broker.source(f"{topic}, {topic}b", "format = 'debezium', bad_messages = 'bad'"))
    row = {"id": 1, "x": 1}
    broker.send(topic, {"ts_ms": 1}, event("c", None, row, table="a"), event("t", table="a"))
    broker.send(f"{topic}b", *(event("c", None, row, schema=schema, table="a") for schema in ("eu", "us")))
    db.execute(broker.source(f"{topic}c", "format = 'debezium', table = 't', key = 'id'", "flat"))
    broker.send(f"{topic}c", row, row | {"x": 2}, row | {"id": 2})
    broker.send(f"{topic}c", None, key='{"schema": null, "payload": {"id": 2}}')
    assert db.poll() == 6
    assert (rows(db, "FROM a, eu.a b"), rows(db)) == ([(1, 1, 1, 1)], [(1, 2, None)])
    [(truncate,), (schema,)] = rows(db, "SELECT error FROM bad ORDER BY topic")
    assert "skipped.operations" in truncate
    assert '"us"."a"' in schema


def test_messages_that_retention_has_taken_stop_the_source(broker, topic, path):
    with ivm.connect(path) as db:
        db.execute(f"CREATE TABLE t(id INT, x INT); {broker.source(topic)}")
        broker.send(topic, {"id": 1, "x": 1})
        db.poll()
    for _ in range(8):  # the mock cluster keeps 5 MB
        broker.send(topic, bytes(900_000))
    with (
        ivm.connect(path) as db,
        pytest.raises(ivm.Error, match="partition 0 no longer has the next message"),
    ):
        db.poll()


def test_settings_and_secrets(broker, topic, db, monkeypatch):
    monkeypatch.setenv("TEST_SECRET", "hunter2")
    monkeypatch.delenv("TEST_UNSET", raising=False)
    for more, message in {
        "kafka.sasl.password = 'hunter2'": "environment variable",
        "kafka.sasl.password = '${TEST_UNSET}'": "TEST_UNSET is not set",
        "kafka.security.protocol = '${TEST_SECRET}'": r'Invalid value "\*\*\*"',
        "kafka.no.such = 1": 'No such configuration property: "no.such"',
        "kafka.plugin.library.paths = 'x'": "cannot be passed",
        "format = 'avro'": "use json or debezium",
    }.items():
        with pytest.raises(ivm.Error, match=message) as refused:
            db.execute(broker.source(topic, f"table = 't', {more}"))
        assert "hunter2" not in str(refused.value)
    db.execute(broker.source(topic, "table = 't', kafka.sasl.password = '${TEST_SECRET}'"))
    [(stored,)] = rows(db, "SELECT options FROM _ivm.sources")
    assert "hunter2" not in stored
    assert settings.resolved(json.loads(stored))[0]["sasl.password"] == "hunter2"


def test_brokers_that_do_not_answer(db, monkeypatch):
    monkeypatch.setattr(client, "TIMEOUT", 0.5)
    with socket.socket() as deaf, pytest.raises(ivm.Error, match=r"Kafka says: .*refused"):
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        db.execute(f"CREATE SOURCE k WITH (type = 'kafka', brokers = '{address}', topic = 'a', table = 't')")
    assert not rows(db, "FROM ivm_sources")


def test_the_page(broker):
    script = blocks(ROOT / "docs/sources.md", "sql", "tests/sources/kafka/test_kafka.py")
    before, found, after = script.partition("127.0.0.1:9092")
    assert found
    broker.send("payments", event("c", None, {"id": 1, "payer": "a", "payee": "b"}))
    with ivm.connect() as db:
        assert db.execute(before + broker.address + after).poll() == 1
