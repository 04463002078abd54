"""`ivm rings`: a file's edges go straight to a `RingFinder`, with no database."""

import functools
import re
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ivm.cli.lists import ListPrinter
from ivm.cli.messages import counted, note
from ivm.cli.progress import Progress
from ivm.errors import ChangeError, InputError
from ivm.finder import RingFinder
from ivm.sources.files.batch import Batch, Ints, Options
from ivm.sources.files.edge_reader import Edges, Selection
from ivm.sources.files.inputs import Input
from ivm.sources.files.reader import read
from ivm.sources.files.times import TICK_LIMIT, Duration
from ivm.sources.files.transfers import TransferReader

#: A failed batch is made again up to its absent edge, so batches with deletes are kept this short.
_PIECE = 1024
_NEEDS = [("within", "time"), ("ties", "time"), ("keeps", "time"), ("keeps", "amount"), ("late", "within")]


@dataclass(frozen=True)
class Job:
    file: str
    #: Its `window` is --within.
    selection: Selection
    options: Options
    length: str
    amount: str | None
    keeps: float | None
    ties: bool
    late: Duration | None
    skip_absent: bool
    #: None for only the total.
    format: str | None


class _Unordered(InputError):
    """A row needs edges that have been dropped."""


def rings(job: Job) -> None:
    _check(job)
    job = replace(job, options=replace(job.options, note=functools.cache(job.options.note)))
    printer = None if job.format is None else ListPrinter(job.format)
    run = _Run(job, printer, forgets=job.selection.window is not None)
    try:
        run.play()
    except _Unordered:
        if not run.can_restart:
            raise
        _Run(job, printer, forgets=False).play(printed=run.batches)


def _check(job: Job) -> None:
    within = job.selection.window
    given = {"time": job.selection.time, "within": within, "amount": job.amount, "keeps": job.keeps}
    given |= {"ties": job.ties or None, "late": job.late}
    for option, needed in _NEEDS:
        if given[option] is not None and given[needed] is None:
            raise InputError(f"--{option} needs --{needed}")
    if within and job.late and within.has_unit != job.late.has_unit:
        raise InputError("only one of --within and --late has a unit; give one to both, or to neither")


def _lengths(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d\d?)\s*(?:(?:\.\.|-)\s*(\d\d?)\s*)?", text)
    if not match or not 2 <= int(match[1]) <= int(match[2] or match[1]) <= 12:
        raise InputError(f"--length is {text!r}; give a length from 2 to 12, or a range such as 3..6")
    return int(match[1]), int(match[2] or match[1])


class _Run:
    """One pass over the file. If it `forgets`, it holds only the edges that rows to come should need."""

    def __init__(self, job: Job, printer: ListPrinter | None, *, forgets: bool) -> None:
        self._job = job
        self._printer = printer
        self._forgets = forgets
        self._reader = TransferReader(job.selection, job.options, job.amount)
        self._lengths = _lengths(job.length)
        self._finder = RingFinder(*self._lengths, keeps=job.keeps)  # checks the options before any row comes
        self._within = self._late = self._total = 0
        self._oldest, self._clock, self._horizon = TICK_LIMIT, -TICK_LIMIT, -TICK_LIMIT
        #: For each batch still held: its latest time, and the uses of keys that it added.
        self._held: deque[tuple[int, Ints, Ints, Ints]] = deque()
        self._left_out: dict[str, int] = {}
        self._has_ops = False
        self.batches = 0
        self.can_restart = False

    def play(self, printed: int = 0) -> None:
        """`printed`: the batches whose rings an earlier pass has printed."""
        rows = 0
        with Input(self._job.file) as source:
            self.can_restart = source.path is not None and not source.live
            try:
                with Progress(source, "rows", printing=self._printer is not None) as progress:
                    for batch in filter(len, read(source, self._reader.options)):
                        edges = self._read(batch)
                        if len(edges.batch):
                            if not rows:
                                self._start(batch)
                            self._add(edges, printing=self.batches >= printed)
                        self.batches += 1
                        rows += len(edges.batch)
                        progress.advance(len(edges.batch), counted(self._total, "ring"))
            except KeyboardInterrupt:
                if source.live:  # a stream may have no other end
                    note(f"interrupted after {counted(rows, 'row')}")
                    self._finish()
                raise
        if not rows:
            note(f"{source.name} has no rows")
        self._finish()

    def _read(self, batch: Batch) -> Edges:
        try:
            return self._reader.read(batch)
        except InputError as error:
            raise InputError(str(error).replace("so --window needs", "so --within needs")) from None

    def _start(self, batch: Batch) -> None:
        """The first times settle the unit."""
        job, tick = self._job, self._reader.times.tick
        if (within := job.selection.window) is not None:
            self._within, self._late = (-(-span.nanoseconds // tick) for span in (within, job.late or within))
        self._finder = RingFinder(*self._lengths, self._within or None, job.keeps, job.ties)
        self._has_ops = self._reader.has_ops(batch)

    def _finish(self) -> None:
        self._reader.finish()
        for cause, rows in self._left_out.items():
            note(f"left out {counted(rows, 'row')} in all where {cause}")
        if self._printer is None:
            print(self._total)
        else:
            self._printer.finish(self._names())

    def _add(self, edges: Edges, *, printing: bool) -> None:
        batch, u, v, weight, times = edges
        weight[u == v] = 0
        amounts = self._amounts(batch, weight)
        if times is not None and self._forgets:
            self._advance(batch, times, weight)
        columns, start = (u, v, times, amounts, weight), 0
        size = _PIECE if (weight < 0).any() else len(batch)
        while start < len(batch):
            total = self._total
            try:
                self._change(columns, slice(start, start + size), printing)
                start += size
            except ChangeError as error:
                # The rings before the absent edge are printed, but the finder has taken their edges back.
                absent = start + error.row
                self._absent(batch, absent)
                self._total = total
                self._change(columns, slice(start, absent), printing=False)
                weight[absent], start = 0, absent + 1
        if times is not None and self._forgets:
            weight = np.abs(weight)
            self._held.append((int(times.max(initial=-TICK_LIMIT, where=weight > 0)), u, v, weight))
        self._reader.keys.settle(u, v, weight)
        while self._held and self._held[0][0] < self._horizon:
            _, u, v, uses = self._held.popleft()
            self._reader.keys.settle(u, v, -uses)

    def _change(self, columns: tuple[Any, ...], rows: slice, printing: bool) -> None:
        changes: list[Any] = [None if column is None else column[rows] for column in columns]
        if self._printer is not None and printing:
            self._finder.find(*changes, into=self._print)
        else:
            counts = self._finder.apply(*changes)
            self._total += sum(counts[counts != 0].tolist())

    def _amounts(self, batch: Batch, weight: Ints) -> Any:
        if (amounts := self._reader.amounts(batch)) is None:
            return None
        missing = np.isnan(amounts)
        if self._job.keeps is None and (missing & (weight != 0)).any():
            row = int(np.argmax(missing & (weight != 0)))
            raise batch.error(row, "the amount is missing; fill it in, or leave out --amount")
        self._leave_out(batch, weight, missing, "the amount is missing")
        amounts = np.where(missing, 0, amounts)
        is_whole = (amounts == np.floor(amounts)).all() and np.abs(amounts).max() <= 1 << 53
        return amounts.astype(np.int64) if is_whole else amounts

    def _advance(self, batch: Batch, times: Ints, weight: Ints) -> None:
        """Drop the edges that no row needs unless it is too late, and deal with the rows that are."""
        self._horizon = max(self._clock - self._late - self._within + 1, -TICK_LIMIT)
        clock = np.maximum(np.maximum.accumulate(np.where(weight != 0, times, -TICK_LIMIT)), self._clock)
        if self._job.late is not None:
            self._leave_out(batch, weight, clock - times > self._late, "the time is later than --late allows")
        elif (
            self._oldest < self._horizon
            and (late := (self._clock - times > self._late) & (weight != 0)).any()
        ):
            raise _Unordered(
                f"{batch.locate(int(late.argmax()))}: the row is out of order, and edges that it needs are "
                "dropped; sort the rows by time, give them as a file, or say how late one may be with --late"
            )
        self._finder.expire(self._horizon)
        self._clock, self._oldest = int(clock[-1]), min(self._oldest, int(times.min()))

    def _leave_out(self, batch: Batch, weight: Ints, rows: Any, cause: str) -> None:
        if len(found := np.flatnonzero(rows & (weight != 0))):
            if cause not in self._left_out:
                note(f"{batch.locate(found[0])}: {cause}, so the row is in no ring")
            self._left_out[cause] = self._left_out.get(cause, 0) + len(found)
            weight[found] = 0

    def _absent(self, batch: Batch, row: int) -> None:
        if not self._job.skip_absent:
            alike = " with this time and amount" if self._job.amount else " with this time"
            edge = self._reader.shown(batch, row) + (alike if self._job.selection.time else "")
            raise batch.error(
                row, f"there is no edge {edge} to delete; --skip-absent skips and counts such rows"
            ) from None
        cause = "the edge to delete is absent"
        self._left_out[cause] = self._left_out.get(cause, 0) + 1

    def _lists(self) -> dict[str, Callable[[Any], object]]:
        """The columns of lists, and how each value is written."""
        lists: dict[str, Callable[[Any], object]] = {"vertices": self._reader.keys.name}
        if self._job.selection.time is not None:
            lists["times"] = self._reader.times.name
        if self._job.amount is not None:
            lists["amounts"] = self._reader.amount_name
        return lists

    def _names(self) -> list[str]:
        return [*["diff"] * self._has_ops, "length", *self._lists()]

    def _print(self, found: pa.RecordBatch) -> None:
        assert self._printer is not None
        self._total += sum(found["diff"].to_pylist())
        self._printer.add(
            found.select(self._names()), self._lists(), None if self._has_ops else found["diff"]
        )
