"""A view's options, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Real

from ivm.counting import registry
from ivm.counting.protocol import Settings
from ivm.errors import InputError

#: Those that are no counter.
OTHER_ALGORITHMS = ("search", "delta", "recompute")

_CHOICES = {"algorithm": (*registry.ALGORITHMS, *OTHER_ALGORITHMS), "capture": ("triggers", "diff")}
_NAMES = (
    *_CHOICES,
    "memory_limit",
    "omega",
    "epsilon",
    "phase_exponent",
    "thresholds",
    "multiplication",
    "strassen_cutoff",
    "shards",
    "timezone",
)


@dataclass(frozen=True)
class Options:
    #: What the user gave, in values that JSON holds.
    given: Mapping[str, object]
    algorithm: str
    capture: str
    settings: Settings
    grid: tuple[int, int] | None
    timezone: str | None


def check_options(options: Mapping[str, object]) -> Options:
    given = {name: _plain(value) for name, value in options.items() if value is not None}
    for name in given:
        if name not in _NAMES:
            raise InputError(f"there is no view option {name!r}; the options are {', '.join(_NAMES)}")
    rest = dict(given)
    algorithm, capture = (_choice(name, rest.pop(name, choices[0])) for name, choices in _CHOICES.items())
    timezone = str(rest.pop("timezone")) if "timezone" in rest else None
    grid = None
    if "shards" in rest:
        from ivm.counting.sharded import parse_grid

        grid = parse_grid(str(rest.pop("shards")))
    settings = registry.check_settings("auto" if algorithm in OTHER_ALGORITHMS else algorithm, **rest)
    return Options(given, algorithm, capture, settings, grid, timezone)


def _choice(name: str, value: object) -> str:
    if not isinstance(value, str) or value.lower() not in _CHOICES[name]:
        raise InputError(f"there is no {name} {value!r}; use one of {', '.join(_CHOICES[name])}")
    return value.lower()


def _plain(value: object) -> object:
    if isinstance(value, bool | str):
        return value
    if isinstance(value, Integral):
        return int(value)
    return float(value) if isinstance(value, Real | Decimal) else value
