"""Public graphs through SQL, against their published counts and SciPy."""

import csv
import os

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

import ivm
from tests.graphs import GRAPHS, data_file, simple_edges
from tests.oracle import CYCLES, RINGS, TABLES, recount

LONG = bool(os.environ.get("IVM_LONG_TESTS"))
QUICK = ("as-caida20071105.txt", "routes.dat")
CHANGES = 20_000


def scipy_count(db):
    tables = [list(db.execute(f"FROM {table}").fetchnumpy().values()) for table in "ABCD"]
    keys = np.unique(np.concatenate([column for table in tables for column in table]))
    a, b, c, d = (
        sparse.csr_array(
            (np.ones(len(table[0]), np.int64), np.searchsorted(keys, table)), shape=(len(keys),) * 2
        )
        for table in tables
    )
    bands = [slice(start, start + 2000) for start in range(0, len(keys), 2000)]
    c, d = c.T.tocsr(), d.T.tocsr()
    return sum(int((a[band] @ b).multiply(d[band] @ c).sum()) for band in bands)


@pytest.mark.parametrize("name", GRAPHS)
def test_closed_walks_before_and_after_mixed_changes(name):
    if not LONG and name not in QUICK:
        pytest.skip("set IVM_LONG_TESTS=1")
    edges = simple_edges(name)
    edges = np.vstack([edges, edges[:, ::-1]])
    rng = np.random.default_rng(0)
    # Deletes take distinct tuples. Inserts join random ends of edges, so that some are duplicates.
    deleted = rng.choice(4 * len(edges), CHANGES // 2, replace=False)
    ends = np.vstack([edges[deleted // 4], rng.choice(edges[:, 0], (CHANGES // 2, 2))])
    relation = np.array(list("ABCD"))[np.concatenate([deleted % 4, rng.integers(0, 4, CHANGES // 2)])]
    changes = pa.table(
        {"op": np.repeat([-1, 1], CHANGES // 2), "relation": relation, "src": ends[:, 0], "dst": ends[:, 1]}
    ).take(rng.permutation(CHANGES))

    with ivm.connect() as db:
        db.execute(TABLES if edges.dtype.kind == "i" else TABLES.replace("INT", "TEXT"))
        db.register("edges", pa.table({"u": edges[:, 0], "v": edges[:, 1]}))
        db.execute(";".join(f"INSERT INTO {table} FROM edges" for table in "ABCD"))
        db.execute(f"CREATE MATERIALIZED VIEW cycles AS {CYCLES}")
        assert db.execute("FROM cycles").fetchall() == [(GRAPHS[name].closed_walks,)]
        for start in range(0, CHANGES, CHANGES // 4):
            db.apply(changes[start : start + CHANGES // 4])
            [(count,)] = db.execute("FROM cycles").fetchall()
        assert count == scipy_count(db)


def test_as_733_day_by_day():
    with data_file("as-733-counts.csv").open() as lines:
        days = list(csv.DictReader(lines))[: None if LONG else 25]
    with ivm.connect() as db:
        db.execute("CREATE TABLE changes AS FROM read_csv(?)", [str(data_file("as-733-changes.csv.gz"))])
        view = db.execute("CREATE TABLE e(src INT, dst INT)").create_view("rings", RINGS)
        for day in days:
            both = (
                "SELECT op, unnest([src, dst]) AS src, unnest([dst, src]) AS dst FROM changes WHERE day = ?"
            )
            db.apply(db.sql(both, params=[day["day"]]), table="e")
            wedges = recount(
                db, "SELECT sum(d * (d - 1) // 2) FROM (SELECT count(*) AS d FROM e GROUP BY src)"
            )
            assert view.value == 8 * int(day["four_cycles"]) + 4 * wedges + 2 * int(day["edges"])
