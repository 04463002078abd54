"""Sharded counters on worker processes, against dense matrices and the embedded counter."""

import gc
import time
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ivm.counters import LayeredCounter
from ivm.counting.keyed import Reload
from ivm.counting.sharded import ClusterUnavailable, ShardedCounter, ShardLost, cluster, spread, view_counter
from ivm.errors import CountOverflow, InputError
from tests import graphs, rings
from tests.counting.sharded.clusters import LONG, dask, kill, local_client, long, shard_figures, worker_pids


def random_tuples(size, keys, seed=0):
    rng = np.random.default_rng(seed)
    return rng.integers(4, size=size), *rng.integers(keys, size=(2, size))


def edges(relation, left, right, weight=1):
    return pa.table([relation, left, right, np.broadcast_to(weight, len(left)).copy()], names=list("rabw"))


@settings(
    max_examples=200 if LONG else 6,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    rings.rings(),
    st.sampled_from(rings.KEY_TYPES),
    st.sampled_from([(2, 2), (1, 3), (6, 1), (1, 1)]),
    st.integers(0, 1 << 32),
)
def test_every_ring_agrees_with_dense_matrices(client, monkeypatch, spec, key_type, grid, seed):
    monkeypatch.setattr(spread, "PART_ROWS", 16)
    counter = ShardedCounter(spec, client, grid)
    rings.play(counter, rings.DenseRing(spec, seed), key_type)
    counter.close()


@pytest.mark.parametrize(("algorithm", "shards"), [("auto", "2x2"), ("assadi_shah", None)])
def test_a_layered_counter_agrees_with_the_embedded_one(client, algorithm, shards):
    sharded, embedded = LayeredCounter(algorithm, cluster=client, shards=shards), LayeredCounter()
    tuples, more = random_tuples(300, 12), random_tuples(100, 1 << 40)
    steps = [
        lambda c: c.load(*tuples),
        lambda c: c.apply(*tuples, np.where(np.arange(300) % 2, 2, -1)).tolist(),
        lambda c: c.load(*more),
        lambda c: c.apply([], [], [], []).tolist(),
        lambda c: [c.paths(relation, 3, 4) for relation in "ABCD"],
        lambda c: [c.insert("D", 3, 4), c.delete("D", 3, 4)],
    ]
    for step in steps:
        assert (step(sharded), sharded.count) == (step(embedded), embedded.count)
    assert sharded.count > 0
    assert sum(work for _, _, work, _ in shard_figures(sharded.explain())) == sharded.work > 0


def test_a_change_that_one_shard_refuses_changes_none(client):
    counter, tuples = LayeredCounter(cluster=client, shards="2x2"), random_tuples(300, 12)
    counter.load(*tuples)
    before = counter.count
    with pytest.raises(InputError, match="cannot delete"):
        counter.apply(
            *(np.append(column, last) for column, last in zip(tuples, (0, 99, 99), strict=True)), [-1] * 301
        )
    with pytest.raises(InputError, match="cannot delete"):
        counter.delete("B", 99, 99)
    assert counter.count == before
    assert counter.apply(*tuples, [-1] * 300)[-1] == 0
    assert {held for held, *_ in shard_figures(counter.explain())} == {0}


def test_a_total_beyond_int64_is_exact_or_refused(client):
    counter = LayeredCounter(cluster=client, shards="2x2")
    keys, relation = np.arange(8).repeat(4), np.tile(np.arange(4), 8)
    # Eight cycles of 2^60 each: every shard's count fits, and their sum does not.
    with pytest.raises(CountOverflow):
        counter.apply(relation, keys, keys, np.full(32, 1 << 15))
    assert counter.count == 0
    assert counter.apply(relation[:31], keys[:31], keys[:31], np.full(31, 1 << 15))[-1] == 7 << 60
    counter.load([3] * (1 << 15), [7] * (1 << 15), [7] * (1 << 15))
    assert counter.count == 1 << 63


def test_a_call_whose_answer_is_lost_runs_once(client, monkeypatch):
    counter, embedded = LayeredCounter(cluster=client, shards="2x2"), LayeredCounter()
    send, seen = cluster.Shards._send, set()

    class Dropped:
        def result(self, timeout):
            raise OSError("connection reset")

    def unreliable(self, number, call):
        future = send(self, number, call)
        if (number, call[0]) in seen:
            return future
        seen.add((number, call[0]))
        return Dropped()

    monkeypatch.setattr(cluster.Shards, "_send", unreliable)
    tuples = random_tuples(200, 8)
    for each in (counter, embedded):
        each.load(*tuples)
    assert counter.apply(*tuples, [1] * 200).tolist() == embedded.apply(*tuples, [1] * 200).tolist()
    assert len(seen) == 12


def test_one_hub_does_not_leave_one_shard_with_the_work(client):
    spokes, hub = np.arange(1, 2001), np.zeros(2000, dtype=int)
    star = np.arange(4).repeat(4000), np.tile(np.r_[hub, spokes], 4), np.tile(np.r_[spokes, hub], 4)
    counter = LayeredCounter(cluster=client, shards="4x4")
    counter.load(*star)
    assert counter.count == 2 * 2000**2
    assert counter.apply(*star, np.full(16_000, -1))[-1] == 0
    assert max(work for _, _, work, _ in shard_figures(counter.explain())) < counter.work / 6


@long
def test_no_shard_holds_most_of_mathoverflow(client):
    name = "sx-mathoverflow.txt.gz"
    u, v = graphs.simple_edges(name).T
    counter = LayeredCounter(cluster=client, shards="2x2")
    counter.load(np.arange(4).repeat(2 * len(u)), np.tile(np.r_[u, v], 4), np.tile(np.r_[v, u], 4))
    assert counter.count == graphs.GRAPHS[name].closed_walks
    assert max(held for held, *_ in shard_figures(counter.explain())) <= 0.6 * 8 * len(u)


@long
def test_a_load_streams(client, monkeypatch):
    monkeypatch.setattr(spread, "PART_ROWS", 1 << 12)
    monkeypatch.setattr(spread, "_SPOOL_BYTES", 1 << 16)
    size, parts, arrow = 1 << 12, 48, []

    def batches():
        for seed in range(parts):
            arrow.append(pa.total_allocated_bytes())
            yield from edges(*random_tuples(size, 1 << 60, seed)).to_batches()

    # Another counter pays for the imports of a first load, since only a counter's first load spools.
    other, counter = (ShardedCounter(rings.ring(), client, (1, 1)) for _ in range(2))
    other.load(edges(*random_tuples(size, 1 << 60)).to_batches())
    other.close()
    tracemalloc.start()
    counter.load(batches())
    peak = tracemalloc.get_traced_memory()[1] + max(arrow) - arrow[0]
    tracemalloc.stop()
    assert counter.tuples == size * parts
    assert peak < 16 * size * parts / 3
    counter.close()


def test_shards_that_grow_unevenly_ask_for_a_reload(client, monkeypatch):
    monkeypatch.setattr(view_counter, "SMALL_SHARD", 100)
    spokes, hub = np.arange(1, 1001), np.zeros(1000, dtype=int)
    star = edges(np.arange(4).repeat(1000), np.r_[hub, spokes, hub, spokes], np.r_[spokes, hub, spokes, hub])
    grown, loaded = (ShardedCounter(rings.ring(), client, (2, 2)) for _ in range(2))
    grown.absorb(star)
    with pytest.raises(Reload, match="unevenly"):
        grown.absorb(star)
    loaded.load(star.to_batches())
    loaded.absorb(star)
    assert loaded.counts == (16 * 1000**2,)


@long
def test_workers_forget_a_counter_that_is_closed_or_dropped(client):
    def shards():
        from ivm.counting.sharded.shard import Shard

        gc.collect()
        return sum(issubclass(type(thing), Shard) for thing in gc.get_objects())

    closed, dropped = ShardedCounter(rings.ring(), client, (2, 2)), LayeredCounter(cluster=client)
    dropped.insert("A", 1, 2)
    assert sum(client.run(shards).values()) >= 6
    closed.close()
    del dropped
    gc.collect()
    deadline = time.monotonic() + 10
    while any(client.run(shards).values()):
        assert time.monotonic() < deadline


@long
def test_a_layered_counter_that_loses_a_worker_must_be_loaded_again(client):
    counter, tuples = LayeredCounter(cluster=client, shards="2x2"), random_tuples(300, 12)
    counter.load(*tuples)
    before = counter.count
    kill(worker_pids(client)[shard_figures(counter.explain())[0][3]])
    with pytest.raises(ShardLost, match="lost with its worker"):
        counter.apply(*tuples, [1] * 300)
    for use in (lambda: counter.count, lambda: counter.insert("A", 1, 2), lambda: counter.paths("A", 1, 2)):
        with pytest.raises(ShardLost, match="load all of them again"):
            use()
    counter.load(*tuples)
    assert counter.count == before


@pytest.mark.parametrize("gone", ["scheduler", "workers", *["client"] * LONG])
def test_a_cluster_that_is_gone_is_an_error_in_bounded_time(gone):
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        local_client(1, processes=False) as client,
    ):
        counter = ShardedCounter(rings.ring(), client, (2, 2))
        if gone == "client":
            client.close()
        else:
            [worker] = client.cluster.workers.values()
            client.sync((client.cluster.scheduler if gone == "scheduler" else worker).close)
        started = time.monotonic()
        with pytest.raises(ShardLost if gone == "workers" else ClusterUnavailable):
            counter.absorb(edges(*random_tuples(50, 5)))
        counter.close()
        with pytest.raises(ClusterUnavailable, match="Dask cluster"):
            ShardedCounter(rings.ring(), client, (2, 2))
        assert time.monotonic() - started < 20


def test_a_worker_that_cannot_start_a_shard_is_named(client):
    with pytest.raises(
        ClusterUnavailable, match=r"worker tcp://.* cannot start a shard .*from a later release"
    ):
        ShardedCounter(rings.ring(algorithm="from a later release"), client, (1, 2))


def test_bad_arguments():
    with pytest.raises(InputError, match="needs a cluster"):
        LayeredCounter(shards="2x2")
    with pytest.raises(InputError, match=r"give a distributed\.Client"):
        LayeredCounter(cluster=3)
