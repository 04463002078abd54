"""The counting algorithms by name, and their options."""

import math
import re
from decimal import Decimal
from numbers import Integral, Real

from ivm.counting.heavy_light import HeavyLight
from ivm.counting.protocol import DEFAULT_MEMORY_LIMIT, Counter, Settings, Shape
from ivm.errors import InputError

DEFAULT_ALGORITHM = "heavy_light"

_EXPONENTS = ("omega", "epsilon", "phase_exponent")
_OPTIONS = {
    "auto": ("memory_limit",),
    "heavy_light": ("memory_limit",),
    "assadi_shah": ("memory_limit", *_EXPONENTS),
    "warm_up": ("memory_limit", *_EXPONENTS),
    "hhh": ("memory_limit",),
    "wedges": ("memory_limit",),
}

ALGORITHMS = tuple(_OPTIONS)

# As in DuckDB: KB is 1000 bytes and KiB is 1024.
_SIZE = re.compile(
    r"\s*(\d{1,30}(?:\.\d{0,30})?)\s*(?:([kmgt])(i?)b?|b|bytes?)?\s*", re.IGNORECASE | re.ASCII
)


def resolve(algorithm: str) -> str:
    """The algorithm that a name stands for."""
    if algorithm not in ALGORITHMS:
        raise InputError(f"there is no counting algorithm {algorithm!r}; use one of {', '.join(ALGORITHMS)}")
    return DEFAULT_ALGORITHM if algorithm == "auto" else algorithm


def make_counter(algorithm: str, shape: Shape, settings: Settings) -> Counter:
    """An empty counter.

    >>> counter = make_counter("auto", Shape(length=3), Settings())
    >>> [counter.update(relation, 1, 1, 10) for relation in range(3)]
    [0, 0, 1000]
    """
    if resolve(algorithm) == "heavy_light":
        return HeavyLight(shape, settings)
    from ivm.counting import paper

    return paper.make_counter(algorithm, shape, settings)


def check_settings(algorithm: str, /, **options: object) -> Settings:
    """A user's options for an algorithm, checked. An option that is None was not given.

    >>> check_settings("auto", memory_limit="256MB").memory_limit
    256000000
    """
    resolved = resolve(algorithm)
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if name not in _OPTIONS[algorithm]:
            raise InputError(_refusal(name, algorithm))
    settings = Settings(
        memory_limit=_size(given.get("memory_limit", DEFAULT_MEMORY_LIMIT)),
        **{name: _number(name, given[name]) for name in _EXPONENTS if name in given},
    )
    if resolved != "heavy_light":
        from ivm.counting import paper

        paper.check(algorithm, settings)
    return settings


def _refusal(option: str, algorithm: str) -> str:
    if takers := [name for name in ALGORITHMS if option in _OPTIONS[name]]:
        return f"{option} does not apply to algorithm {algorithm}; leave it out, or use {' or '.join(takers)}"
    return f"there is no option {option!r}; algorithm {algorithm} takes {', '.join(_OPTIONS[algorithm])}"


def _size(value: object) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0:
        return int(value)
    if isinstance(value, str) and (match := _SIZE.fullmatch(value)):
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        return int(Decimal(number) * (1024 if binary else 1000) ** power)
    raise InputError(
        f"memory_limit {value!r} is not a size; give whole bytes, or text such as '256MB' or '2GiB'"
    )


def _number(option: str, value: object) -> float:
    try:
        if (
            isinstance(value, Real | Decimal | str)
            and not isinstance(value, bool)
            and math.isfinite(float(value))
        ):
            return float(value)
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{option} {value!r} is not a finite number; give one, or leave it out for the default")
