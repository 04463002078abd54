"""The other ways to get the count: DuckDB, SciPy and a native scan."""

import ctypes
import itertools
import threading
import weakref

import duckdb
import numpy as np
import pyarrow as pa
from scipy import sparse

from benchmarks.harness import timed
from benchmarks.native import arguments, compiled
from ivm.counters import LayeredCounter

TABLES = {"A": ("L1", "L2"), "B": ("L2", "L3"), "C": ("L3", "L4"), "D": ("L4", "L1")}

QUERY = "SELECT count(*) AS n FROM A JOIN B USING (L2) JOIN C USING (L3) JOIN D USING (L4, L1)"

WEDGES_FIRST = """
    SELECT coalesce(sum(ab.n * cd.n), 0) AS n
    FROM (SELECT L1, L3, count(*) AS n FROM A JOIN B USING (L2) GROUP BY ALL) ab
    JOIN (SELECT L1, L3, count(*) AS n FROM C JOIN D USING (L4) GROUP BY ALL) cd USING (L1, L3)
"""


def loaded(workload):
    """Our own counter, holding a workload's tuples."""
    counter = LayeredCounter()
    counter.load(*workload.tuples)
    return counter


def create_tables(connection, tuples):
    """Creates and fills A, B, C and D on a plain DuckDB connection, and returns it."""
    for relation, (name, columns) in enumerate(TABLES.items()):
        rows = tuples[1:, tuples[0] == relation].astype(np.int32)
        connection.register("arriving", pa.table(dict(zip(columns, rows, strict=True))))
        connection.execute(f"CREATE TABLE {name} AS FROM arriving").fetchall()
        connection.unregister("arriving")
    return connection


def change_table(changes):
    """Rows of relation, left, right and weight, as `db.apply` takes them."""
    relation, left, right, weight = changes
    names, ops = pa.array(list(TABLES)), pa.array(["delete", "insert"])
    return pa.table(
        {"relation": names.take(relation), "op": ops.take(1 * (weight > 0)), "src": left, "dst": right}
    )


def duckdb_tables(tuples):
    connection = duckdb.connect(config={"memory_limit": "8GB", "temp_directory": ""})
    connection.execute("SET enable_progress_bar = false")
    return create_tables(connection, tuples)


def duckdb_count(connection, query, limit):
    """A query's seconds and its value, which is None if it was stopped at `limit` or ran out of memory."""

    def fetch():
        try:
            return connection.execute(query).fetchall()[0][0]
        except (duckdb.InterruptException, duckdb.OutOfMemoryException):
            return None

    alarm = threading.Timer(limit, connection.interrupt)
    alarm.start()
    try:
        return timed(fetch)
    finally:
        alarm.cancel()


def delta_query(relation, left, right):
    """The three-table join that counts the cycles through one tuple."""
    (b, (b1, b2)), (c, (_, c2)), (d, (_, d2)) = (list(TABLES.items())[(relation + i) % 4] for i in (1, 2, 3))
    return (
        f"SELECT count(*) FROM {b} JOIN {c} USING ({b2}) JOIN {d} USING ({c2}) "
        f"WHERE {b}.{b1} = {right} AND {d}.{d2} = {left}"
    )


def duckdb_deltas(connection, changes):
    """The mean seconds of a delta query, and how far the count has moved after each change.

    The changes are made to the tables, but the writes are not timed.
    """
    seconds, steps = 0.0, []
    for relation, left, right, weight in changes.T.tolist():
        taken, rows = timed(
            lambda sql: connection.execute(sql).fetchall(), delta_query(relation, left, right)
        )
        seconds += taken
        steps.append(weight * rows[0][0])
        name, (first, second) = list(TABLES.items())[relation]
        insert = f"INSERT INTO {name} VALUES (?, ?)"
        delete = f"DELETE FROM {name} WHERE {first} = ? AND {second} = ?"
        connection.execute(insert if weight > 0 else delete, [left, right]).fetchall()
    return seconds / len(steps), np.cumsum(steps)


def scipy_count(tuples):
    """Σ (A·B) ∘ (C·D)ᵀ by sparse products, in bands of rows that fit in memory. Keys serve as indices."""
    band_wedges = 20_000_000
    size = int(tuples[1:].max()) + 1
    a, b, c, d = (
        sparse.csr_array((np.ones(rows.shape[1], dtype=np.int64), rows), shape=(size, size))
        for rows in (tuples[1:, tuples[0] == relation].astype(np.int32) for relation in range(4))
    )
    c, d = c.T.tocsr(), d.T.tocsr()
    wedges = np.cumsum(a @ np.diff(b.indptr) + d @ np.diff(c.indptr))
    cuts = [0, *np.flatnonzero(np.diff(wedges // band_wedges)), size]
    return sum(int((a[i:j] @ b).multiply(d[i:j] @ c).sum()) for i, j in itertools.pairwise(cuts))


class NativeScan:
    """scan.cpp on a workload, with rows of bits for `core` keys. Keys get ids here, outside what is timed."""

    def __init__(self, workload, core=0, threads=1):
        ends = np.hstack([workload.tuples[1:3], workload.changes[1:3]])
        self._keys, degrees = np.unique(ends, return_counts=True)
        self._ids = np.argsort(np.argsort(-degrees, kind="stable"))
        self._library, self._copies, tuples = _scan_library(), [], self.prepare(workload.tuples)
        for _ in range(threads):
            scan = self._library.scan_new(*arguments(len(self._keys), core, tuples.shape[1], *tuples))
            self._copies.append(ctypes.c_void_p(scan))
            weakref.finalize(self, self._library.scan_free, self._copies[-1])

    def prepare(self, rows):
        rows = rows.copy()
        rows[1:3] = self._ids[np.searchsorted(self._keys, rows[1:3])]
        return np.ascontiguousarray(rows, dtype=np.int32)

    def apply(self, prepared):
        """How far the count has moved after each change."""
        threads, size = len(self._copies), prepared.shape[1]
        steps = np.zeros((threads, size // threads + 1), dtype=np.int64)

        def work(index):
            self._library.scan_apply(
                self._copies[index], *arguments(index, threads, size, *prepared, steps[index])
            )

        others = [threading.Thread(target=work, args=(index,)) for index in range(1, threads)]
        for other in others:
            other.start()
        work(0)
        for other in others:
            other.join()
        return np.cumsum(steps.T)[:size]


def _scan_library():
    library = compiled("scan")
    library.scan_new.restype = ctypes.c_void_p
    return library
