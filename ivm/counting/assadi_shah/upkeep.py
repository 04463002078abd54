"""Tables that stay equal to a product of matrices while those change.

A table starts empty, so one of its factors must too. The watchers hold the rows of a matrix and not the
matrix itself: there is then no cycle of references, and dropping a counter frees its tables at once.
"""

from collections.abc import Callable

from ivm.counting.assadi_shah.matrices import EMPTY, Matrix, Row, Table, bump

#: For a middle vertex, the number of wedges from it to each vertex at the far end of the chain.
Onward = Callable[[int], Row]


def wedge_table(first: Matrix, second: Matrix) -> Table:
    """first·second. A change to one factor costs the degree of its middle vertex in the other."""
    table, before, after = Table(first.meter), first.columns, second.rows
    first.watchers.append(lambda u, x, weight: table.add_row(u, after.get(x, EMPTY), weight))
    second.watchers.append(lambda x, y, weight: table.add_column(y, before.get(x, EMPTY), weight))
    return table


def path_table(a: Matrix, b: Matrix, c: Matrix, from_x: Onward, from_y: Onward) -> Table:
    """a·b·c, where from_x(x) is row x of b·c and from_y(y) is column y of a·b.

    A change to an outer factor costs one of those. A change to b costs the pairs of its ends' neighbours.
    """
    table, before, after = Table(a.meter), a.columns, c.rows

    def b_changed(x: int, y: int, weight: int) -> None:
        if y in after:
            for u, value in before.get(x, EMPTY).items():
                table.add_row(u, after[y], value * weight)

    a.watchers.append(lambda u, x, weight: table.add_row(u, from_x(x), weight))
    b.watchers.append(b_changed)
    c.watchers.append(lambda y, v, weight: table.add_column(v, from_y(y), weight))
    return table


def two_hops(first: Matrix, second: Matrix) -> Onward:
    """Rows of first·second, found by visiting the neighbours of neighbours."""
    meter, near, far = first.meter, first.rows, second.rows

    def onward(x: int) -> Row:
        found: Row = {}
        for y, weight in near.get(x, EMPTY).items():
            row = far.get(y, EMPTY)
            meter.steps += 1 + len(row)
            for v, value in row.items():
                bump(found, v, weight * value)
        return found

    return onward
