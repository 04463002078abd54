"""Generated queries that nest all the operators, under writes by both kinds of client."""

import random

import pytest

from tests.strategies import general
from tests.strategies.harness import LONG
from tests.strategies.nested import random_query


@pytest.mark.parametrize("seed", range(2000 if LONG else 6))
def test_a_nested_query_is_kept(seed, monkeypatch):
    general.only_by_changes(monkeypatch)
    rng = random.Random(seed)
    select = random_query(rng, rng.randint(2, 3))
    with general.database(rng) as db:
        general.check(db, rng, select)
