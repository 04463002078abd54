"""One undirected edge: against one layered change, and for triangles against DuckDB's delta query."""

import numpy as np
from scipy import sparse

from benchmarks.contenders import duckdb_tables, loaded
from benchmarks.harness import agree, duration, ratio, table, take_turns, timed
from benchmarks.workloads import FILES, one_relation
from ivm.counters import GraphCounter
from ivm.counting.protocol import Settings, Shape
from ivm.counting.registry import make_counter

DELTA_QUERIES = 200


def run(bench):
    rows = [measure(workload, bench) for workload in bench.workloads(*FILES)]
    header = [
        "graph",
        "layered tuple",
        "4-cycle edge",
        "symmetric self-join",
        "butterfly edge",
        "triangle edge",
    ]
    return table([*header, "triangle delta query", "÷ triangle edge"], rows)


def measure(workload, bench):
    graph, layered = one_relation(workload), loaded(workload)
    streams = (graph.changes, graph.undo)
    self_join = make_counter("heavy_light", Shape(form="undirected"), Settings())
    self_join.absorb(*graph.tuples, np.ones_like(graph.tuples[0]))
    contenders = {
        "layered": (lambda stream: layered.apply(*stream), (workload.changes, workload.undo)),
        "self-join": (lambda stream: self_join.apply(*stream), streams),
    }
    for pattern in ("4-cycle", "butterfly", "triangle"):
        counter = GraphCounter(pattern)
        counter.load(*graph.tuples[1:])
        contenders[pattern] = (lambda stream, counter=counter: counter.apply(*stream[1:]), streams)
    times, counts = take_turns(contenders)
    for name, count in recount(graph).items():
        agree(f"{name} of {workload.name}", kernel=counts[name][-1], scipy=count)

    delta, steps = triangle_deltas(graph, bench.size(DELTA_QUERIES))
    agree(f"triangles of {workload.name}", kernel=np.diff(counts["triangle"][: len(steps)]), delta=steps[1:])
    each = {name: seconds / graph.changes.shape[1] for name, seconds in times.items()}
    return [
        workload.name,
        duration(each["layered"]),
        *(
            f"{duration(each[n])} ({ratio(each[n] / each['layered'])})"
            for n in ("4-cycle", "self-join", "butterfly")
        ),
        *map(duration, (each["triangle"], delta)),
        ratio(delta / each["triangle"]),
    ]


def recount(graph):
    """The counts after all changes."""
    ends = np.hstack([graph.tuples[1:], graph.changes[1:3]])
    weights = np.r_[np.ones_like(graph.tuples[0]), graph.changes[3]]
    half = sparse.csr_array((weights, ends), shape=(ends.max() + 1,) * 2)
    whole = half + half.T

    def walks_and_pairs(matrix):
        """trace((M·Mᵀ)²), and the pairs of wedges that share both ends."""
        wedges, degrees = (matrix @ matrix.T).data, matrix.sum(axis=1)
        return wedges @ wedges, (wedges @ (wedges - 1) - degrees @ (degrees - 1)) // 4

    walks, pairs = walks_and_pairs(whole)
    triangles = (half @ half).multiply(half).sum()
    return {
        "self-join": walks,
        "4-cycle": pairs // 2,
        "butterfly": walks_and_pairs(half)[1],
        "triangle": triangles,
    }


def triangle_deltas(graph, queries):
    """DuckDB's mean seconds to count an edge's common neighbours, and each change of the count."""
    seconds, steps = 0.0, []
    with duckdb_tables(np.hstack([graph.tuples, graph.tuples[[0, 2, 1]]])) as connection:
        for _, u, v, weight in graph.changes[:, :queries].T.tolist():
            query = f"SELECT count(*) FROM A x JOIN A y USING (L2) WHERE x.L1 = {u} AND y.L1 = {v}"
            taken, rows = timed(lambda sql: connection.execute(sql).fetchall(), query)
            seconds += taken
            steps.append(weight * rows[0][0])
            insert = "INSERT INTO A VALUES ($1, $2), ($2, $1)"
            delete = "DELETE FROM A WHERE L1 = $1 AND L2 = $2 OR L1 = $2 AND L2 = $1"
            connection.execute(insert if weight > 0 else delete, [u, v]).fetchall()
    return seconds / len(steps), steps
