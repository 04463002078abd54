"""From a table of payments in PostgreSQL to a ring printed as it closes.

    python examples/postgres_rings.py 'host=127.0.0.1 dbname=scratch user=me'

It makes a table `demo_payments` there, pays into it, and removes it again.
The server needs wal_level = logical.
"""

import sys
import threading
import time

import psycopg2

import ivm

PAYMENTS = [("Ann", "Bo", 900), ("Bo", "Cy", 880), ("Dee", "Ann", 25), ("Cy", "Ann", 850), ("Cy", "Dee", 40)]
RINGS = "SELECT * FROM ivm_rings(demo_payments, payer, payee, time := id, amount := amount, keeps := 0.9)"


def announce(changes):
    for batch in changes:
        for ring in batch.to_pylist():
            print(f"ring: {' -> '.join(ring['vertices'])}, and {ring['amounts'][-1]} came back")


if len(sys.argv) != 2:
    sys.exit(__doc__)
connection = sys.argv[1]
bank = psycopg2.connect(connection)
bank.autocommit = True
teller = bank.cursor()
teller.execute(
    "CREATE TABLE demo_payments(id serial PRIMARY KEY, payer text, payee text, amount numeric(12,2))"
)
try:
    # A database in memory drops its sources when it is closed. One in a file would go on where it stopped.
    with ivm.connect() as db:
        quoted = connection.replace("'", "''")
        db.execute(
            f"CREATE SOURCE bank WITH (type = 'postgres', connection = '{quoted}', tables = 'demo_payments')"
        )
        rings = db.create_view("rings", RINGS)
        with rings.changes() as changes:
            next(changes)  # the rings that there are already
            listener = threading.Thread(target=announce, args=[changes])
            listener.start()
            for payer, payee, amount in PAYMENTS:
                print(f"{payer} pays {payee} {amount}")
                teller.execute(
                    "INSERT INTO demo_payments VALUES (DEFAULT, %s, %s, %s)", [payer, payee, amount]
                )
                db.poll()
                time.sleep(0.2)
        listener.join()
finally:
    teller.execute("DROP TABLE demo_payments")
    bank.close()
