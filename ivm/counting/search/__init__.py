"""The search for directed rings through a changed edge. See docs/rings.md.

It holds weighted edges of int64 columns, and only ever compares their values. So a caller can serve any type
of key, time and amount by mapping it to int64 in order.

>>> import numpy as np
>>> search = Search(Rules(min_length=2, max_length=3, times=True, ids=True))
>>> source, target, time, id, weight = np.array([[1, 2, 3], [2, 3, 1], [20, 30, 10], [7, 8, 9], [1, 1, 2]])
>>> search.find(Edges(source, target, time, None, None, id, weight), lambda p: print(p.change, p.diff, p.ids))
[2] [2] [9 7 8]
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ivm.counting.cores import cores
from ivm.counting.interruptible import interruptibly
from ivm.counting.protocol import Ints
from ivm.counting.search._search import SearchKernel
from ivm.errors import ChangeError

MIN_LENGTH, MAX_LENGTH = 2, 12
#: The most edges in the rings of one piece of a listing.
PIECE_VALUES = 1 << 16

_ANY_SPAN = (1 << 64) - 1
_ABSENT = (
    "its edge is absent, or has fewer copies than are deleted; "
    "delete only what was inserted and has not expired, with the same time and amount"
)


@dataclass(frozen=True)
class Rules:
    """Which cycles are rings, and which columns the edges have."""

    min_length: int
    max_length: int
    #: last < first + within. At least 1.
    within: int | None = None
    ties: bool = False
    #: Whether each amount must lie between the floor and the amount of the edge before.
    keeps: bool = False
    times: bool = False
    amounts: bool = False
    ids: bool = False


class Edges(NamedTuple):
    """Changes, as contiguous columns. Those that the rules lack are None. Loops are ignored.

    Edges that agree in source, target, time, amount and id are copies of one. A floor depends on the amount
    alone.
    """

    source: Ints
    target: Ints
    time: Ints | None
    amount: Ints | None
    floor: Ints | None
    id: Ints | None
    weight: Ints


class Piece(NamedTuple):
    """Some rings, in order of `change`."""

    #: For each ring: the index of the change that made or broke it, and the copies gained.
    change: Ints
    diff: Ints
    #: For each ring, where its values end in the columns below.
    ends: NDArray[np.int32]
    #: For each edge of each ring, from its first. Those that the rules lack are empty.
    vertices: Ints
    times: Ints
    amounts: Ints
    ids: Ints


class AbsentEdge(ChangeError):
    """A batch deletes more copies of an edge than there are."""

    def __init__(self, row: int, cause: str = _ABSENT) -> None:
        super().__init__(row, cause)

    def __str__(self) -> str:
        return f"cannot make change {self.row}: {self.cause}"


class Search(SearchKernel):
    """A call that raises has changed nothing, also where a sink raised. Only `expire` may stop half way."""

    def __init__(self, rules: Rules) -> None:
        super().__init__(
            min_length=rules.min_length,
            max_length=rules.max_length,
            span=_ANY_SPAN if rules.within is None else min(rules.within - 1, _ANY_SPAN),
            ties=rules.ties,
            keeps=rules.keeps,
            times=rules.times,
            amounts=rules.amounts,
            ids=rules.ids,
            threads=cores(),
            piece_values=PIECE_VALUES,
        )
        self.rules = rules

    def apply(self, edges: Edges) -> Ints:
        """Make the changes in order, and return the rings that each gains, by length."""
        counts = np.zeros((len(edges.source), self.rules.max_length - self.rules.min_length + 1), np.int64)
        self.apply_into(edges, counts)
        return counts

    def find(self, edges: Edges, sink: Callable[[Piece], object]) -> None:
        """Make the changes in order, and give `sink` the rings that they make and break."""
        self.find_into(edges, _of_bytes(sink))

    def probe(self, edges: Edges, sink: Callable[[Piece], object]) -> None:
        """Give `sink` the rings that each edge would close by itself."""
        self.probe_into(edges, _of_bytes(sink))

    def everything(self, sink: Callable[[Piece], object] | None = None) -> list[int]:
        """Search anew on all cores. Returns the number of rings of each length from 0, and lists them."""
        return self.search_all(sink and _of_bytes(sink))

    def held(self) -> Edges:
        """The edges in order of time, with their copies as weights."""
        rows = np.frombuffer(self.edge_rows(), np.int64).reshape(-1, len(Edges._fields))
        order, rules = interruptibly(len(rows), lambda: np.argsort(rows[:, 2])), self.rules
        wanted = [True, True, rules.times, rules.amounts, rules.amounts, rules.ids, True]
        columns: list[Any] = [rows[order, index] if has else None for index, has in enumerate(wanted)]
        return Edges(*columns)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.rules, self.held(), self.known_count)


def _restored(rules: Rules, edges: Edges, count: int | None) -> Search:
    search = Search(rules)
    search.load(edges)
    if count is not None:
        search.assume_count(*divmod(count, 1 << 64))
    return search


def _of_bytes(sink: Callable[[Piece], object]) -> Callable[..., object]:
    def convert(change: bytes, diff: bytes, ends: bytes, *values: bytes) -> object:
        first, second, *rest = (np.frombuffer(column, np.int64) for column in (change, diff, *values))
        return sink(Piece(first, second, np.frombuffer(ends, np.int32), *rest))

    return convert
