"""Placement, without a cluster."""

import subprocess
import sys

import duckdb
import numpy as np
import pyarrow as pa
import pytest

from ivm.counting.sharded import parse_grid
from ivm.counting.sharded.grid import BUCKETS, Hashed, buckets, plan
from ivm.errors import InputError
from tests import graphs


def hashed(relation, left, right):
    return Hashed(
        np.asarray(relation, np.int8), *(buckets(pa.chunked_array([side])) for side in (left, right))
    )


def shares(grid, tuples, length=4):
    placement = plan(grid, tuples.census(length))
    return placement, [len(positions) / len(tuples.left) for _, positions in placement.route(tuples)]


@pytest.mark.parametrize("length", [3, 4])
@pytest.mark.parametrize("grid", [(1, 1), (1, 3), (2, 2), (4, 6), (64, 2)])
@pytest.mark.parametrize("hubs", [False, True])
def test_every_cycle_lies_in_exactly_one_shard(length, grid, hubs):
    rng = np.random.default_rng(length)
    cycles = rng.integers(1000, size=(3000, length))
    if hubs:
        cycles[rng.random(cycles.shape) < 0.9] = 7
    tuples = hashed(
        np.tile(np.arange(length), len(cycles)), cycles.ravel(), np.roll(cycles, -1, axis=1).ravel()
    )
    placement = plan(grid, tuples.census(length))
    if hubs and grid != (1, 1):
        assert min(placement.rows.place.min(), placement.columns.place.min()) < 0
    homes = np.zeros(len(cycles), dtype=int)
    for _, positions in placement.route(tuples):
        homes += np.bincount(positions // length, minlength=len(cycles)) == length
    assert (homes == 1).all()


def test_the_corners_avoid_the_layers_that_have_hubs():
    spokes, hub = np.arange(20_000), np.zeros(20_000, dtype=int)
    relation = np.arange(4).repeat(len(spokes))
    for corners, (left, right) in {(1, 3): (hub, spokes), (0, 2): (spokes, hub)}.items():
        placement, held = shares(
            (4, 4), hashed(relation, np.r_[left, right, left, right], np.r_[right, left, right, left])
        )
        assert (placement.rows.corner, placement.columns.corner) == corners
        assert max(held) < 0.26


@pytest.mark.parametrize(("grid", "most"), [((2, 2), 0.51), ((4, 4), 0.39), ((8, 8), 0.26)])
def test_a_hub_in_every_layer_is_shared_out(grid, most):
    spokes, hub = np.arange(1, 20_001), np.zeros(20_000, dtype=int)
    star = hashed(np.arange(4).repeat(40_000), np.tile(np.r_[hub, spokes], 4), np.tile(np.r_[spokes, hub], 4))
    # Hashing alone leaves one shard with half of the tuples and its share of the rest.
    assert max(shares(grid, star)[1]) < most < 0.5 + 0.5 / grid[0]


@pytest.mark.parametrize("stride", [1, 1024, 1 << 32, 1 << 48])
def test_regular_keys_fill_all_buckets(stride):
    keys = np.arange(20 * BUCKETS) * stride
    for column in (keys, pa.array([b"%d" % key for key in keys])):
        assert np.bincount(buckets(pa.chunked_array([column]))).max() < 45


def test_no_shard_gets_most_of_mathoverflow():
    name = "sx-mathoverflow.txt.gz"
    rows = duckdb.connect().read_csv(graphs.data_file(name), sep=" ", header=False, names=["u", "v", "time"])
    u, v = rows.filter("u <> v").project("least(u, v), greatest(u, v)").distinct().fetchnumpy().values()
    assert len(u) == graphs.GRAPHS[name].edges
    tuples = hashed(np.arange(4).repeat(2 * len(u)), np.tile(np.r_[u, v], 4), np.tile(np.r_[v, u], 4))
    assert max(shares((2, 2), tuples)[1]) < 0.51


def test_grids():
    assert [parse_grid(text) for text in ("2x3", " 1 X 64 ", "8×8")] == [(2, 3), (1, 64), (8, 8)]
    for bad in ("", "4", 4, None, "0x2", "2x65", "2x2x2", "-1x2", "٢x٢"):
        with pytest.raises(InputError, match="not a grid"):
            parse_grid(bad)


def test_nothing_imports_dask_until_a_cluster_is_given():
    code = """if True:
        import sys, ivm, ivm.counters, ivm.counting.sharded.layered
        ivm.counters.LayeredCounter().insert("A", 1, 2)
        sys.exit("dask" in sys.modules or "distributed" in sys.modules)"""
    subprocess.run([sys.executable, "-c", code], check=True)
