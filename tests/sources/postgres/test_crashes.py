"""Under pgbench, our process is killed and the server restarted. IVM_KILLS says how often."""

import os
import random
import signal
import subprocess
import sys
import time
from collections import Counter

import ivm
from tests.sources.postgres.slow import slow
from tests.sources.waiting import until

KILLS = int(os.environ.get("IVM_KILLS", 100 if os.environ.get("IVM_LONG_TESTS") else 2))
TABLES = ["pgbench_accounts", "pgbench_tellers", "pgbench_branches", "pgbench_history", "payments"]
VIEWS = {
    "rings": """SELECT count(*) FROM payments a, payments b, payments c, payments d
        WHERE a.payee = b.payer AND b.payee = c.payer AND c.payee = d.payer AND d.payee = a.payer""",
    "deltas": "SELECT tid, sum(delta), count(*) FROM pgbench_history GROUP BY tid",
}
#: Each of pgbench's transactions adds the same amount to all four.
BALANCES = """SELECT (SELECT sum(abalance) FROM pgbench_accounts),
    (SELECT sum(tbalance) FROM pgbench_tellers), (SELECT sum(bbalance) FROM pgbench_branches),
    (SELECT coalesce(sum(delta), 0) FROM pgbench_history)"""
PAYMENTS = r"""\set id random(1, 200)
\set other random(1, 200)
BEGIN;
LOCK payments IN EXCLUSIVE MODE;
INSERT INTO payments VALUES (:id, random() * 20, random() * 20)
    ON CONFLICT (id) DO UPDATE SET payer = random() * 20;
DELETE FROM payments WHERE id = :other AND id <> :id;
UPDATE payments SET id = :other WHERE id = :id AND id % 3 = 0;
COMMIT;
"""
VICTIM = """
import sys, time, ivm
from ivm import clients
db = ivm.connect(sys.argv[1])
print(flush=True)
db.execute(sys.argv[2])
with clients.running_sources(db):
    time.sleep(600)
"""


@slow
def test_the_tables_end_equal_to_the_servers_and_the_views_to_their_select_there(pg, path):
    cluster, rng = pg.cluster, random.Random(0)
    pgbench = cluster.programs / "pgbench"
    subprocess.run([pgbench, "-i", "-I", "dtp", pg.dsn], check=True, capture_output=True)
    pg("""INSERT INTO pgbench_branches VALUES (1, 0);
        INSERT INTO pgbench_tellers SELECT generate_series(1, 10), 1, 0;
        INSERT INTO pgbench_accounts SELECT generate_series(1, 100000), 1, 0;
        ALTER TABLE pgbench_history REPLICA IDENTITY FULL;
        CREATE TABLE payments(id int PRIMARY KEY, payer int, payee int)""")
    (script := path.with_name("payments.sql")).write_text(PAYMENTS)
    load = [pgbench, "-n", "-c2", "-R150", "-T3600", "-b", "tpcb-like", "-f", script, pg.dsn]
    setup = pg.source(", ".join(TABLES), name="IF NOT EXISTS bank")
    writer = victim = None
    try:
        for kill in range(KILLS):
            if writer is None or writer.poll() is not None:
                writer = subprocess.Popen(load, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            with subprocess.Popen(
                [sys.executable, "-c", VICTIM, path, setup], stdout=subprocess.PIPE
            ) as victim:
                assert victim.stdout.readline()
                if kill == 0:  # during the copy
                    until(pg.slots)
                else:
                    time.sleep(rng.uniform(0.2, 2))
                if kill % 5 == 1:
                    cluster.stop(rng.choice([signal.SIGINT, signal.SIGQUIT]))
                    cluster.start()
                    time.sleep(rng.random())
                assert victim.poll() is None
                victim.kill()
            with ivm.connect(path) as db:
                if kill == 0:
                    db.poll()
                    for name, query in VIEWS.items():
                        db.create_view(name, query)
                assert len(set(db.execute(BALANCES).fetchone())) == 1
    finally:
        for process in filter(None, [writer, victim]):
            process.kill()
            process.wait()
    until(lambda: not pg("SELECT FROM pg_stat_activity WHERE application_name = 'pgbench'"))
    with ivm.connect(path) as db:
        db.poll()
        for name, query in ({table: f"SELECT * FROM {table}" for table in TABLES} | VIEWS).items():
            assert Counter(db.execute(f"FROM {name}").fetchall()) == Counter(pg(query)), name
        assert pg("SELECT count(*) FROM pgbench_history")[0][0] > KILLS
        db.execute("DROP SOURCE bank")
    assert not pg.slots()
