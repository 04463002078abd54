"""Three clients mix every kind of operation on one file, and each read must equal DuckDB's recount.

An operation is one run of a statement, or one call. IVM_OPERATIONS=1000000 runs that many, and
IVM_SEED picks other ones.
"""

import os
import random
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import duckdb
import pyarrow as pa
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

import ivm
from ivm.capture import checks, pools
from ivm.counting import heavy_light
from ivm.quoting import literal
from ivm.sources.feed import FeedConflict
from tests.oracle import CYCLES, bag

OPERATIONS = int(os.environ.get("IVM_OPERATIONS", "300"))
#: How many operations a burst has, and which share of them are reads.
BURST, READS = (1, min(max(OPERATIONS // 100, 12), 3000)), 0.08 if OPERATIONS < 5000 else 0.03

COLUMNS = {"A": ("L1", "L2"), "B": ("L2", "L3"), "C": ("L3", "L4"), "D": ("L4", "L1")}
KEYS = {
    "INT": ["0", "1", "2", "3", "4", None],
    "TEXT COLLATE nocase": ["a", "A", "b", "it's", "", None],
    "DOUBLE": ["0", "-0.0", "nan", "1.5", "inf", None],
}
#: Both tables move together, so only a delta, which pairs an old row with a new one, would divide by zero.
MARGINS = "SELECT item, sum(100 // (price - cost)) FROM prices JOIN costs USING (item) GROUP BY item"
SETTINGS = {
    "default_collation": "'nocase'",
    "default_null_order": "'NULLS_FIRST'",
    "TimeZone": "'Asia/Tokyo'",
    "ieee_floating_point_ops": "false",
    "preserve_insertion_order": "false",
}
SECOND_VIEWS = [
    (CYCLES, {"capture": "diff"}),
    (CYCLES + " WHERE L1 <> L3", {"algorithm": "assadi_shah"}),
    (CYCLES, {"algorithm": "delta"}),
    (CYCLES, {"algorithm": "recompute"}),
    ("SELECT L1 IS NULL AS k, count(*) FROM A JOIN B USING (L2) GROUP BY k", {}),
    (MARGINS, {}),
    (MARGINS, {"capture": "diff"}),
    ("SELECT count(*), sum(length(L3::TEXT) / 2)::INT FROM A JOIN B USING (L2) WHERE L1::TEXT < 'B'", {}),
    ("SELECT count(*) FROM A x, A y, A z WHERE x.L2 = y.L1 AND y.L2 = z.L1 AND z.L2 = x.L1", {}),
    (MARGINS.replace("sum", "max"), {}),
    ("SELECT count(*), count(L3), count(DISTINCT L1) FROM A LEFT JOIN B USING (L2)", {}),
    ("SELECT n, count(*) FROM (SELECT count(*) AS n FROM A GROUP BY L1) GROUP BY n", {"capture": "diff"}),
    ("SELECT count(*) OVER (PARTITION BY L1) FROM A WHERE NOT EXISTS (FROM C WHERE L3 = L2)", {}),
    (f"SELECT ({CYCLES}) AS n, count(*) FROM (FROM A EXCEPT ALL FROM B)", {}),
]

clients = st.integers(0, 2)
tables = st.sampled_from("ABCD")
seeds = st.integers(0, 1 << 32)


class Clients(RuleBasedStateMachine):
    operations = 0

    @initialize(key_type=st.sampled_from(sorted(KEYS)))
    def create(self, key_type):
        self.folder = Path(tempfile.mkdtemp())
        self.values = KEYS[key_type]
        self.keys = ["NULL" if value is None else literal(value) for value in self.values]
        self.connect()
        for table, (left, right) in COLUMNS.items():
            self.dbs[0].execute(f"CREATE TABLE {table}({left} {key_type}, {right} {key_type})")
        self.dbs[0].execute("CREATE TABLE feed(id INT, relation TEXT, src TEXT, dst TEXT)")
        self.dbs[0].execute(
            f"CREATE TABLE inbox(x {key_type}, y {key_type}); CREATE TABLE outbox AS FROM inbox"
        )
        self.dbs[0].execute("CREATE TABLE prices AS SELECT 1 item, 2 price")
        self.dbs[0].execute("CREATE TABLE costs AS SELECT 1 item, 1 AS cost")
        self.dbs[0].execute("CREATE TABLE receipts(number INT)").create_view("cycles", CYCLES)
        self.committed = set()
        self.burst(0, 12)

    def connect(self):
        first, second = (ivm.connect(self.folder / "test.duckdb", config={"threads": 1}) for _ in range(2))
        self.dbs = [first, first.cursor(), second]
        #: Each client's open transaction, as the number of the receipt that it wrote.
        self.open = [None] * 3

    def teardown(self):
        if hasattr(self, "folder"):
            self.reopen()
            self.check(0, True)
            self.check(0, False)
            for db in reversed(self.dbs):
                db.close()
            shutil.rmtree(self.folder)

    @contextmanager
    def operation(self, client):
        """A write may conflict with another client's, and then its transaction is over."""
        Clients.operations += 1
        try:
            yield self.dbs[client]
        except (duckdb.TransactionException, FeedConflict):
            if self.open[client] is not None:
                self.open[client] = None
                self.dbs[client].rollback()

    @contextmanager
    def transaction(self, client):
        """The client's open one, or else one for this block."""
        if self.open[client] is not None:
            with self.operation(client) as db:
                yield db
            return
        self.end_or_begin(client, True, False)
        with self.operation(client) as db:
            yield db
            self.end_or_begin(client, True, False)

    def drop_triggers(self, db):
        """DuckDB neither alters nor replaces a table that a trigger writes."""
        db.execute("DROP TRIGGER IF EXISTS put ON inbox; DROP TRIGGER IF EXISTS take ON outbox")

    @rule(value=seeds, length=st.integers(*BURST))
    def burst(self, value, length):
        rng = random.Random(value)
        for _ in range(length):
            client, chance = rng.randrange(3), rng.random()
            if chance < READS:
                self.read(client)
            elif chance < READS + 0.03:
                self.end_or_begin(client, rng.random() < 0.7, rng.random() < 0.3)
            elif chance < READS + 0.05:
                self.feed_triggers(client, rng.random() < 0.5, rng.getrandbits(32))
            elif chance < READS + 0.06:
                self.move_by_cte(client, rng.choice("ABCD"), rng.choice("ABCD"))
            elif chance < 0.55:
                self.insert_many(client, rng.choice("ABCD"), rng.random() < 0.5, rng.getrandbits(32))
            else:
                self.write(client, rng.choice("ABCD"), rng.random() < 0.5, rng.getrandbits(32))

    @rule(client=clients, table=tables, plain=st.booleans(), value=seeds)
    def write(self, client, table, plain, value):
        rng = random.Random(value)
        (left, right), (x, y) = COLUMNS[table], rng.choices(self.keys, k=2)
        statements = {
            f"INSERT INTO {table} VALUES ({x}, {y})": 30,
            f"DELETE FROM {table} WHERE {left} IS NOT DISTINCT FROM {x}": 17,
            f"UPDATE {table} SET {right} = {y} WHERE {left} = {x}": 4,
            f"UPDATE {table} SET {left} = {y} FROM range(3) WHERE {right} = {x}": 2,
            f"INSERT INTO {table} SELECT {right}, {left} FROM {table} LIMIT 9 RETURNING *": 1.5,
            f"TRUNCATE {table}": 0.5,
        }
        with self.operation(client) as db:
            [sql] = rng.choices(list(statements), list(statements.values()))
            (db.duckdb if plain else db).execute(sql).fetchall()

    @rule(client=clients, table=tables, plain=st.booleans(), value=seeds)
    def insert_many(self, client, table, plain, value):
        rng = random.Random(value)
        rows = [rng.choices(self.values, k=2) for _ in range(rng.randint(1, 20))]
        with self.operation(client) as db:
            (db.duckdb if plain else db).executemany(f"INSERT INTO {table} VALUES (?, ?)", rows)
            Clients.operations += len(rows) - 1

    @rule(client=clients, table=tables)
    def append_and_copy(self, client, table):
        file = literal(str(self.folder / "rows.parquet"))
        with self.operation(client) as db:
            rows = db.execute(f"COPY (FROM {table} LIMIT 3) TO {file}; FROM read_parquet({file})").fetchall()
            with db.appender(table) as appender:
                for row in rows:
                    appender.append_row(*row)
            db.duckdb.execute(f"COPY {table} FROM {file}")

    @rule(client=clients, table=tables, value=seeds)
    def follow(self, client, table, value):
        x, y = random.Random(value).choices(self.keys, k=2)
        with self.operation(client) as db:
            db.execute(f"INSERT INTO feed VALUES ({Clients.operations}, '{table}', {x}, {y})")
            assert db.follow("feed", "id") >= 1

    @rule(client=clients, table=tables, value=seeds)
    def merge(self, client, table, value):
        (left, right), (x, y) = COLUMNS[table], random.Random(value).choices(self.keys, k=2)
        with self.operation(client) as db:
            db.execute(
                f"MERGE INTO {table} USING range(1) ON {left} = {x} "
                f"WHEN MATCHED THEN UPDATE SET {right} = {y} WHEN NOT MATCHED THEN INSERT VALUES ({x}, {y})"
            )

    @rule(client=clients, table=tables, by_row=st.booleans(), plain=st.booleans())
    def set_triggers(self, client, table, by_row, plain):
        left = COLUMNS[table][0]
        each, insert, delete = "ROW", "VALUES (NEW.x, NEW.y)", f"{left} = NEW.x"
        if not by_row:
            each, insert, delete = "STATEMENT", "FROM new", f"{left} IN (SELECT x FROM new)"
        when = f"{'' if by_row else 'REFERENCING NEW TABLE AS new '}FOR EACH {each}"
        with self.operation(client) as db:
            (db.duckdb if plain else db).execute(f"""
                DROP TRIGGER IF EXISTS put ON inbox; DROP TRIGGER IF EXISTS take ON outbox;
                CREATE TRIGGER put AFTER INSERT ON inbox {when} INSERT INTO {table} {insert};
                CREATE TRIGGER take AFTER INSERT ON outbox {when} DELETE FROM {table} WHERE {delete}""")

    @rule(client=clients, plain=st.booleans(), value=seeds)
    def feed_triggers(self, client, plain, value):
        rng = random.Random(value)
        with self.operation(client) as db:
            for box in ("inbox", "outbox"):
                rows = [f"({', '.join(rng.choices(self.keys, k=2))})" for _ in range(rng.randint(1, 3))]
                (db.duckdb if plain else db).execute(f"INSERT INTO {box} VALUES {', '.join(rows)}")

    @rule(client=clients, source=tables, sink=tables)
    def move_by_cte(self, client, source, sink):
        left, right = COLUMNS[source]
        with self.operation(client) as db:
            db.execute(
                f"WITH t AS (DELETE FROM {source} WHERE {left} <= {right} RETURNING *) "
                f"INSERT INTO {sink} SELECT {right}, {left} FROM t"
            )

    @rule(client=clients, plain=st.booleans())
    def raise_prices(self, client, plain):
        with self.transaction(client) as db:
            db = db.duckdb if plain else db
            db.execute("UPDATE prices SET price = price + 1; UPDATE costs SET cost = cost + 1")
            self.check(client, plain)

    @rule(client=clients, table=tables, by_rename=st.booleans())
    def swap_table(self, client, table, by_rename):
        with self.transaction(client) as db:
            self.drop_triggers(db)
            db.execute(f"CREATE TABLE rebuilt AS FROM {table} OFFSET 1")
            db.execute(f"ALTER TABLE {table} RENAME TO retired" if by_rename else f"DROP TABLE {table}")
            db.execute(f"ALTER TABLE rebuilt RENAME TO {table}; DROP TABLE IF EXISTS retired")
            self.read(client)

    @rule(
        client=clients, name=st.sampled_from(sorted(SETTINGS)), reach=st.sampled_from(["SESSION", "GLOBAL"])
    )
    def change_setting(self, client, name, reach):
        with self.operation(client) as db:
            db.duckdb.execute(f"SET {reach} {name} = {SETTINGS[name]}")
            self.check(client, False)
            self.check(client, True)
            if reach == "SESSION":  # or CREATE would be refused
                db.duckdb.execute(f"RESET SESSION {name}")

    @rule(client=clients, table=tables)
    def fail_midway(self, client, table):
        with self.operation(client) as db:
            try:
                db.execute(
                    f"INSERT INTO {table} SELECT t.* FROM {table} t, range(900) "
                    "UNION ALL SELECT error('no'), NULL"
                )
            except duckdb.InvalidInputException as error:
                raise duckdb.TransactionException from error

    @rule(client=clients, table=tables)
    def apply_with_trace(self, client, table):
        with self.operation(client) as db:
            rows = db.sql(f"FROM {table} LIMIT 3").to_arrow_table()
            changes = pa.concat_tables([rows] * 3).append_column(
                "op", pa.array(sorted("++-" * len(rows)), "string")
            )
            trace = db.apply(changes, table=table, trace="cycles")["n"].to_pylist()
            assert trace[-1:] == [n for (n,) in db.execute(CYCLES).fetchall()][: len(trace)]

    @rule(client=clients, commit=st.booleans(), plain=st.booleans())
    def end_or_begin(self, client, commit, plain):
        with self.operation(client) as db:
            db = db.duckdb if plain else db
            number, self.open[client] = self.open[client], None
            if number is None:
                self.open[client] = Clients.operations
                db.begin().execute(f"INSERT INTO receipts VALUES ({Clients.operations})")
            elif commit:
                db.commit()
                self.committed.add(number)
            else:
                db.execute("ROLLBACK")

    @rule(client=clients, table=tables, plain=st.booleans())
    def replace_table(self, client, table, plain):
        with self.operation(client) as db:
            self.drop_triggers(db)
            (db.duckdb if plain else db).execute(f"CREATE OR REPLACE TABLE {table} AS FROM {table} OFFSET 1")

    @rule(client=clients, table=tables)
    def alter(self, client, table):
        with self.operation(client) as db:
            self.drop_triggers(db)
            db.execute(f"ALTER TABLE {table} ALTER {COLUMNS[table][0]} DROP NOT NULL")

    @rule(client=clients, choice=st.sampled_from([None, *SECOND_VIEWS]))
    def change_second_view(self, client, choice):
        with self.operation(client) as db:
            db.execute("DROP MATERIALIZED VIEW IF EXISTS second")
            if choice is not None:
                db.create_view("second", choice[0], **choice[1])

    @rule(client=clients)
    def refresh(self, client):
        with self.operation(client) as db:
            db.execute("REFRESH MATERIALIZED VIEW cycles")

    @rule()
    def reopen(self):
        Clients.operations += 1
        for db in reversed(self.dbs):
            db.close()
        self.connect()
        assert {number for (number,) in self.dbs[0].execute("FROM receipts").fetchall()} == self.committed

    @rule(client=clients)
    def read(self, client):
        Clients.operations += 1
        db = self.dbs[client]
        assert bag(db, "FROM cycles") == bag(db.duckdb, CYCLES)

    @rule(client=clients, plain=st.booleans())
    def check(self, client, plain):
        Clients.operations += 1
        db = self.dbs[client]
        for name, select in db.duckdb.execute("SELECT name, definition FROM ivm_views").fetchall():
            assert bag(db.duckdb if plain else db, f"FROM {name}") == bag(db.duckdb, select)


def test_no_mix_of_operations_gives_a_wrong_count():
    options = settings(
        max_examples=4,
        stateful_step_count=40,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    number = int(os.environ.get("IVM_SEED", "0"))
    while Clients.operations < OPERATIONS:
        number += 1
        tuning = heavy_light.Tuning(threshold=3, moves=1, recount=False, product=number % 2 == 0)
        share = checks.LONG_SHARE if number % 3 == 0 else 1000  # or every log of these tables is long
        with (
            mock.patch.object(heavy_light, "TUNING", tuning),
            mock.patch.object(checks, "LONG_SHARE", share),
            mock.patch.object(pools, "OWN", (number - 1) % 3),
        ):
            run_state_machine_as_test(seed(number)(lambda: Clients()), settings=options)
        print(f"seed {number}: {Clients.operations:,} operations so far", flush=True)
