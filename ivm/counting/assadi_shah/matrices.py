"""Sparse matrices of Python integers, so that no weight or count can wrap around. Zeros are never stored."""

from collections.abc import Callable, Iterator
from itertools import islice

from ivm.counting.assadi_shah.meter import Meter

Row = dict[int, int]
Rows = dict[int, Row]
#: Told of a change to a matrix: its row, its column and the weight added.
Watcher = Callable[[int, int, int], None]

#: The row of a vertex that has no edges. Never written to.
EMPTY: Row = {}

# What CPython's dictionaries take, averaged over their growth.
ENTRY_BYTES = 44
ROW_BYTES = 220


def bump(counts: Row, key: int, weight: int) -> None:
    if total := counts.get(key, 0) + weight:
        counts[key] = total
    else:
        counts.pop(key, None)


def dot(meter: Meter, first: Row, second: Row) -> int:
    """Σ first[k]·second[k], in as many steps as the shorter has entries."""
    if len(first) > len(second):
        first, second = second, first
    meter.steps += 1 + len(first)
    total = 0
    for key, value in first.items():
        if key in second:
            total += value * second[key]
    return total


def across(meter: Meter, first: Row, middle: Rows, last: Row) -> int:
    """first·middle·last by visiting edges: at most |first|·|last| steps, and at most the size of `middle`."""
    meter.steps += 1
    if not last:
        return 0
    total = 0
    walked, probed = (first, middle) if len(first) <= len(middle) else (middle, first)
    meter.steps += len(walked)
    for x in walked:
        if x in probed:
            total += first[x] * dot(meter, middle[x], last)
    return total


def pieces(row: Row, size: int) -> Iterator[Row]:
    """The row, at most `size` entries at a time. It must not change meanwhile."""
    if len(row) <= size:
        yield row
        return
    entries = iter(row.items())
    while piece := dict(islice(entries, size)):
        yield piece


def take_pieces(rows: Rows, size: int) -> Iterator[tuple[int, Row]]:
    """Empty `rows`, at most `size` entries of one row at a time."""
    while rows:
        key = next(reversed(rows))
        row = rows[key]
        yield rows.popitem() if len(row) <= size else (key, dict(row.popitem() for _ in range(size)))


class Matrix:
    """Edges, reachable from either end. Tables that depend on them watch for changes."""

    __slots__ = ("_column_watchers", "columns", "meter", "rows", "watchers")

    def __init__(self, meter: Meter) -> None:
        self.meter = meter
        self.rows: Rows = {}
        self.columns: Rows = {}
        self.watchers: list[Watcher] = []
        self._column_watchers: list[Watcher] = []

    def transposed(self) -> "Matrix":
        """The same edges seen from the other end: a change to either is a change to both."""
        view = Matrix(self.meter)
        view.rows, view.columns = self.columns, self.rows
        view.watchers, view._column_watchers = self._column_watchers, self.watchers
        return view

    def row(self, key: int) -> Row:
        return self.rows.get(key, EMPTY)

    def store(self, left: int, right: int, weight: int) -> None:
        """Add a weight other than zero to one edge, and tell no table."""
        self.meter.steps += 2
        for rows, i, j in ((self.rows, left, right), (self.columns, right, left)):
            row = rows.get(i)
            if row is None:
                rows[i] = {j: weight}
            else:
                bump(row, j, weight)
                if not row:
                    del rows[i]

    def add(self, left: int, right: int, weight: int) -> None:
        self.store(left, right, weight)
        self.meter.steps += len(self.watchers) + len(self._column_watchers)
        for watcher in self.watchers:
            watcher(left, right, weight)
        for watcher in self._column_watchers:
            watcher(right, left, weight)


class Table:
    """Path counts, by rows. Its size counts towards `memory_limit`. No method takes a weight of zero."""

    __slots__ = ("_held", "entries", "meter", "rows")

    def __init__(self, meter: Meter) -> None:
        self.meter = meter
        self.rows: Rows = {}
        self.entries = 0
        self._held = 0

    def row(self, key: int) -> Row:
        return self.rows.get(key, EMPTY)

    def get(self, left: int, right: int) -> int:
        self.meter.steps += 1
        return self.rows.get(left, EMPTY).get(right, 0)

    def column(self, key: int) -> Row:
        """Takes a step for each row, so it suits a table whose rows are a small class."""
        self.meter.steps += len(self.rows)
        return {i: row[key] for i, row in self.rows.items() if key in row}

    def add_row(self, key: int, values: Row, weight: int) -> None:
        if not values:
            return
        row = self.rows.setdefault(key, {})
        before, get = len(row), row.get
        for j, value in values.items():
            if total := get(j, 0) + value * weight:
                row[j] = total
            else:
                del row[j]
        if not row:
            del self.rows[key]
        self._account(len(values), len(row) - before)

    def add_column(self, key: int, values: Row, weight: int) -> None:
        if not values:
            return
        rows, growth = self.rows, 0
        for i, value in values.items():
            row = rows.get(i)
            if row is None:
                row = rows[i] = {}
            if key not in row:
                row[key] = value * weight
                growth += 1
            elif total := row[key] + value * weight:
                row[key] = total
            else:
                del row[key]
                growth -= 1
                if not row:
                    del rows[i]
        self._account(len(values), growth)

    def take_pieces(self, size: int) -> Iterator[tuple[int, Row]]:
        for key, piece in take_pieces(self.rows, size):
            self._account(len(piece), -len(piece))
            yield key, piece

    def _account(self, steps: int, growth: int) -> None:
        self.meter.steps += steps
        self.entries += growth
        before, self._held = self._held, self.entries * ENTRY_BYTES + len(self.rows) * ROW_BYTES
        self.meter.hold(self._held - before)
