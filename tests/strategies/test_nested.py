"""Generated queries that nest all the operators, under writes by both kinds of client."""

import pytest

from tests.strategies import many
from tests.strategies.harness import LONG


@pytest.mark.parametrize("seed", range(600 if LONG else 3))
def test_nested_queries_are_kept(seed, monkeypatch):
    assert many.check_together(seed, monkeypatch, count=3) == []
