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
_WITH_PRODUCTS = ("memory_limit", *_EXPONENTS, "thresholds", "multiplication", "strassen_cutoff")
_OPTIONS = {
    "auto": ("memory_limit",),
    "heavy_light": ("memory_limit",),
    "assadi_shah": _WITH_PRODUCTS,
    "warm_up": _WITH_PRODUCTS,
    "hhh": ("memory_limit", "thresholds"),
    "wedges": ("memory_limit",),
}

ALGORITHMS = tuple(_OPTIONS)

# As in DuckDB: KB is 1000 bytes and KiB is 1024.
_SIZE = re.compile(
    r"\s*(\d{1,30}(?:\.\d{0,30})?)\s*(?:([kmgt])(i?)b?|b|bytes?)?\s*", re.IGNORECASE | re.ASCII
)
_THRESHOLD = re.compile(r"\s*(\w+)\s*=\s*0*([1-9]\d{0,17})\s*", re.ASCII)
_MULTIPLICATIONS = ("classical", "strassen")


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
    multiplication = _multiplication(given.get("multiplication"))
    settings = Settings(
        memory_limit=_size(given.get("memory_limit", DEFAULT_MEMORY_LIMIT)),
        thresholds=_thresholds(given.get("thresholds")),
        multiplication=multiplication,
        strassen_cutoff=_cutoff(given.get("strassen_cutoff"), multiplication),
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


def _thresholds(value: object) -> tuple[tuple[str, int], ...]:
    if value is None:
        return ()
    example = "give text such as 'high = 8, phase = 200'"
    if not isinstance(value, str):
        raise InputError(f"thresholds {value!r} is not text; {example}")
    fixed: dict[str, int] = {}
    for part in value.split(","):
        if not (match := _THRESHOLD.fullmatch(part)):
            raise InputError(
                f"{part.strip()!r} in thresholds does not set a name to a whole number from 1 up; {example}"
            )
        name = match[1].lower()
        if name in fixed:
            raise InputError(f"thresholds sets {name} twice; keep one")
        fixed[name] = int(match[2])
    return tuple(fixed.items())


def _multiplication(value: object) -> str | None:
    if value is None:
        return None
    if not isinstance(value, str) or value.lower() not in _MULTIPLICATIONS:
        raise InputError(f"there is no multiplication {value!r}; use {' or '.join(_MULTIPLICATIONS)}")
    return value.lower()


def _cutoff(value: object, multiplication: str | None) -> int | None:
    if value is None:
        return None
    if multiplication == "classical":
        raise InputError("strassen_cutoff does not apply to classical multiplication; leave one of them out")
    side = _number("strassen_cutoff", value)
    if side < 2 or not side.is_integer():
        raise InputError(
            f"strassen_cutoff {value!r} is not a side that can be halved; give a whole number from 2 up"
        )
    return int(side)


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
