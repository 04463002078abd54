"""Counts rings of four payments over the last seven days, in a DuckDB table.

The window is a table: each day adds its payments and deletes those that have grown too old, and the view
follows. For a file, `ivm count FILE --time COLUMN --window 7d` does the same with no database.
"""

from datetime import date, timedelta

import ivm

WINDOW = timedelta(days=7)
RINGS = """
    SELECT count(*) AS n FROM recent a, recent b, recent c, recent d
    WHERE a.payee = b.payer AND b.payee = c.payer AND c.payee = d.payer AND d.payee = a.payer"""

with ivm.connect() as db:
    # Three weeks of made-up payments. Squaring a random number makes the low accounts busy.
    db.execute("""
        SELECT setseed(0.5);
        CREATE TABLE payments AS
        SELECT DATE '2024-01-01' + (range // 500)::INT AS day,
               (1000 * random() ^ 2)::INT AS payer, (1000 * random() ^ 2)::INT AS payee
        FROM range(21 * 500);
        CREATE TABLE recent AS FROM payments LIMIT 0""")
    rings = db.create_view("rings", RINGS)

    for day in (date(2024, 1, 1) + timedelta(days=n) for n in range(21)):
        db.begin()
        db.execute("INSERT INTO recent FROM payments WHERE day = ?", [day])
        db.execute("DELETE FROM recent WHERE day <= ?", [day - WINDOW])
        db.commit()
        print(f"{day}  {rings.value:>6,}")

    [(recount,)] = db.execute(RINGS).fetchall()
    assert recount == rings.value
    print(f"DuckDB's recount of the last window agrees: {recount:,}")
