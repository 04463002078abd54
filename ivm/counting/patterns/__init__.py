"""The indexes behind views: the matches of any pattern, and a ring's sums by corner. See docs/kernel.md.

Rows are int64 *cells*. A cell holds an integer, the bits of a double, or the number of a text in a `Texts`.
This module describes patterns, and `kernels` runs them.
"""

from dataclasses import dataclass
from typing import NamedTuple

MAX_ROLES = 16
#: How the cells of a test are read.
INTEGER, REAL, TEXT = range(3)
#: Bits 0, 1 and 2 allow the left side to be less than, equal to and greater than the right.
ALLOWED = {"<": 1, "=": 2, "<=": 3, ">": 4, "!=": 5, ">=": 6, "": 7}


class Role(NamedTuple):
    """One place for a row in a match."""

    table: int
    #: Pairs of a cell and the slot that it fills. Cells that fill one slot must be equal.
    fills: tuple[tuple[int, int], ...]


class Index(NamedTuple):
    """Lists a table's rows by the cell `key`, in order of another."""

    table: int
    key: int
    order: int
    #: A bit for each role that uses it.
    roles: int


class Test(NamedTuple):
    """Of two slots."""

    left: int
    right: int
    kind: int
    allowed: int


class Gap(NamedTuple):
    """left − right ≤ most holds for two slots in every match, so the search need not look further."""

    left: int
    right: int
    most: int


@dataclass(frozen=True)
class Pattern:
    """The indexes must lead from any role to all others, through slots that roles share."""

    #: The cells of each table's rows.
    widths: tuple[int, ...]
    roles: tuple[Role, ...]
    indexes: tuple[Index, ...]
    tests: tuple[Test, ...] = ()
    gaps: tuple[Gap, ...] = ()
    #: The slots that are listed.
    outputs: tuple[int, ...] = ()


@dataclass(frozen=True)
class CornerRing:
    """3 or 4 relations, of which the i-th leads from layer i to the next. Sums are by the keys of layer 0."""

    #: For each relation its table of (left, right, weight), and whether it reads that from right to left.
    sides: tuple[tuple[int, bool], ...]
    #: Of a 4-cycle: layer 0 against 2, and 1 against 3.
    opposite: tuple[Test, Test] = (Test(0, 2, INTEGER, ALLOWED[""]), Test(1, 3, INTEGER, ALLOWED[""]))
