"""A count split over the workers of a Dask cluster. See docs/scaling.md.

grid.py          which shards hold a tuple, chosen from a census of the keys
shard.py         what runs on a worker
cluster.py       calls to the shards, and what a failure means; the only user of Dask, and only once called
spread.py        edge tables to the shards, and their counts added up
view_counter.py  the counter of a view
layered.py       the counter behind `LayeredCounter`
"""

from ivm.counting.sharded.cluster import ClusterUnavailable, ShardLost
from ivm.counting.sharded.grid import parse_grid
from ivm.counting.sharded.view_counter import ShardedCounter

__all__ = ["ClusterUnavailable", "ShardLost", "ShardedCounter", "parse_grid"]
