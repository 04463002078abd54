"""Sections 5.3, 6.2 and 6.3: how to count the paths u–x–y–v, for each choice of the four classes.

An end is tiny, low, medium or high; a middle vertex is tiny, sparse or dense. There is time to visit

- the neighbours of an end that is not high, and the dense neighbours of any end;
- the neighbours of a tiny vertex, each paired with those of a low end or with the dense vertices.
"""

from enum import Enum, auto

ENDS = "TLMH"
MIDDLES = "TSD"


class Method(Enum):
    #: Read the wedges from one end, and visit the neighbours of the other.
    WEDGES = auto()
    #: Visit the neighbours of one end, and from each go on towards the other.
    PAIRS = auto()
    #: Look the number up.
    STORED = auto()
    #: Split the edges into old and new.
    PHASES = auto()


def choose(classes: str) -> tuple[Method, int]:
    """The method, and the end that it starts from: 0 for u and 1 for v.

    >>> choose("HSSM"), choose("MSSH")
    ((<Method.WEDGES: 1>, 0), (<Method.WEDGES: 1>, 1))
    """
    u, x, y, v = tuple(classes)
    if ENDS.index(u) < ENDS.index(v):
        method, side = choose(classes[::-1])
        return method, 1 - side
    if v == "T":
        return (Method.PAIRS, 1) if u in "TL" or x == "D" else (Method.WEDGES, 0)
    if "T" in (x, y):
        return _through_tiny(u, x, y, v)
    if classes in ("HSSH", "LDDL"):
        return Method.PHASES, 0
    return Method.WEDGES, int(x + y == "DS")


def _through_tiny(u: str, x: str, y: str, v: str) -> tuple[Method, int]:
    if u != "H":
        return Method.WEDGES, int(x != "T")
    if v == "L":
        return (Method.WEDGES, 0) if x == "T" else (Method.PAIRS, 1)
    if "D" in (x, y):
        return Method.WEDGES, int(x == "D")
    return (Method.STORED if v == "H" or x == y else Method.WEDGES), 0
