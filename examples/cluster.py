"""Keeps a 4-cycle count on a Dask cluster. Needs `pip install '.[cluster]'` in a clone.

python examples/cluster.py                      starts two workers on this machine
python examples/cluster.py tcp://scheduler:8786 uses a cluster of yours
"""

import sys

from distributed import Client

import ivm

TABLES = {"A": ("L1", "L2"), "B": ("L2", "L3"), "C": ("L3", "L4"), "D": ("L4", "L1")}


def main(client):
    with ivm.connect(cluster=client) as db:
        for name, (left, right) in TABLES.items():
            # Cubing a random number makes the low keys hubs.
            key = "(5000 * random() ^ 3)::INT"
            db.execute(
                f"CREATE TABLE {name} AS SELECT DISTINCT {key} {left}, {key} {right} FROM range(10000)"
            )

        db.execute("""
            CREATE MATERIALIZED VIEW cycles WITH (shards = '2x2') AS
            SELECT count(*) AS n FROM A JOIN B USING (L2) JOIN C USING (L3) JOIN D USING (L4, L1)""")
        cycles = db.view("cycles")
        print(f"{cycles.value:,} cycles")

        db.execute("DELETE FROM A WHERE L1 = 0")
        print(f"{cycles.value:,} without the largest hub; a recount agrees: {cycles.verify()}")
        print(cycles.explain())


if __name__ == "__main__":
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(sys.argv[1]) if len(sys.argv) > 1 else Client(**local) as client:
        main(client)
