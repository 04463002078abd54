"""The algorithms of Assadi and Shah's paper, by name. They live in the package `assadi_shah`."""

from collections.abc import Callable
from functools import partial

from ivm.counting.assadi_shah.classes import ChangingClasses
from ivm.counting.assadi_shah.counter import PaperCounter
from ivm.counting.assadi_shah.distinct import Distinct
from ivm.counting.assadi_shah.general_graphs import GeneralGraph
from ivm.counting.assadi_shah.hard_paths import OF_WARM_UP, HardPath
from ivm.counting.assadi_shah.hhh import HanauerHenzingerHua
from ivm.counting.assadi_shah.main import AssadiShah
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.rotations import CycleCounter, PathCounter, Rotations
from ivm.counting.assadi_shah.thresholds import NAMES, check_fixed
from ivm.counting.assadi_shah.tuning import Tuning
from ivm.counting.assadi_shah.warm_up import RebuiltWarmUp
from ivm.counting.assadi_shah.wedges import Wedges
from ivm.counting.protocol import Counter, Settings, Shape
from ivm.errors import InputError, UnsupportedQuery

ALGORITHMS = ("wedges", "hhh", "warm_up", "assadi_shah")

_HARD_PATHS = {"warm_up": OF_WARM_UP, "assadi_shah": tuple(HardPath)}


def make_counter(algorithm: str, shape: Shape, settings: Settings) -> Counter:
    """An empty counter.

    >>> counter = make_counter("assadi_shah", Shape(), Settings())
    >>> [counter.update(relation, 1, 1, 10) for relation in range(4)]
    [0, 0, 0, 10000]
    """
    if algorithm not in ALGORITHMS:
        raise InputError(f"{algorithm!r} is not one of the paper's algorithms; use {', '.join(ALGORITHMS)}")
    if shape.length != 4:
        raise UnsupportedQuery(f"{algorithm} counts 4-cycles only; use algorithm heavy_light for triangles")
    check(algorithm, settings)
    return PaperCounter(
        algorithm,
        shape,
        settings.memory_limit,
        partial(_cycle_counter, shape, _path_counter(algorithm, settings)),
        every_change_rebuilds=algorithm == "warm_up" and shape.form != "layered",
        hard_paths=_HARD_PATHS.get(algorithm, ()),
    )


def check(algorithm: str, settings: Settings) -> None:
    """Raise InputError if the algorithm's exponents break a constraint, or its thresholds cannot be used."""
    if algorithm in NAMES:
        check_fixed(algorithm, dict(settings.thresholds))
    if algorithm in ("warm_up", "assadi_shah"):
        Tuning.of(settings)


def _cycle_counter(shape: Shape, make: Callable[[Meter], PathCounter], meter: Meter) -> CycleCounter:
    """Count the cycles of any shape with any path counter."""
    cycles: CycleCounter = (
        Rotations(partial(make, meter))
        if shape.form == "layered"
        else GeneralGraph(meter, make(meter), shape.form)
    )
    return Distinct(meter, cycles, shape) if any(shape.distinct) else cycles


def _path_counter(algorithm: str, settings: Settings) -> Callable[[Meter], PathCounter]:
    if algorithm == "wedges":
        return Wedges
    if algorithm == "hhh":
        high = dict(settings.thresholds).get("high")
        return lambda meter: ChangingClasses(meter, HanauerHenzingerHua(meter, high))
    tuning = Tuning.of(settings)
    if algorithm == "warm_up":
        return lambda meter: RebuiltWarmUp(meter, tuning)
    return lambda meter: ChangingClasses(meter, AssadiShah(meter, tuning))
