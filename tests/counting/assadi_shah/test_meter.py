"""The bounds are held in counted steps, so the count must not leave out any work."""

import sys

import pytest

from benchmarks.paper_families import build
from ivm.counting.assadi_shah.matrices import Matrix, Table, across, dot, pieces, take_pieces
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.products import multiply, multiply_sparse
from ivm.counting.assadi_shah.slices import Job, Pace, advance, discard, finish, read
from ivm.counting.assadi_shah.upkeep import two_hops
from ivm.counting.protocol import Settings, Shape
from ivm.counting.registry import make_counter
from tests.counting.assadi_shah.streams import columns

N = 300
ONES = dict.fromkeys(range(N), 1)
COLUMN = {i: {0: 1} for i in ONES}
PACE = Pace(7, 1)


def filled(meter, kind, rows):
    """A Matrix or a Table, made without a charge."""
    thing, before = kind(meter), meter.steps
    for i, row in rows.items():
        for j, value in row.items():
            thing.store(i, j, value) if kind is Matrix else thing.add_row(i, {j: value}, 1)
    meter.steps = before
    return thing


#: The entries that each must read or write, in multiples of N.
OPERATIONS = {
    "dot": (1, lambda m: dot(m, ONES, ONES)),
    "dot of long and short": (1, lambda m: dot(m, dict.fromkeys(range(9 * N), 1), ONES)),
    "across many rows": (3, lambda m: across(m, ONES, COLUMN, ONES)),
    "across a long row": (1, lambda m: across(m, dict.fromkeys(range(9 * N), 1), {0: ONES}, ONES)),
    "across one row of many": (1, lambda m: across(m, {0: 1}, {**COLUMN, 0: ONES}, ONES)),
    "across nothing": (0, lambda m: across(m, ONES, COLUMN, {})),
    "store": (2, lambda m: [Matrix(m).store(0, j, 1) for j in ONES]),
    "get": (1, lambda m: [Table(m).get(0, j) for j in ONES]),
    "column": (1, lambda m: filled(m, Table, COLUMN).column(1)),
    "add_row": (1, lambda m: Table(m).add_row(0, ONES, 1)),
    "add_column": (1, lambda m: Table(m).add_column(0, ONES, 1)),
    "two_hops": (2, lambda m: two_hops(filled(m, Matrix, {0: ONES}), filled(m, Matrix, COLUMN))(0)),
    "read": (1, lambda m: list(read(m, {0: ONES}, PACE))),
    "discard a table": (1, lambda m: finish(discard([filled(m, Table, {0: ONES})], PACE))),
    "discard a matrix": (2, lambda m: finish(discard([filled(m, Matrix, {0: ONES})], PACE))),
    "multiply_sparse": (2, lambda m: finish(multiply_sparse({0: ONES}, COLUMN, Table(m), PACE))),
    # The right factor is read twice, then the product once, and that is written to the table.
    "multiply": (4, lambda m: finish(multiply({0: {0: 1}}, {0: ONES}, Table(m), PACE, None))),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_is_charged_for_each_entry(name):
    multiple, operation = OPERATIONS[name]
    meter = Meter("test", 1 << 30)
    operation(meter)
    assert multiple * N <= meter.steps <= multiple * N + 5


@pytest.mark.parametrize("algorithm", ["assadi_shah", "hhh", "wedges"])
def test_no_update_runs_many_more_lines_of_python_than_it_is_charged_steps(algorithm):
    first, changes = build("near_high", 1000)
    counter, lines = make_counter(algorithm, Shape(), Settings()), 0
    counter.absorb(*columns(first))

    def count_line(frame, event, argument):
        nonlocal lines
        lines += event == "line"
        return count_line

    earlier = sys.gettrace()
    for change in changes[:330]:
        before, lines = counter.work, 0
        sys.settrace(count_line)
        try:
            counter.update(*change)
        finally:
            sys.settrace(earlier)
        # The constant is for starting a generation, with its empty tables.
        assert counter.work - before <= lines <= 12 * (counter.work - before) + 3000


def test_rows_are_cut_into_pieces_that_add_up():
    rows = {0: dict(ONES), 1: {0: 1}}
    for cut in (list(pieces(ONES, 7)), [piece for key, piece in take_pieces(rows, 7) if key == 0]):
        assert sorted(map(len, cut)) == [N % 7] + [7] * (N // 7)
        assert {key for piece in cut for key in piece} == set(ONES)
    assert not rows


def test_unfinished_jobs_share_the_budget_equally():
    meter, done = Meter("test", 0), [0, 0]

    def work(i):
        while True:
            meter.steps += 1
            done[i] += 1
            yield

    jobs = [Job() for _ in range(3)]
    jobs[0].steps, jobs[2].steps = work(0), work(1)
    advance(meter, jobs, 100)
    assert done == [50, 50]
