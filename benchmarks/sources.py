"""Live sources against merely receiving their messages, on a PostgreSQL and a mock Kafka of its own."""

import json
import multiprocessing
import select
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import psycopg2
import pyarrow as pa
from confluent_kafka import Consumer, TopicPartition
from psycopg2.extras import LogicalReplicationConnection

import ivm
from benchmarks.harness import agree, best_of, duration, figure, table, timed
from ivm.sources.kafka.settings import DEFAULTS
from tests.sources.files.events import event
from tests.sources.kafka.broker import Broker
from tests.sources.postgres.cluster import Cluster

COLUMNS = "id bigint PRIMARY KEY, payer int, payee int, amount numeric(12,2), paid timestamp"
RINGS = """SELECT count(*) FROM payments a, payments b, payments c, payments d
    WHERE a.payee = b.payer AND b.payee = c.payer AND c.payee = d.payer AND d.payee = a.payer"""
ACCOUNTS = 50_000
#: The columns of payment i.
PAYMENT = f"i, random() * {ACCOUNTS}, random() * {ACCOUNTS}, random() * 1000, now()"
ROUNDS = 3


def run(bench):
    with Cluster(max_wal_size="8GB") as cluster, tempfile.TemporaryDirectory() as folder:
        size, folder = bench.size(500_000), Path(folder)
        rows = [[f"PostgreSQL, {name}", *backlog(cluster, folder, script)] for name, script in scripts(size)]
        rows += [[f"Kafka, {name}", *topic(folder, size // cut, name)] for name, cut in FORMATS.items()]
    header = ["a backlog", "changes", "merely received, a second", "in the view, a second", "share"]
    return table(header, rows) + "\n\n" + by_key(bench)


def scripts(size):
    def transactions(rows, *statements):
        return f"""DO $$ BEGIN FOR t IN 0..{size // rows // len(statements) - 1} LOOP
            {"; ".join(statements).format(new=f"generate_series({rows} * t, {rows} * t + {rows - 1}) i")};
            COMMIT; END LOOP; END $$"""

    insert = f"INSERT INTO payments SELECT {PAYMENT} FROM {{new}}"
    update = "UPDATE payments SET payee = payee + 1 WHERE id BETWEEN 100 * t - 2000 AND 100 * t - 1901"
    delete = "DELETE FROM payments WHERE id BETWEEN 100 * t - 5000 AND 100 * t - 4901"
    yield "one insert a transaction", transactions(1, insert)
    yield "100 inserts a transaction", transactions(100, insert)
    yield "inserts, updates and deletes", transactions(100, insert, update, delete)
    yield "one transaction", transactions(size, insert)


def backlog(cluster, folder, script):
    """Each round has its own slots on one log. The contenders take turns, and each one's best counts."""
    pg, times = cluster.database(), []
    pg(f"CREATE TABLE payments({COLUMNS}); CREATE PUBLICATION bare FOR TABLE payments")
    for turn in range(ROUNDS):
        pg(f"SELECT pg_create_logical_replication_slot('bare{turn}', 'pgoutput')")
        with ivm.connect(folder / f"{pg.name}_{turn}.duckdb") as db:
            db.execute(pg.source("payments")).create_view("rings", RINGS)
    pg(script)
    pg("INSERT INTO payments VALUES (-1)")
    for turn in range(ROUNDS):
        bare = timed(receive, pg, f"bare{turn}")[0]
        with ivm.connect(folder / f"{pg.name}_{turn}.duckdb") as db:
            ours, (changes, value) = timed(lambda db=db: (db.poll(), db.view("rings").value))
            agree("the rings", view=value, select=db.execute(RINGS).fetchone()[0])
            sums = "SELECT count(*), sum(payee), sum(amount) FROM payments"
            agree("the payments", here=db.execute(sums).fetchall(), there=pg(sums))
            db.execute("DROP SOURCE bank")
        pg(f"SELECT pg_drop_replication_slot('bare{turn}')")
        times.append((bare, ours))
    return rates(changes, times)


def receive(pg, slot):
    """Read messages up to the last payment's, and do nothing with them."""
    with closing(psycopg2.connect(pg.dsn, connection_factory=LogicalReplicationConnection)) as con:
        cursor = con.cursor()
        cursor.start_replication(slot, options={"proto_version": "1", "publication_names": "bare"})
        while True:
            if (message := cursor.read_message()) is None:
                select.select([cursor], [], [])
            elif message.payload.endswith(b"-1nnnn"):
                return


def rates(changes, times):
    bare, ours = np.min(times, axis=0)
    return (
        f"{changes:,}",
        figure(round(changes / bare, -3)),
        figure(round(changes / ours, -3)),
        figure(bare / ours),
    )


#: The mock cluster keeps 5 MB of each partition, so longer messages have to be fewer.
FORMATS = {"JSON rows": 1, "Debezium": 2, "Debezium with schemas": 10}
TOPICS = 12
SOURCE_FIELDS = "version connector name ts_ms snapshot db sequence ts_us ts_ns schema table txId lsn xmin"


def messages(size, name):
    rng = np.random.default_rng(0)
    types = {"id": "int64", "payer": "int32", "payee": "int32", "amount": "double", "paid": "string"}
    fields = [{"type": type, "optional": True, "field": field} for field, type in types.items()]
    names = SOURCE_FIELDS.split()
    parts = {
        "before": fields,
        "after": fields,
        "source": [{"type": "string", "optional": True, "field": n} for n in names],
    }
    schema = {
        "type": "struct",
        "fields": [{"type": "struct", "fields": f, "field": n} for n, f in parts.items()],
    }
    for id, (payer, payee) in enumerate(rng.integers(ACCOUNTS, size=(size, 2)).tolist()):
        value = dict(zip(types, [id, payer, payee, payer / 100, f"2026-01-01 10:00:00.{id:06}"], strict=True))
        if name != "JSON rows":
            value = event(
                "c", None, value, id + 1, table="payments", version="3.0.0.Final", name="bank", txId=id
            )
        yield json.dumps(
            {"schema": schema, "payload": value} if "schemas" in name else value, separators=(",", ":")
        )


def serve_topics(size, name, pipe):
    """In a process of its own, as a broker would be."""
    broker, topics = Broker(), [f"payments{number}" for number in range(TOPICS)]
    statement = broker.source(", ".join(topics), f"table = 'payments', format = '{name.split()[0].lower()}'")
    for number, text in enumerate(messages(size, name)):
        broker.producer.produce(topics[number // 1000 % TOPICS], text, None, number // 1000 // TOPICS % 4)
        if number % 10_000 == 0:
            broker.producer.flush()
    broker.producer.flush()
    pipe.send((broker.address, topics, statement.replace("kafka.fetch.wait.max.ms = 10, ", "")))
    pipe.recv()


def topic(folder, size, name):
    context, times = multiprocessing.get_context("spawn"), []
    pipe, other_end = context.Pipe()
    (broker := context.Process(target=serve_topics, args=(size, name, other_end))).start()
    try:
        address, topics, statement = pipe.recv()
        for turn in range(ROUNDS):
            bare = timed(consume, address, topics, size)[0]
            with ivm.connect(folder / f"{name} {turn}.duckdb") as db:
                db.execute(f"CREATE TABLE payments({COLUMNS}); {statement}").create_view("rings", RINGS)
                ours, (changes, value) = timed(lambda db=db: (db.poll(), db.view("rings").value))
                agree(name, ours=[changes, value], expected=[size, db.execute(RINGS).fetchone()[0]])
            times.append((bare, ours))
    finally:
        broker.kill()
    return rates(size, times)


def consume(address, topics, size):
    consumer = Consumer(DEFAULTS | {"bootstrap.servers": address, "enable.auto.commit": False})
    consumer.assign([TopicPartition(topic, number, 0) for topic in topics for number in range(4)])
    while size:
        for message in consumer.consume(min(size, 2048), 1):
            json.loads(message.value())
            size -= 1
    consumer.close()


def by_key(bench):
    sizes, batches, rng = (
        [bench.size(100_000), bench.size(10_000_000)],
        [1, 100, 1000],
        np.random.default_rng(0),
    )
    rows = []
    for size in sizes:
        with ivm.connect() as db:
            db.execute(
                "CREATE TABLE t(id BIGINT PRIMARY KEY, x INT); "
                f"INSERT INTO t SELECT i * 7919 % {size}, 0 FROM range({size}) r(i)"
            )
            changes = [
                pa.table({"op": ["update"] * n, "id": rng.integers(size, size=n), "x": [1] * n})
                for n in batches
            ]
            seconds = [best_of(9, lambda db=db, c=c: db.apply(c, "t", key="id"))[0] for c in changes]
            rows.append([f"{size:,} rows", *map(duration, seconds)])
    return table(["`apply` by primary key", *(f"{n:,} update{'s' * (n > 1)}" for n in batches)], rows)
