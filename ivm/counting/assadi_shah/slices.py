"""Long computations, cut up so that no single update pays for one.

Such a computation is a generator that yields after each small piece. The meter, not an estimate, says when
an update has done its share.
"""

import math
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass

from ivm.counting.assadi_shah.matrices import Matrix, Row, Rows, Table, pieces, take_pieces
from ivm.counting.assadi_shah.meter import Meter

Steps = Generator[None, None, None]

#: A product is cut so that it takes about this part of the phase or chunk that waits for it.
PRODUCT_SHARE = 1 / 16


@dataclass(frozen=True)
class Pace:
    #: The most entries to handle between two yields.
    piece: int
    #: The number of pieces in which a dense product has to finish, however large that makes them.
    product_pieces: int

    @classmethod
    def within(cls, updates: int, bound: float) -> "Pace":
        """For a job that has so many updates to finish, each of about `bound` steps."""
        return cls(math.ceil(bound / 4), math.ceil(updates * PRODUCT_SHARE))


class Job:
    """Holds at most one unfinished computation."""

    def __init__(self) -> None:
        self.steps: Steps | None = None

    def cancel(self) -> None:
        if self.steps is not None:
            self.steps.close()
            self.steps = None


def advance(meter: Meter, jobs: Iterable[Job], budget: float) -> None:
    """Share `budget` steps equally among the unfinished jobs. Each does at least one piece."""
    unfinished = [(job, job.steps) for job in jobs if job.steps is not None]
    for job, steps in unfinished:
        stop = meter.work + budget / len(unfinished)
        for _ in steps:
            if meter.work >= stop:
                break
        else:
            job.steps = None


def finish(steps: Steps) -> None:
    for _ in steps:
        pass


def read(meter: Meter, rows: Rows, pace: Pace) -> Iterator[tuple[int, Row]]:
    """All of `rows`, which must not change meanwhile, a piece at a time."""
    for key, row in rows.items():
        for piece in pieces(row, pace.piece):
            meter.steps += len(piece)
            yield key, piece


def discard(things: Iterable[Table | Matrix], pace: Pace) -> Steps:
    """Freeing a table takes as many steps as it has entries, so that is done in slices too."""
    for thing in things:
        if isinstance(thing, Table):
            for _ in thing.take_pieces(pace.piece):
                yield
        else:
            for rows in (thing.rows, thing.columns):
                for _, piece in take_pieces(rows, pace.piece):
                    thing.meter.steps += len(piece)
                    yield
