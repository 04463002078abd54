"""Follows a table of payment events, and hears whenever the number of rings of four accounts changes."""

import pyarrow as pa

import ivm

with ivm.connect() as db:
    db.execute("""
        CREATE TABLE payments(payer TEXT, payee TEXT);
        CREATE TABLE events(id INT, op TEXT, payer TEXT, payee TEXT);

        CREATE MATERIALIZED VIEW rings AS
        SELECT count(*) // 4 AS n
        FROM payments a, payments b, payments c, payments d
        WHERE a.payee = b.payer AND b.payee = c.payer AND c.payee = d.payer AND d.payee = a.payer
          AND a.payer <> c.payer AND b.payer <> d.payer
    """)
    rings = db.view("rings")

    with rings.subscribe(lambda old, new: print(f"rings: {old} -> {new}")):
        db.execute("INSERT INTO events VALUES (1, '+', 'w', 'x'), (2, '+', 'x', 'y'), (3, '+', 'y', 'z')")
        print("applied", db.follow("events", order_by="id", table="payments"))

        db.execute("INSERT INTO events VALUES (4, '+', 'z', 'w')")
        print("applied", db.follow("events", order_by="id", table="payments"))

    # The value after every single change of a batch.
    changes = pa.table({"op": ["+", "+", "-"], "payer": ["x", "v", "y"], "payee": ["v", "z", "z"]})
    print("trace", db.apply(changes, table="payments", trace="rings")["n"].to_pylist())
    print("a recount agrees:", rings.verify())
