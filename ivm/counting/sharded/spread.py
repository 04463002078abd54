"""Sends edge tables to the shards of a grid, and adds up what they answer."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from tempfile import SpooledTemporaryFile
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ivm.counting.edges import group_numbers
from ivm.counting.keyed import RingSpec, integers, narrow
from ivm.counting.protocol import Ints
from ivm.counting.sharded.cluster import Call, Shards
from ivm.counting.sharded.grid import BUCKETS, Grid, Hashed, buckets, plan
from ivm.counting.sharded.shard import Shard
from ivm.errors import Error

#: A load is sent in parts of about this many rows.
PART_ROWS = 1 << 18
#: A load waits for its placement in memory up to this many bytes, and beyond that in a temporary file.
_SPOOL_BYTES = 1 << 24
_WIDTHS = (np.int8, np.int16, np.int32)


class Traffic(NamedTuple):
    #: Tuples given, and the copies of them that went to shards.
    rows: int = 0
    copies: int = 0
    #: Bytes of the arrays sent and received.
    bytes: int = 0


class Spread:
    """The shards of one counter. A method that raises one shard's `Error` has waited for all the others."""

    def __init__(self, client: Any, kind: type[Shard], spec: RingSpec, grid: Grid) -> None:
        self._spec = spec
        self._grid = grid
        self.placement = plan(grid, self._empty_census())
        self.shards = Shards(client, kind, replace(spec, flips=None), grid[0] * grid[1])
        self.traffic = Traffic()
        self._accepted: list[int] = []

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(map(sum, zip(*(report.counts for report in self.shards.reports), strict=True)))

    @property
    def memory(self) -> int:
        return self.total("memory")

    @property
    def work(self) -> int:
        return self.total("work")

    def total(self, field: str) -> int:
        return sum(getattr(report, field) for report in self.shards.reports)

    @property
    def tuples(self) -> int:
        """The tuples without their copies: an estimate, from how many copies a tuple has had on average."""
        return round(self.total("tuples") * self.traffic.rows / max(self.traffic.copies, 1))

    def load(self, batches: Iterable[pa.RecordBatch]) -> None:
        """Add the batches, holding one part at a time. Empty shards get a placement that suits them."""
        parts: Iterator[pa.Table] = map(self._layered, _parts(batches))
        if not self.total("tuples"):
            parts = self._placed(parts)
        filled: set[int] = set()
        for part in parts:
            filled.update(self._call((shard, "receive", (piece,)) for shard, _, piece in self._pieces(part)))
        self._call((shard, "absorb", ()) for shard in sorted(filled))

    def absorb(self, edges: pa.Table) -> None:
        self._call((shard, "absorb", (piece,)) for shard, _, piece in self._pieces(self._layered(edges)))

    def trace(self, edges: pa.Table, ends: Ints) -> list[Ints]:
        """As `RingCounter.trace`. Each shard traces the groups that reach it."""
        copies = len(self._spec.flips) if self._spec.flips else 1
        edges = self._layered(edges)
        group = group_numbers(np.asarray(ends, dtype=np.int64) * copies, len(edges))
        before, reached = list(self.shards.reports), {}

        def calls() -> Iterator[Call]:
            for shard, positions, piece in self._pieces(edges):
                own = group[positions]
                own_ends = np.flatnonzero(np.diff(own, append=len(ends))) + 1
                reached[shard] = own[own_ends - 1]
                # Most often each row is a group, and saying so takes no array.
                packed = None if len(own_ends) == len(own) else _narrowest(own_ends)
                self._count_bytes(0 if packed is None else packed.nbytes)
                yield shard, "trace", (piece, packed)

        traces = self._call(calls())
        self._count_bytes(sum(counts.nbytes for trace in traces.values() for counts in trace))
        totals = []
        for i in range(len(self._spec.signed)):
            steps = {shard: (reached[shard], trace[i]) for shard, trace in traces.items()}
            totals.append(_sum_of_traces(len(ends), [report.counts[i] for report in before], steps))
        return totals

    def undo(self) -> None:
        """Take the last change back from the shards that accepted it."""
        self._call([(shard, "undo", ()) for shard in self._accepted])

    def ask(self, edges: pa.Table, method: str, *arguments: Any) -> list[Any]:
        """The answers of the shards that these tuples would go to."""
        shards = [shard for shard, _ in self.placement.route(_hashed(edges))]
        return list(self._call((shard, method, arguments) for shard in shards).values())

    def describe(self) -> dict[str, str]:
        shards, columns = self.shards, self._grid[1]
        answers = self._call((shard, "describe", ()) for shard in range(len(shards.reports)))
        fullest = answers[max(answers, key=lambda shard: shards.reports[shard].tuples)]
        lines = {
            "bound": f"in the fullest shard, {fullest['bound']}",
            "shards": self.placement.describe(),
            "traffic": f"{self.traffic.bytes:,} bytes",
        }
        for shard, (report, address) in enumerate(zip(shards.reports, shards.addresses, strict=True)):
            lines[f"shard {shard // columns + 1},{shard % columns + 1}"] = (
                f"{report.tuples:,} tuples, memory {report.memory:,} bytes, "
                f"work {report.work:,}, on {address}"
            )
        return lines

    def close(self) -> None:
        self.shards.close()

    def _call(self, calls: Iterable[Call]) -> dict[int, Any]:
        answers = self.shards.call(calls)
        self._accepted = [shard for shard, answer in answers.items() if not isinstance(answer, Error)]
        for answer in answers.values():
            if isinstance(answer, Error):
                raise answer
        return answers

    def _empty_census(self) -> Ints:
        return np.zeros((2, self._spec.length, BUCKETS), dtype=np.int64)

    def _placed(self, parts: Iterator[pa.Table]) -> Iterator[pa.Table]:
        """The same parts, after all of them have been counted to choose the placement."""
        census, stored = self._empty_census(), 0
        with SpooledTemporaryFile(_SPOOL_BYTES) as spool:
            for part in parts:
                census += _hashed(part).census(self._spec.length)
                with pa.ipc.new_stream(spool, part.schema) as writer:
                    writer.write_table(part)
                stored += 1
            if stored:
                self.placement = plan(self._grid, census)
            spool.seek(0)
            for _ in range(stored):
                yield pa.ipc.open_stream(spool).read_all()

    def _layered(self, edges: pa.Table) -> pa.Table:
        """The rows for each relation of the ring, in columns as narrow as their values allow."""
        relation, left, right, *weights = edges.columns
        if pa.types.is_integer(left.type):
            ends = pa.array(_narrowest(np.concatenate((integers(left), integers(right)))))
        else:
            ends = pa.concat_arrays([side.cast(pa.large_binary()).combine_chunks() for side in (left, right)])
        size, flips = len(edges), self._spec.flips
        columns = [integers(relation).astype(np.int8), ends[:size], ends[size:]]
        columns += [_narrowest(integers(weight)) for weight in weights]
        if flips:
            row, flipped = np.arange(size).repeat(len(flips)), np.tile(flips, size)
            relations = np.tile(np.arange(len(flips), dtype=np.int8), size)
            sides = [ends.take(row + size * side) for side in (flipped, ~flipped)]
            columns = [relations, *sides, *(weight[row] for weight in columns[3:])]
        return pa.table(columns, names=[f"c{i}" for i in range(len(columns))])

    def _pieces(self, edges: pa.Table) -> Iterator[tuple[int, Ints, pa.Table]]:
        """Each shard that gets any rows, with their positions and the rows."""
        if not len(edges):
            return
        self.traffic = self.traffic._replace(rows=self.traffic.rows + len(edges))
        for shard, positions in self.placement.route(_hashed(edges)):
            piece = edges.take(positions)
            self.traffic = self.traffic._replace(copies=self.traffic.copies + len(piece))
            self._count_bytes(piece.nbytes)
            yield shard, positions, piece

    def _count_bytes(self, size: int) -> None:
        self.traffic = self.traffic._replace(bytes=self.traffic.bytes + size)


def _parts(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    held, rows = [], 0
    for batch in batches:
        for start in range(0, len(batch), PART_ROWS):
            held.append(batch[start : start + PART_ROWS])
            rows += len(held[-1])
            if rows >= PART_ROWS:
                yield pa.Table.from_batches(held)
                held, rows = [], 0
    if held:
        yield pa.Table.from_batches(held)


def _hashed(edges: pa.Table) -> Hashed:
    return Hashed(edges.column(0).to_numpy(), buckets(edges.column(1)), buckets(edges.column(2)))


def _narrowest(values: Ints) -> Any:
    largest = _magnitude(values)
    return next((values.astype(width) for width in _WIDTHS if largest <= np.iinfo(width).max), values)


def _magnitude(values: Ints) -> int:
    return max(int(values.max(initial=0)), -int(values.min(initial=0)))


def _sum_of_traces(size: int, before: list[int], traces: dict[int, tuple[Ints, Ints]]) -> Ints:
    """The total after each group, from each shard's count `before` and after the groups that reached it."""
    reach = sum(map(abs, before)) + sum(_magnitude(counts) for _, counts in traces.values())
    exact = np.int64 if reach < 1 << 62 else object
    steps = np.zeros(size, dtype=exact)
    for shard, (groups, counts) in traces.items():
        steps[groups] += np.diff(counts.astype(exact), prepend=np.array([before[shard]], dtype=exact))
    totals = np.cumsum(steps) + sum(before)
    return totals if exact is np.int64 else narrow(totals.tolist())
