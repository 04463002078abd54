"""The search for rings without SQL, for programs that hold their own data. See docs/rings.md."""

import threading
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from ivm.counting.arguments import as_column, as_key, check_lengths
from ivm.counting.protocol import Ints
from ivm.counting.registry import check_settings
from ivm.counting.search import MAX_LENGTH, MIN_LENGTH, Edges, Rules, Search
from ivm.counting.search.amounts import Amounts, as_amounts
from ivm.counting.search.tables import Gathered, as_batch
from ivm.errors import InputError

Sink = Callable[[pa.RecordBatch], object]


class RingFinder:
    """Keeps a directed graph, and tells which rings each change makes or breaks.

    A ring is a cycle through different vertices. If the edges have times, those rise from its first edge to
    its last, strictly unless `ties`, and last < first + `within`. With `keeps`, each amount is between `keeps`
    times the one before and the one before.

    >>> finder = RingFinder(min_length=2, max_length=3, within=7)
    >>> finder.apply([1, 2, 2], [2, 3, 1], time=[1, 2, 3]).tolist()
    [[0, 0], [0, 0], [1, 0]]
    >>> finder.closes(3, 1, time=7)["vertices"].to_pylist(), finder.closes(3, 1, time=8).num_rows
    ([[1, 2, 3]], 0)
    """

    def __init__(
        self,
        min_length: int = 3,
        max_length: int = 6,
        within: int | None = None,
        keeps: float | Decimal | Fraction | None = None,
        ties: bool = False,
        *,
        memory_limit: int | str | None = None,
    ) -> None:
        self._rules = _rules(min_length, max_length, within, keeps is not None, ties)
        self._keeps = None if keeps is None else _fraction(keeps)
        self._memory_limit = check_settings("auto", memory_limit=memory_limit).memory_limit
        # An empty finder takes any columns, and is made again for those that come.
        self._search = Search(replace(self._rules, amounts=self._rules.keeps))
        self._amounts = Amounts(self._keeps, floats=False)
        self._lock = threading.RLock()

    @property
    def count(self) -> int:
        """The exact number of rings among the edges held."""
        with self._lock:
            return self._search.count

    def apply(
        self,
        source: ArrayLike,
        target: ArrayLike,
        time: ArrayLike | None = None,
        amount: ArrayLike | None = None,
        weight: ArrayLike | None = None,
    ) -> Ints:
        """Add `weight` copies of each edge in order, or remove them.

        Returns a row for each change and a column for each length: the rings gained, or lost if negative.
        """
        with self._lock:
            edges = self._edges(source, target, time, amount, weight)
            return self._search.apply(edges)

    def find(
        self,
        source: ArrayLike,
        target: ArrayLike,
        time: ArrayLike | None = None,
        amount: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        *,
        into: Sink | None = None,
    ) -> pa.Table:
        """As `apply`, but returns the rings themselves.

        With `into`, that is called with each piece of them as it is found, and the table is empty.
        """
        gathered = Gathered(self._memory_limit)
        sink = gathered if into is None else into
        with self._lock:
            edges = self._edges(source, target, time, amount, weight)
            self._search.find(edges, lambda piece: sink(as_batch(piece, self._amounts)))
            return gathered.table(self._amounts)

    def closes(
        self, source: int, target: int, time: int | None = None, amount: float | None = None
    ) -> pa.Table:
        """The rings that inserting this edge would close, as `find` lists them."""
        gathered = Gathered(self._memory_limit)
        ends = [as_key(source)], [as_key(target)]
        times = None if time is None else [as_key(time, "time")]
        with self._lock:
            edges = self._edges(*ends, times, None if amount is None else [amount], None)
            self._search.probe(edges, lambda piece: gathered(as_batch(piece, self._amounts)))
            return gathered.table(self._amounts)

    def load(
        self,
        source: ArrayLike,
        target: ArrayLike,
        time: ArrayLike | None = None,
        amount: ArrayLike | None = None,
        weight: ArrayLike | None = None,
    ) -> None:
        """As `apply`, but searches nothing. The next read of `count` counts anew, on all cores."""
        with self._lock:
            edges = self._edges(source, target, time, amount, weight)
            self._search.load(edges)

    def expire(self, before: int) -> None:
        """Drop the edges whose time is less than `before`, and so their rings."""
        before = as_key(before, "time")
        with self._lock:
            if not self._search.rules.times and self._search.edges:
                raise InputError("cannot expire edges that have no times; give time with every change")
            self._search.expire(before)

    def __repr__(self) -> str:
        rules, keeps = self._rules, None if self._keeps is None else float(self._keeps)
        return (
            f"RingFinder(min_length={rules.min_length}, max_length={rules.max_length}, "
            f"within={rules.within}, keeps={keeps}, ties={rules.ties})"
        )

    def _edges(
        self,
        source: ArrayLike,
        target: ArrayLike,
        time: ArrayLike | None,
        amount: ArrayLike | None,
        weight: ArrayLike | None,
    ) -> Edges:
        """The checked changes. This may replace the search."""
        given = {"source": source, "target": target, "time": time, "amount": amount, "weight": weight}
        columns: dict[str, Any] = {
            name: as_amounts(values) if name == "amount" else as_column(name, values)
            for name, values in given.items()
            if values is not None or name in ("source", "target")
        }
        check_lengths(columns)
        amounts = columns.get("amount")
        self._admit(time is not None, amounts)
        codes, floors = (None, None) if amounts is None else self._amounts.encode(amounts, self._search)
        weights = np.ones_like(columns["source"]) if weight is None else columns["weight"]
        return Edges(columns["source"], columns["target"], columns.get("time"), codes, floors, None, weights)

    def _admit(self, times: bool, amounts: Any) -> None:
        """Make sure that the search takes these columns."""
        if not times and (self._rules.within is not None or self._rules.keeps):
            raise InputError(f"{'keeps' if self._rules.keeps else 'within'} needs each edge's time; give time")
        if amounts is None and self._rules.keeps:
            raise InputError("keeps needs each edge's amount; give amount")
        held = self._search.rules
        if not self._search.edges:
            self._search = Search(replace(self._rules, times=times, amounts=amounts is not None))
            self._amounts = Amounts(self._keeps, floats=amounts is not None and amounts.dtype.kind == "f")
        elif (held.times, held.amounts) != (times, amounts is not None):
            name, has = ("time", held.times) if held.times != times else ("amount", held.amounts)
            raise InputError(
                f"the edges so far came {'with' if has else 'without'} {name}; "
                "give it with every change or with none"
            )


def _rules(shortest: Any, longest: Any, within: Any, keeps: bool, ties: Any) -> Rules:
    for name, length in (("min_length", shortest), ("max_length", longest)):
        if not _is_integer(length) or not MIN_LENGTH <= length <= MAX_LENGTH:
            raise InputError(f"{name} is {length!r}; give a whole number from {MIN_LENGTH} to {MAX_LENGTH}")
    if shortest > longest:
        raise InputError(f"min_length {shortest} is above max_length {longest}; lower it, or raise max_length")
    if within is not None and not (_is_integer(within) and within > 0):
        raise InputError(f"within is {within!r}; give a whole number above 0, in the unit of the times")
    if not isinstance(ties, bool | np.bool_):
        raise InputError(f"ties is {ties!r}; give True or False")
    return Rules(int(shortest), int(longest), None if within is None else int(within), bool(ties), keeps)


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64)


def _fraction(keeps: object) -> Fraction:
    """A float stands for the decimal that it prints as: 0.8 is 4/5."""
    try:
        if isinstance(keeps, Real | Decimal) and 0 <= (fraction := Fraction(str(keeps))) <= 1:
            return fraction
    except ValueError:
        pass
    raise InputError(f"keeps is {keeps!r}; give the share of an amount that must go on, from 0 to 1")
