import os
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ivm.counting.edges import is_symmetric
from ivm.counting.keyed import KeyedCounter, Reload
from ivm.errors import CountOverflow
from tests.rings import KEY_TYPES, DenseRing, edge_table, play, ring, rings

SELF_JOIN = ring(flips=(False,) * 4)


@settings(
    max_examples=500 if os.environ.get("IVM_LONG_TESTS") == "1" else 40, derandomize=True, deadline=None
)
@given(rings(), st.sampled_from(KEY_TYPES), st.booleans(), st.integers(0, 2**32))
def test_counts_equal_dense_products(spec, key_type, symmetric, seed):
    play(KeyedCounter(spec, symmetric), DenseRing(spec, seed), key_type, symmetric)


@pytest.mark.parametrize(
    ("flips", "rows", "form"),
    [
        ((False, True, False, True), [(0, 1, 2, 1)], "bipartite"),
        ((True, False, True, False), [(0, 1, 2, 1)], "bipartite"),
        ((False, False, True, True), [(0, 1, 2, 1), (0, 2, 1, 1)], "undirected"),
        ((False, False, True, True), [(0, 1, 2, 1), (0, 2, 1, 2)], "layered"),
    ],
)
def test_load_picks_the_cheapest_exact_form(flips, rows, form):
    counter = KeyedCounter(ring(flips=flips))
    counter.load(edge_table(rows).to_batches())
    assert counter.describe()["form"] == form


@pytest.mark.parametrize("key_type", KEY_TYPES)
def test_broken_symmetry_asks_for_a_reload_and_changes_nothing(key_type):
    counter = KeyedCounter(SELF_JOIN)
    counter.absorb(edge_table([(0, 1, 2, 1), (0, 2, 1, 1)], key_type))
    with pytest.raises(Reload):
        counter.absorb(edge_table([(0, 1, 2, -1), (0, 1, 2, -1), (0, 2, 1, 1), (0, 2, 1, -1)], key_type))
    with pytest.raises(Reload):
        counter.trace(edge_table([(0, 2, 3, 1), (0, 3, 2, 1)], key_type), np.array([1, 2]))
    counter.absorb(edge_table([(0, 2, 3, 1), (0, 3, 2, 1)], key_type))
    assert counter.counts == (8,)


def test_symmetry_is_not_fooled_by_sums_that_wrap():
    rows = 64
    left, right = np.zeros(rows, dtype=np.int64), np.ones(rows, dtype=np.int64)
    assert not is_symmetric(left, right, np.full(rows, 2**58))


def test_only_a_count_that_is_asked_for_can_overflow():
    counter = KeyedCounter(ring())
    counter.absorb(edge_table([(relation, 0, 0, 2**20) for relation in range(3)]))
    [counts] = counter.trace(edge_table([(3, 0, 0, 100), (3, 0, 0, -99)]), np.array([0, 2]))
    assert counts.tolist() == [0, 2**60]
    with pytest.raises(CountOverflow):
        counter.trace(edge_table([(3, 0, 0, 100), (3, 0, 0, -100)]), np.array([1, 2]))


def loops(start, size, weight):
    keys = pa.array(np.arange(start, start + size)).cast(pa.string()).cast(pa.binary())
    return pa.table([np.zeros(size, dtype=np.int8), keys, keys, np.full(size, weight)], names=list("ruvw"))


def test_memory_follows_the_live_keys():
    counter, size = KeyedCounter(SELF_JOIN), 5_000
    counter.absorb(loops(0, size, 1))
    first = counter.memory
    for start in range(0, 12 * size, size):
        counter.absorb(pa.concat_tables([loops(start, size, -1), loops(start + size, size, 1)]))
    assert counter.counts == (size,)
    assert counter.memory < 3 * first


def test_dead_keys_of_signed_weights_ask_for_a_reload():
    counter = KeyedCounter(ring(signed=(True,)))
    counter.absorb(loops(0, 70_000, -3))
    counter.absorb(loops(0, 69_000, 3))
    with pytest.raises(Reload):
        counter.absorb(loops(0, 1, 1))


def test_counting_does_not_import_pandas():
    code = """if True:
        import sys, duckdb
        from ivm.counting.keyed import KeyedCounter, RingSpec, Settings
        for key in ("7::BIGINT", "'k'::BLOB"):
            counter = KeyedCounter(RingSpec("auto", Settings(), 3, (False, False), (False,), None))
            counter.load(duckdb.sql(f"SELECT i, {key}, {key}, 2 FROM range(3) t(i)").to_arrow_reader(2))
            assert counter.counts == (8,)
        sys.exit("pandas" in sys.modules)"""
    subprocess.run([sys.executable, "-c", code], check=True)
