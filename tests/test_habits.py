"""What Python's users expect of any object: copies, a repr, and their own graphs and keys."""

import copy
import io
import itertools
import pickle
import random
import re
import time

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import ivm
from ivm import GraphCounter, InputError, LayeredCounter, RingFinder
from ivm.sources.progress import Bar

COPIES = [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]
LENGTHS = {"triangle": 3, "4-cycle": 4, "butterfly": 4}


def cycles(graph, length):
    return [cycle for cycle in nx.simple_cycles(graph, length) if len(cycle) == length]


def recount(pattern, edges):
    sides = [((0, u), (1, v)) for u, v in edges] if pattern == "butterfly" else edges
    return len(cycles(nx.Graph(sides), LENGTHS[pattern]))


@pytest.mark.parametrize("key", [int, str])
@pytest.mark.parametrize(
    "options",
    [
        {"pattern": "4-cycle"},
        {"pattern": "triangle", "memory_limit": "1MB"},
        {"pattern": "butterfly"},
        {"pattern": "butterfly", "per_vertex": True},
        {"pattern": "4-cycle", "algorithm": "hhh", "thresholds": "high = 3"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_a_copy_of_a_graph_counter_has_every_edge_and_shares_none(options, key):
    draw = random.Random(1)
    edges = [(key(draw.randrange(7)), key(draw.randrange(7))) for _ in range(40)]
    counts = [recount(options["pattern"], edges[start:]) for start in range(len(edges) + 1)]
    counter = GraphCounter(**options)
    assert [duplicate(counter).count for duplicate in COPIES] == [0, 0, 0]
    counter.load(*zip(*edges, strict=True))
    for other in [*(duplicate(counter) for duplicate in COPIES), counter]:
        assert repr(other) == repr(counter)
        assert [other.count, *(other.delete(*edge) for edge in edges)] == counts
    assert counts[0] > 5


@pytest.mark.parametrize("algorithm", ["auto", "assadi_shah"])
def test_a_copy_of_a_layered_counter_keeps_its_weights(algorithm):
    counter = LayeredCounter(algorithm)
    counter.apply([0, 0, 1, 2], ["a"] * 4, ["a"] * 4, [2**63 - 1, 6, 2, 3])
    for duplicate in COPIES:
        assert duplicate(counter).insert("D", "a", "a") == (2**63 + 5) * 6
    assert counter.count == 0


GRAPH = nx.les_miserables_graph().subgraph(list(nx.les_miserables_graph())[:30])
EDGES = nx.to_pandas_edgelist(GRAPH)
FORMS = {
    "networkx": lambda: GRAPH,
    "both directions": GRAPH.to_directed,
    "integer nodes": lambda: nx.convert_node_labels_to_integers(GRAPH),
    "any nodes": lambda: nx.relabel_nodes(GRAPH, {"Valjean": (1, 2), "Myriel": 7, "Fantine": "7"}),
    "matrix": lambda: nx.to_scipy_sparse_array(GRAPH),
    "triangle of a matrix": lambda: sparse.coo_matrix(sparse.tril(nx.to_scipy_sparse_array(GRAPH))),
    "pandas": lambda: EDGES[["weight", "target", "source"]],
    "categories": lambda: EDGES.astype("category"),
    "two columns": lambda: pd.DataFrame(list(GRAPH.edges)),
    "polars": lambda: pl.from_pandas(EDGES),
    "arrow": lambda: pa.table(EDGES),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_graph_is_loaded_in_any_form(form):
    counter = GraphCounter()
    counter.load(FORMS[form]())
    assert counter.count == len(cycles(GRAPH, 4)) > 100


def test_an_entry_of_a_matrix_is_one_copy_and_a_zero_is_none():
    counter = GraphCounter("triangle")
    counter.load(sparse.coo_array(([2, 2, 1, 1, 0, 0], ([0, 1, 1, 2, 0, 1], [1, 0, 2, 0, 3, 3])), (4, 4)))
    assert (counter.count, counter.delete(0, 1)) == (1, 0)


def test_butterflies_keep_their_sides():
    graph = nx.davis_southern_women_graph()
    shuffled = nx.Graph()
    shuffled.add_nodes_from(sorted(graph.nodes(data=True)))
    shuffled.add_edges_from(graph.edges)
    women = graph.graph["top"]
    frame = pd.DataFrame([(women.index(u), v) for u, v in graph.edges(women)], columns=["woman", "event"])
    for form in (shuffled, nx.bipartite.biadjacency_matrix(graph, women), frame):
        counter = GraphCounter("butterfly")
        counter.load(form)
        assert counter.count == len(cycles(graph, 4)) == 341
    with pytest.raises(InputError, match="key '0' is of type str, but the keys so far are int"):
        counter.insert("0", "E1")


def test_a_layered_counter_multiplies_matrices_and_joins_frames():
    matrices = [sparse.csr_array(m) for m in np.random.default_rng(1).integers(3, size=(4, 5, 5))]
    counter = LayeredCounter()
    for relation, matrix in zip("ABCD", matrices, strict=True):
        counter.load(relation, matrix)
    assert counter.count == (matrices[0] @ matrices[1] @ matrices[2] @ matrices[3]).trace() > 0
    counter = LayeredCounter()
    counter.load(pd.DataFrame({"right": ["b", "a"], "left": ["a", "b"], "relation": [0, 1]}))
    counter.load("C", nx.Graph([("c", "a")]))
    assert counter.paths("D", "c", "a") == 1
    counter.load("D", pd.DataFrame({"right": ["a"], "left": ["c"]}))
    assert counter.count == 1


def test_counts_by_vertex_and_edge_have_the_names():
    counter = GraphCounter("triangle", per_vertex=True)
    counter.load(GRAPH)
    assert [tuple(row.values()) for row in counter.by_vertex().to_pylist()] == sorted(
        pair for pair in nx.triangles(GRAPH).items() if pair[1]
    )
    shared = [(*sorted(edge), len(nx.common_neighbors(GRAPH, *edge))) for edge in GRAPH.edges]
    assert [tuple(row.values()) for row in counter.by_edge().to_pylist()] == sorted(
        row for row in shared if row[2]
    )


def test_a_finder_loads_graphs():
    graph = nx.relabel_nodes(nx.gnm_random_graph(12, 40, seed=2, directed=True), lambda v: f"v{v}")
    rings = [ring for length in (3, 4) for ring in cycles(graph, length)]
    frame = nx.to_pandas_edgelist(graph, "from", "to")[["to", "from"]]
    for form in (graph, nx.to_scipy_sparse_array(graph), frame):
        finder = RingFinder(3, 4)
        finder.load(form)
        assert finder.count == len(rings) > 20
    from_least = [ring[(at := ring.index(min(ring))) :] + ring[:at] for ring in rings]
    assert sorted(RingFinder(3, 4).find(frame)["vertices"].to_pylist()) == sorted(from_least)


@pytest.mark.parametrize("keeps", [None, 0.5])
def test_text_keys_give_the_rings_that_numbers_in_their_order_give(keeps):
    draw = np.random.default_rng(3)
    source, target = draw.integers(6, size=(2, 50))
    rest = draw.integers(2, size=50), draw.integers(2, 4, size=50)
    rings = []
    for key in (int, str):
        finder = RingFinder(2, 4, keeps=keeps, ties=True)
        found = finder.find(source.astype(key), target.astype(key), *rest)
        found = found.set_column(3, "vertices", found["vertices"].cast(pa.list_(pa.int64())))
        rings.append(sorted(tuple(row.values()) for row in found.to_pylist()))
    assert rings[0] == rings[1]
    assert len(rings[0]) > 50


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_finder_takes_a_graphs_times_and_its_copy_keeps_the_names(duplicate):
    finder = RingFinder(within=7, keeps=0.8)
    finder.load(nx.DiGraph([("z", "b", {"time": 1, "amount": 10}), ("b", "c", {"time": 2, "amount": 9})]))
    other = duplicate(finder)
    finder.expire(2)
    assert other.closes("c", "z", 3, 8)["vertices"].to_pylist() == [["z", "b", "c"]]
    assert finder.closes("c", "z", 3, 8).schema == other.closes("c", "z", 3, 8).schema


def test_names_of_vertices_that_are_gone_are_forgotten(monkeypatch):
    monkeypatch.setattr("ivm.counting.names._SLACK", 4)
    counter, finder = GraphCounter("triangle"), RingFinder(2, 2)
    counter.load(["a", "b"], ["b", "c"])
    finder.load(["a"], ["b"], [10**6])
    for step in range(200):
        counter.insert("a", f"v{step}")
        counter.delete(f"v{step}", "a")
        finder.apply(["a"], [f"v{step}"], [step])
        finder.expire(step)
    assert max(len(pickle.dumps(each._names)) for each in (counter, finder)) < 600
    assert counter.insert("c", "a") == 1
    assert finder.closes("b", "a", 1)["vertices"].to_pylist() == [["b", "a"]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.delete("a", "c"), "cannot delete edge ('a', 'c')"),
        (lambda c: c.apply(["x"], ["a"], [-1]), "cannot delete edge ('x', 'a')"),
        (lambda c: c.insert(1, 2), "key 1 is of type int, but the keys so far are str"),
        (lambda c: c.load(pd.DataFrame({"u": ["a", None], "v": ["c", "c"]})), "with none missing"),
        (lambda c: c.load(["a"], "c"), "give a one-dimensional array"),
        (lambda c: c.load(["a"], ["b", "c"]), "differ in length"),
        (lambda c: c.load([("a", "c")]), "a list is not a graph"),
        (lambda c: c.load({"op": ["-"], "u": ["a"], "v": ["c"]}), "a load only inserts"),
        (lambda c: c.load({"src": ["a"], "weight": ["c"]}), "not clear which two"),
        (lambda c: c.load(sparse.eye_array(2, 3)), "has the shape (2, 3)"),
        (lambda _: GraphCounter().load(["7", 7], ["a", "b"]), "key 7 is of type int, but the other keys"),
        (lambda _: GraphCounter().load([7], ["7"]), "key '7' is of type str, but the other keys"),
        (lambda _: GraphCounter("butterfly").load(nx.path_graph(2)), 'the attribute "bipartite"'),
        (lambda _: LayeredCounter().load("A", sparse.eye_array(2) / 2), "no numbers of copies"),
        (lambda _: LayeredCounter().load("A"), "give a relation and its tuples"),
        (lambda _: RingFinder().load(nx.path_graph(2)), "the graph is undirected"),
        (lambda _: RingFinder().load(nx.DiGraph([(1, 2, {"time": 1}), (2, 3)])), "(2, 3) has no time"),
    ],
)
def test_what_is_refused(call, message):
    counter = GraphCounter("triangle")
    counter.load(["a", "b"], ["b", "c"])
    with pytest.raises(InputError, match=re.escape(message)):
        call(counter)
    assert counter.insert("a", "c") == 1


def test_an_empty_counter_takes_either_kind_of_key():
    counter = GraphCounter("triangle")
    for keys in ("abc", [0, 1, 2], "abc"):
        edges = list(itertools.combinations(keys, 2))
        assert [counter.insert(*edge) for edge in edges] + [counter.delete(*edge) for edge in edges] == [
            *(0, 0, 1),
            *(0, 0, 0),
        ]


def test_reprs(tmp_path):
    counter = GraphCounter("butterfly", memory_limit="1MB")
    counter.load(nx.complete_bipartite_graph(2, 50))
    assert repr(counter) == (
        "<GraphCounter(pattern='butterfly', memory_limit='1MB', algorithm='heavy_light'): "
        "100 edges, 1,225 butterflies>"
    )
    assert repr(LayeredCounter("hhh")) == "<LayeredCounter(algorithm='hhh'): 0 tuples, 0 cycles>"
    with ivm.connect(tmp_path / "db") as db:
        view = db.execute("CREATE TABLE t(x INT)").create_view('"<b>"', "SELECT count(*) FROM t")
        db.execute("SELECT 42")
        assert str(tmp_path / "db") in repr(db)
        for shown in (db, view):
            assert "<b>" in repr(shown)
            assert "&lt;b&gt;" in shown._repr_html_()
            assert "<b>" not in shown._repr_html_()
        assert db.fetchall() == [(42,)]
    assert "not readable" in repr(db)


class Screen(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty = lambda: is_terminal


@pytest.mark.parametrize(
    ("is_terminal", "setting", "shows"), [(1, "", True), (0, "", False), (1, "0", False)]
)
def test_a_long_call_shows_progress_only_on_a_terminal(monkeypatch, is_terminal, setting, shows):
    screen = Screen(bool(is_terminal))

    class Slow(list):
        def __array__(self, *arguments, **options):
            deadline = time.monotonic() + (20 if shows else 0.2)
            while "edges" not in screen.getvalue() and time.monotonic() < deadline:
                time.sleep(0.01)
            return np.arange(len(self))

    monkeypatch.setattr(Bar, "DELAY", 0)
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setenv("IVM_PROGRESS", setting)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", "1")
    GraphCounter().load(Slow(range(10_000)), range(10_000))
    assert ("10,000 edges" in screen.getvalue()) == shows
