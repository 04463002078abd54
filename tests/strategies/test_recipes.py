"""The recipes of sql/ give the figures in their comments, on the algorithms that they claim."""

from decimal import Decimal
from pathlib import Path

import pytest

import ivm

RECIPES = {
    "triangles": {
        "triangles": ("heavy_light", [(2,)]),
        "triangles_by_person": ("heavy_light", [(1, 1), (2, 2), (3, 2), (4, 1)]),
    },
    "butterflies": {
        "butterflies": ("heavy_light", [(3,)]),
        "bought_together": ("delta", [("honey", "milk", 2), ("honey", "tea", 2), ("milk", "tea", 2)]),
    },
    "dashboard": {
        "headline": ("delta", [(1, Decimal(270), 1)]),
        "leaders": ("delta", [("NZ", "ash", Decimal(100)), ("PE", "cedar", Decimal(80))]),
        "rings": ("heavy_light", [(1,)]),
    },
    "payment_rings": {
        "rings": ("heavy_light", [(1, Decimal(37550))]),
        "suspects": ("search", [("ash", 1, Decimal(9500))]),
    },
}


@pytest.mark.parametrize("recipe", RECIPES)
def test_recipe(recipe):
    with ivm.connect() as db:
        db.execute((Path(__file__).parents[2] / "sql" / f"{recipe}.sql").read_text(encoding="utf-8"))
        for name, expected in RECIPES[recipe].items():
            assert (db.view(name).algorithm, db.execute(f"FROM {name} ORDER BY ALL").fetchall()) == expected
