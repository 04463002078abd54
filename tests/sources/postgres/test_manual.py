"""The examples that need PostgreSQL."""

import subprocess
import sys

from tests.pages import ROOT, blocks
from tests.sources.postgres.slow import slow


def test_the_page(db, pg):
    pg(
        "CREATE TABLE payments(id int PRIMARY KEY, payer text, amount int); "
        "CREATE TABLE accounts(id int PRIMARY KEY)"
    )
    pg("INSERT INTO payments VALUES (1, 'a', 5)")
    script = blocks(ROOT / "docs/sources.md", "sql", "tests/sources/postgres/test_manual.py")
    before, found, after = script.partition("host=127.0.0.1 dbname=bank user=feed")
    assert found
    assert db.execute(before + pg.dsn + after).execute("FROM paid").fetchall() == [("a", 5)]


@slow
def test_the_program(pg):
    command = [sys.executable, ROOT / "examples/postgres_rings.py", pg.dsn]
    printed = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert [line for line in printed.splitlines() if "ring" in line] == [
        "ring: Ann -> Bo -> Cy, and 850.00 came back"
    ]
    assert not pg.slots()
