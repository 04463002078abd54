"""Writes, refreshes, creates and follows until it is killed. It prints each batch that it has committed."""

import random
import sys

import ivm
from tests.oracle import CYCLES

BATCH = 8


def main(path, seed):
    rng = random.Random(seed)
    db = ivm.connect(path)
    db.execute("FROM cycles")
    print("ready", flush=True)
    while True:
        [(start,)] = db.execute("SELECT count(*) FROM changes").fetchall()
        db.execute(
            "INSERT INTO changes SELECT range, ['A', 'B', 'C'][range % 3 + 1], range % 7, hash(range) % 7 "
            f"FROM range({start}, {start + BATCH})"
        )
        print(start + BATCH, flush=True)
        x, y = rng.randrange(7), rng.randrange(7)
        db.follow("changes", "id")
        db.execute(
            rng.choice(
                [
                    f"INSERT INTO D VALUES ({x}, {y}), ({y}, {x}); REFRESH MATERIALIZED VIEW cycles",
                    f"UPDATE D SET L1 = {y} FROM range(2) WHERE L4 = {x}; FROM cycles",
                    f"MERGE INTO D USING range(1) ON L4 = {x} AND L1 = {y} WHEN MATCHED THEN DELETE",
                    f"CREATE OR REPLACE MATERIALIZED VIEW second AS {CYCLES}",
                    "CHECKPOINT",
                ]
            )
        )


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
