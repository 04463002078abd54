"""`ivm count`: a file's edges go straight to a `GraphCounter`, with no database."""

import sys
from dataclasses import replace

import numpy as np

from ivm.cli.lists import print_counts
from ivm.cli.messages import counted, note
from ivm.cli.plot import Plot
from ivm.cli.progress import Progress
from ivm.counters import GraphCounter
from ivm.errors import InputError
from ivm.sources.files.batch import Batch, Ints, Options
from ivm.sources.files.edge_reader import EdgeReader, Edges, Selection
from ivm.sources.files.inputs import Input
from ivm.sources.files.reader import read
from ivm.sources.files.times import SECOND, TICK_LIMIT
from ivm.sources.files.window import Steps, Window

#: Where a batch deletes an absent edge, the pieces in which the fault is sought.
_PIECE = 256


def count(
    file: str,
    selection: Selection,
    options: Options,
    pattern: str,
    algorithm: str,
    *,
    trace: bool,
    plot: str | None,
    window: str | None,
    skip_absent: bool,
    by: str | None = None,
    top: int | None = None,
    format: str = "csv",
) -> None:
    counter = GraphCounter(pattern, algorithm, per_vertex=by is not None)
    directed = pattern == "butterfly"
    reader = EdgeReader(selection, replace(options, mirror=directed))
    drawing = None if plot is None else Plot(plot)
    tally = Tally(counter, reader, directed=directed, each=trace or plot is not None, skip_absent=skip_absent)
    rows, has_sides = 0, False
    with Input(file, waiting=tally.flush) as source:
        try:
            with Progress(source, "rows", printing=trace) as progress:
                for batch in filter(len, read(source, reader.options)):
                    edges = reader.read(batch)
                    counts = tally.add(edges)
                    if trace and len(counts):
                        sys.stdout.write("\n".join(map(str, counts.tolist())) + "\n")
                        sys.stdout.flush()
                    if drawing is not None and edges.times is not None:
                        drawing.add(edges.times.astype(np.float64) * (reader.times.tick / SECOND), counts)
                    elif drawing is not None:
                        drawing.add(np.arange(rows + 1.0, rows + len(counts) + 1), counts)
                    rows, has_sides = rows + len(edges.batch), batch.bipartite
                    progress.advance(len(edges.batch), f"count {counter.count:,}")
                tally.flush()
        except KeyboardInterrupt:
            if not source.live:
                raise
            # A stream may have no other end.
            tally.flush()
            note(f"interrupted after {counted(rows, 'row')}")
            interrupted = True
        else:
            interrupted = False
    reader.finish()
    tally.report()
    if not rows:
        note(f"{source.name} has no rows" + (f" of table {selection.table!r}" if selection.table else ""))
    if by == "vertex" and has_sides and not directed:
        note(f"{source.name} has two sides, which may share keys; --pattern butterfly prints each one's side")
    if by is not None:
        counts = counter.by_vertex() if by == "vertex" else counter.by_edge()
        print_counts(counts, top, reader.keys.name, format)
    elif not trace:
        print(counter.count)
    if drawing is not None:
        name = source.path.name if source.path else source.name
        axis = "row" if selection.time is None else None if reader.times.is_calendar else "time"
        drawing.save(pattern, name, window, axis)
    if interrupted:
        raise KeyboardInterrupt


class Tally:
    """Feeds edges to a counter in order. Unless the count after `each` is wanted, inserts go in bulk."""

    def __init__(
        self, counter: GraphCounter, reader: EdgeReader, *, directed: bool, each: bool, skip_absent: bool
    ) -> None:
        self._counter = counter
        self._reader = reader
        self._directed = directed
        self._window: Window | None = None
        self._each = each
        self._skip_absent = skip_absent
        self._loaded = 0
        self._waiting: list[tuple[Ints, Ints]] = []
        self._skipped = 0
        self._late = 0
        self._first_late = ""

    def add(self, edges: Edges) -> Ints:
        """The count after each row, if that is wanted."""
        u, v, weight, ends = self._steps(edges)
        before = self._counter.count
        if self._each or (weight < 0).any():
            self.flush()
            counts = self._apply(u, v, weight, edges.batch, ends)
        else:
            self._waiting.append((u, v))
            # A load may recount, so each is as large as all before it, up to a bound on what waits in memory.
            if sum(len(part) for part, _ in self._waiting) >= min(max(self._loaded, 1 << 20), 1 << 24):
                self.flush()
        # The counter ignores loops, and so does not notice the delete of one that is absent.
        self._reader.keys.settle(
            u, v, weight if self._directed or self._window is not None else weight * (u != v)
        )
        return np.concatenate(([before], counts))[ends] if self._each else ends[:0]

    def flush(self) -> None:
        if self._waiting:
            u, v = (np.concatenate(side) for side in zip(*self._waiting, strict=True))
            self._waiting = []
            self._counter.load(u, v)
            self._loaded += len(u)

    def report(self) -> None:
        if self._late:
            note(
                f"{self._first_late}: the row is out of order and already outside the window; "
                f"left out {counted(self._late, 'such row')}, which a trace of the sorted file would have"
            )
        if self._skipped:
            note(f"skipped {counted(self._skipped, 'delete')} of absent edges")

    def _steps(self, edges: Edges) -> Steps:
        if (window := self._reader.selection.window) is None or edges.times is None:
            kept = edges.weight != 0
            return Steps(edges.u[kept], edges.v[kept], edges.weight[kept], np.cumsum(kept))
        if self._window is None:
            length = -(-window.nanoseconds // self._reader.times.tick)
            self._window = Window(min(length, TICK_LIMIT - 1), directed=self._directed)
        steps, late = self._window.advance(edges.u, edges.v, edges.weight, edges.times)
        if len(late):
            self._first_late = self._first_late or edges.batch.locate(late[0])
            self._late += len(late)
        return steps

    def _apply(self, u: Ints, v: Ints, weight: Ints, batch: Batch, ends: Ints) -> Ints:
        """A skipped delete gets weight 0."""
        try:
            return self._counter.apply(u, v, weight)
        except InputError:
            counts = np.empty_like(u)
        for start in range(0, len(u), _PIECE):
            piece = slice(start, start + _PIECE)
            try:
                counts[piece] = self._counter.apply(u[piece], v[piece], weight[piece])
            except InputError:
                for step in range(*piece.indices(len(u))):
                    if not self._step(int(u[step]), int(v[step]), int(weight[step])):
                        self._absent(batch, int(np.searchsorted(ends, step, side="right")))
                        weight[step] = 0
                    counts[step] = self._counter.count
        return counts

    def _step(self, u: int, v: int, weight: int) -> bool:
        try:
            (self._counter.insert if weight > 0 else self._counter.delete)(u, v)
        except InputError:
            return False
        return True

    def _absent(self, batch: Batch, row: int) -> None:
        if not self._skip_absent:
            edge = self._reader.shown(batch, row)
            raise batch.error(
                row, f"there is no edge {edge} to delete; --skip-absent skips and counts such rows"
            )
        self._skipped += 1
