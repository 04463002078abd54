"""Runs sql/main_job.sql a paragraph at a time, and prints what each did and how long it took."""

import time
from pathlib import Path

import ivm

script = (Path(__file__).parents[1] / "sql" / "main_job.sql").read_text()
counts = []

with ivm.connect() as db:
    for paragraph in script.split("\n\n"):
        title, statements = paragraph.removeprefix("-- ").split("\n", 1)
        started = time.perf_counter()
        rows = db.execute(statements).fetchall()
        line = f"{title:<66}{1000 * (time.perf_counter() - started):>8,.1f} ms"
        if statements.startswith("SELECT"):
            counts.append(rows[0][0])
            line += f"{counts[-1]:>16,} cycles"
        print(line, flush=True)

*_, maintained, recounted = counts
if maintained != recounted:
    raise SystemExit("The view and the recount differ.")
print("The view and the recount agree.")
