import gc
import os
from collections import Counter

import pytest

from tests.oracle import CYCLES, TABLES, fill

#: In these files each case makes views, which is slow. A quick run takes one case of each test in this many.
SAMPLED = {
    "capture/test_pools.py": 2,
    "guarantees/test_holes.py": 3,
    "ingest/test_trace.py": 2,
    "operators/test_rules.py": 3,
    "planner/test_meanings.py": 2,
    "sources/table/test_tail.py": 2,
    "strategies/search/test_live.py": 2,
    "strategies/search/test_matches.py": 3,
    "strategies/search/test_rings.py": 2,
    "strategies/test_generated.py": 3,
    "strategies/test_real_data.py": 3,
}


def pytest_collection_modifyitems(config, items):
    """Every case runs with IVM_LONG_TESTS, and when tests are chosen by their path or with -k."""
    gc.freeze()  # or each collection of garbage would walk through all the tests
    if os.environ.get("IVM_LONG_TESTS") or config.option.keyword or config.option.file_or_dir:
        return
    seen, kept, left = Counter(), [], []
    for item in items:
        test = item.nodeid.partition("[")[0]
        step = SAMPLED.get(test.partition("::")[0].removeprefix("tests/"), 1)
        (left if seen[test] % step else kept).append(item)
        seen[test] += 1
    config.hook.pytest_deselected(items=left)
    items[:] = kept


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rings.duckdb"


@pytest.fixture
def cycles_db(path):
    """A file with the four tables, some rows, and the view `cycles`."""
    import ivm

    with ivm.connect(path) as db:
        db.execute(TABLES)
        fill(db)
        db.create_view("cycles", CYCLES)
        yield db


@pytest.fixture
def no_log_is_long(monkeypatch):
    """In small tables one change makes a long log, and the stored view would never run its delta query."""
    monkeypatch.setattr("ivm.capture.checks.LONG_SHARE", 1000)
