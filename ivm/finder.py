"""The search for rings without SQL, for programs that hold their own data. See docs/rings.md."""

import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from ivm.counting.arguments import as_column, as_key, check_lengths
from ivm.counting.names import Names
from ivm.counting.protocol import Ints
from ivm.counting.registry import check_settings
from ivm.counting.search import MAX_LENGTH, MIN_LENGTH, Edges, Piece, Rules, Search
from ivm.counting.search.amounts import Amounts, as_amounts
from ivm.counting.search.columns import by_name
from ivm.counting.search.decimals import Decimals
from ivm.counting.search.tables import Gathered, as_batch
from ivm.counting.search.times import INTEGERS, Times, as_span, as_times, check_alike, check_span
from ivm.errors import Error, InputError
from ivm.sources.objects import directed_edges
from ivm.sources.progress import Bar, working_on

Sink = Callable[[pa.RecordBatch], object]
Time = int | date | np.datetime64


class RingFinder:
    """Keeps a directed graph, and tells which rings each change makes or breaks.

    A ring is a cycle through different vertices. If the edges have times, those rise from its first edge to
    its last, strictly unless `ties`, and last < first + `within`. With `keeps`, each amount is between
    `keeps` times the one before and the one before.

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
        within: int | timedelta | np.timedelta64 | None = None,
        keeps: float | Decimal | Fraction | None = None,
        ties: bool = False,
        *,
        memory_limit: int | str | None = None,
    ) -> None:
        self._rules = _rules(min_length, max_length, within, keeps is not None, ties)
        self._within = within
        self._keeps = None if keeps is None else _fraction(keeps)
        self._memory_limit = check_settings("auto", memory_limit=memory_limit).memory_limit
        # An empty finder takes any columns, and is made again for those that come.
        self._search = Search(replace(self._rules, amounts=self._rules.keeps))
        self._times = INTEGERS
        self._amounts: Amounts | Decimals = Amounts(self._keeps, floats=False)
        self._names = Names()
        self._lock = threading.RLock()

    @property
    def count(self) -> int:
        """The exact number of rings among the edges held."""
        with self._lock:
            if (count := self._search.known_count) is not None:
                return count
            with Bar("counting rings"):
                return self._search.count

    def apply(
        self,
        source: Any,
        target: ArrayLike | None = None,
        time: ArrayLike | None = None,
        amount: ArrayLike | None = None,
        weight: ArrayLike | None = None,
    ) -> Ints:
        """Add `weight` copies of each edge in order, or remove them.

        Returns a row for each change and a column for each length: the rings gained, or lost if negative.
        In place of the arrays, it takes one data frame, NetworkX graph or SciPy sparse matrix.
        """
        with self._lock:
            edges = self._edges(by_name(directed_edges(source), target, time, amount, weight))
            with working_on(edges.source, "edges"):
                return self._search.apply(edges)

    def find(
        self,
        source: Any,
        target: ArrayLike | None = None,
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
            edges = self._edges(by_name(directed_edges(source), target, time, amount, weight))
            with working_on(edges.source if into is None else (), "edges"):  # a sink may print
                self._search.find(edges, lambda piece: sink(self._batch(piece)))
            return gathered.table(self._times, self._amounts, self._names)

    def closes(
        self,
        source: Hashable,
        target: Hashable,
        time: Time | None = None,
        amount: float | Decimal | None = None,
    ) -> pa.Table:
        """The rings that inserting this edge would close, as `find` lists them."""
        gathered = Gathered(self._memory_limit)
        with self._lock:
            values = *map(as_key, self._names.pair(self, source, target)), time, amount
            edges = self._checked(by_name(*(None if value is None else [value] for value in values)))
            self._search.probe(edges, lambda piece: gathered(self._batch(piece)))
            return gathered.table(self._times, self._amounts, self._names)

    def load(
        self,
        source: Any,
        target: ArrayLike | None = None,
        time: ArrayLike | None = None,
        amount: ArrayLike | None = None,
        weight: ArrayLike | None = None,
    ) -> None:
        """As `apply`, but searches nothing. The next read of `count` counts anew, on all cores."""
        with self._lock:
            edges = self._edges(by_name(directed_edges(source), target, time, amount, weight))
            with working_on(edges.source, "edges"):
                self._search.load(edges)

    def expire(self, before: Time) -> None:
        """Drop the edges whose time is less than `before`, and so their rings."""
        [tick], type = as_times([before], "before")
        with self._lock:
            if not self._search.edges:
                return
            if not self._search.rules.times:
                raise InputError("cannot expire edges that have no times; give time with every change")
            check_alike(self._times, type)
            self._search.expire(int(tick))

    def __repr__(self) -> str:
        rules, held = self._rules, ""
        options: dict[str, object] = {"min_length": rules.min_length, "max_length": rules.max_length}
        options |= {"within": self._within, "keeps": None if self._keeps is None else float(self._keeps)}
        options |= {"ties": rules.ties or None}
        shown = ", ".join(f"{name}={value!r}" for name, value in options.items() if value is not None)
        with suppress(Error):  # in the middle of a call
            edges, rings = self._search.edges, self._search.known_count
            held = f": {edges:,} edge{'s' * (edges != 1)}"
            held += "" if rings is None else f", {rings:,} ring{'s' * (rings != 1)}"
        return f"<RingFinder({shown}){held}>"

    def __getstate__(self) -> dict[str, Any]:
        """Nothing in it changes later, so even a shallow copy of the finder shares no state."""
        with self._lock:
            own = {"_search": self._search.__reduce__(), "_amounts": copy(self._amounts), "_lock": None}
            return vars(self) | own | {"_names": copy(self._names)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore, arguments = state["_search"]
        vars(self).update(state, _search=restore(*arguments), _lock=threading.RLock())

    def _size(self) -> int:
        return self._search.edges

    def _ends(self) -> Sequence[Ints]:
        return self._search.held()[:2]

    def _batch(self, piece: Piece) -> pa.RecordBatch:
        return as_batch(piece, self._times, self._amounts, self._names, self._rules.keeps)

    def _edges(self, given: dict[str, Any]) -> Edges:
        source, target = self._names.columns(self, given["source"], given["target"])
        return self._checked(given | {"source": source, "target": target})

    def _checked(self, given: dict[str, Any]) -> Edges:
        """Changes between ids. This may replace the search."""
        times = as_times(given["time"]) if "time" in given else None
        amounts = as_amounts(given["amount"]) if "amount" in given else None
        ticks = None if times is None else times.ticks
        checked: dict[str, Any] = {"time": ticks, "amount": amounts}
        columns = {n: checked[n] if n in checked else as_column(n, values) for n, values in given.items()}
        check_lengths(columns)
        self._admit(times, amounts)
        codes, floors = (None, None) if amounts is None else self._amounts.encode(amounts, self._search)
        weights = columns["weight"] if "weight" in columns else np.ones_like(columns["source"])
        return Edges(columns["source"], columns["target"], ticks, codes, floors, None, weights)

    def _admit(self, times: Times | None, amounts: Any) -> None:
        """Make sure that the search takes these columns."""
        if times is None and (self._rules.within is not None or self._rules.keeps):
            raise InputError(
                f"{'keeps' if self._rules.keeps else 'within'} needs each edge's time; give time"
            )
        if amounts is None and self._rules.keeps:
            raise InputError("keeps needs each edge's amount; give amount")
        wanted, held = (
            replace(self._rules, times=times is not None, amounts=amounts is not None),
            self._search.rules,
        )
        if not self._search.edges:
            self._search, self._times = Search(wanted), INTEGERS if times is None else times.type
            floats = isinstance(amounts, np.ndarray) and amounts.dtype.kind == "f"
            decimals = isinstance(amounts, pa.Array)
            self._amounts = Decimals(self._keeps) if decimals else Amounts(self._keeps, floats=floats)
        elif held != wanted:
            name, has = ("time", held.times) if held.times != wanted.times else ("amount", held.amounts)
            raise InputError(
                f"the edges so far came {'with' if has else 'without'} {name}; "
                "give it with every change or with none"
            )
        if times is not None and len(times.ticks):
            check_alike(self._times, times.type)
            check_span(self._within, times.type)


def _rules(shortest: Any, longest: Any, within: Any, keeps: bool, ties: Any) -> Rules:
    for name, length in (("min_length", shortest), ("max_length", longest)):
        if not _is_integer(length) or not MIN_LENGTH <= length <= MAX_LENGTH:
            raise InputError(f"{name} is {length!r}; give a whole number from {MIN_LENGTH} to {MAX_LENGTH}")
    if shortest > longest:
        raise InputError(
            f"min_length {shortest} is above max_length {longest}; lower it, or raise max_length"
        )
    if not isinstance(ties, bool | np.bool_):
        raise InputError(f"ties is {ties!r}; give True or False")
    return Rules(int(shortest), int(longest), None if within is None else as_span(within), bool(ties), keeps)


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
