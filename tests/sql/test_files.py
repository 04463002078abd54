"""Runs each `.test` file of this folder under every algorithm, both kinds of capture, and pools.

A file is a list of records with blank lines between them. Lines that begin with # are comments.

    statement ok [plain] [on NAME]      the SQL that follows succeeds
    statement error [plain] [on NAME]   it fails, and the message has the pattern after ----
    query [plain] [on NAME]             it gives the rows after ----, with tabs between values
    check [on NAME]                     every view equals its own SELECT; also done at the end
    cycles                              makes the tables A to D with some rows, and the view `cycles`
    reopen                              closes the database and opens it again

`plain` goes around ivm, to the DuckDB connection. `on NAME` uses a cursor of that name. `only triggers`
skips a record under capture = 'diff'. ${with} stands for the view's options, ${cycles} for the main query and
${folder} for an empty folder.
"""

import os
import re
from pathlib import Path

import duckdb
import pytest

import ivm
from ivm.capture import pools
from ivm.counting import heavy_light
from ivm.quoting import quote
from tests.oracle import CYCLES, TABLES, assert_exact, fill
from tests.turns import in_turns

FILES = sorted(Path(__file__).parent.glob("*.test"))
PAPER = ("assadi_shah", "warm_up", "hhh", "wedges")
CASES = [(file, "heavy_light", "triggers") for file in FILES]
# The others take turns at the files: two share a strategy, and all counters share their SQL.
OTHERS = [("delta", "triggers"), *((algorithm, "diff") for algorithm in PAPER), ("recompute", "triggers")]
OTHERS += [("heavy_light", "pool"), ("delta", "pool")]
CASES += [(file, *mode) for file, mode in in_turns(FILES, OTHERS)]
if os.environ.get("IVM_LONG_TESTS"):
    CASES += [(file, "auto", capture) for file in FILES for capture in ("diff", "pool")]
    CASES += [(file, algorithm, "triggers") for file in FILES for algorithm in PAPER]


class Run:
    def __init__(self, folder, algorithm, capture):
        self.path = folder / "test.duckdb"
        self.options = f"WITH (algorithm = '{algorithm}', capture = '{capture}')"
        self.values = {"with": self.options, "cycles": CYCLES, "folder": str(folder)}
        self.capture = capture
        self.cursors = {"": ivm.connect(self.path)}

    def record(self, text):
        header, _, body = re.sub(r"\$\{(\w+)\}", lambda match: self.values[match[1]], text).partition("\n")
        if "only triggers" in header and self.capture != "triggers":
            return
        name = header.partition(" on ")[2].split(" ")[0]
        if name not in self.cursors:
            self.cursors[name] = self.cursors[""].cursor()
        db = self.cursors[name]
        con = db.duckdb if " plain" in header else db
        sql, _, expected = body.partition("\n----")
        if header.startswith("statement ok"):
            con.execute(sql).fetchall()
        elif header.startswith("statement error"):
            with pytest.raises((ivm.Error, duckdb.Error), match=expected.strip()):
                con.execute(sql).fetchall()
        elif header.startswith("query"):
            rows = ["\t".join(map(str, row)) for row in con.execute(sql).fetchall()]
            assert rows == expected.strip("\n").splitlines()
        elif header.startswith("check"):
            self.check(db)
        elif header == "cycles":
            db.execute(TABLES)
            fill(db)
            db.execute(f"CREATE MATERIALIZED VIEW cycles {self.options} AS {CYCLES}")
        else:
            assert header == "reopen"
            db.close()
            self.cursors = {"": ivm.connect(self.path)}

    def check(self, db):
        if db.duckdb.execute("FROM duckdb_views() WHERE view_name = 'ivm_views'").fetchall():
            for *name, select in db.duckdb.execute(
                "SELECT schema_name, name, definition FROM ivm_views"
            ).fetchall():
                assert_exact(db, quote(*name), select)


@pytest.mark.parametrize(
    ("file", "algorithm", "capture"), CASES, ids=lambda value: getattr(value, "stem", value)
)
def test_file(file, algorithm, capture, tmp_path, monkeypatch, no_log_is_long):
    monkeypatch.setattr(heavy_light, "TUNING", heavy_light.Tuning(threshold=3, moves=1, recount=False))
    if capture == "pool":
        monkeypatch.setattr(pools, "OWN", 0)
        capture = "triggers"
    lines = [line for line in file.read_text(encoding="utf-8").splitlines() if not line.startswith("#")]
    run = Run(tmp_path, algorithm, capture)
    try:
        for text in [*re.split(r"\n{2,}", "\n".join(lines).strip()), "check"]:
            try:
                run.record(text)
            except BaseException as error:
                error.add_note(f"in {file.name}:\n{text}")
                raise
    finally:
        run.cursors[""].close()
