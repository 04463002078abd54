"""The default algorithm: tables over the heavy vertices, scans around the light ones. See docs/kernel.md."""

from dataclasses import dataclass

import numpy as np

from ivm.counting.cores import threads
from ivm.counting.heavy_light._kernel import Kernel, vector_unit
from ivm.counting.protocol import Ints, Settings, Shape


@dataclass(frozen=True)
class Tuning:
    """Overrides of the kernel's own choices, for tests and measurements. None of them changes a count."""

    #: The degree from which a vertex is heavy; 0 picks it by cost. At 3, a few tuples reach every case.
    threshold: int = 0
    #: How many tuples change class along with one update.
    moves: int = 2
    #: Whether `absorb` recounts, and whether it uses matrix products; None picks by cost.
    recount: bool | None = None
    product: bool | None = None
    threads: int | None = None


#: Read whenever a counter is made: `monkeypatch.setattr(heavy_light, "TUNING", Tuning(threshold=2))`.
TUNING = Tuning()


class HeavyLight(Kernel):
    """A `Counter`. If `simple`, a tuple counts once however many copies it has, and loops are ignored."""

    def __init__(self, shape: Shape, settings: Settings, *, simple: bool = False) -> None:
        super().__init__(
            length=shape.length,
            form=shape.form,
            distinct=shape.distinct,
            signed=shape.signed,
            simple=simple,
            memory_limit=min(settings.memory_limit, 1 << 62),
            threads=TUNING.threads or threads(),
            threshold=TUNING.threshold,
            moves=TUNING.moves,
            recount=TUNING.recount,
            product=TUNING.product,
        )
        self._length = shape.length
        self._memory_limit = settings.memory_limit

    def apply(self, relation: Ints, left: Ints, right: Ints, weight: Ints) -> Ints:
        counts = np.empty(len(relation), dtype=np.int64)
        self.apply_into(relation, left, right, weight, counts)
        return counts

    def held(self) -> Ints:
        return np.array([np.frombuffer(column, np.int64) for column in self.held_columns()])

    def describe(self) -> dict[str, str]:
        seen = self.statistics()
        k, tau = seen["slots"], max(seen["threshold"], seen["largest_light_degree"])
        formula, steps, balanced = (
            ("k + τ²", k + tau**2, "m^(2/3)") if self._length == 4 else ("k + τ", k + tau, "√m")
        )
        limited = k >= seen["slot_limit"] * 3 // 4
        remark = "memory_limit caps k" if limited else f"within O({balanced})"
        heavy = " + ".join(f"{n:,}" for n in self.heavy_vertices())
        return {
            "bound": f"O({formula}) = {steps:,} steps a change, with k = {k:,} and τ = {tau:,}; {remark}",
            "threshold": f"a vertex becomes heavy at degree {seen['threshold']:,}",
            "heavy vertices": f"{heavy} of {seen['vertices']:,}",
            "class changes": f"{seen['promotions']:,} to heavy, {seen['demotions']:,} to light",
            "tables": f"{seen['table_memory']:,} bytes of at most {self._memory_limit:,}",
            "arithmetic": f"{seen['bits']}-bit wedge counts; vector unit {vector_unit()}",
        }
