"""Which two columns of a file are an edge's ends: by their names, or else by the keys that they share."""

from collections.abc import Callable, Sequence
from itertools import combinations

import pyarrow as pa
import pyarrow.compute as pc

from ivm.errors import InputError
from ivm.sources.files.batch import Batch, shown
from ivm.sources.files.names import BESIDE_EDGE, EDGE_NAMES, ROW_NUMBERS, edge_names, is_figure, plain
from ivm.sources.files.roles import as_text, beginning, listing, op_words, sample

Pair = tuple[int, int]

#: Without a header, an edge may be followed by a weight and a time. A wider row is some other record.
_EDGE_LIST_WIDTH = 4
#: The likeness from which two columns hold the same kind of key. Numbers also meet by chance.
_LINKED_TEXT, _LINKED_NUMBERS = 0.1, 0.5
_HALVES = {name for pair in EDGE_NAMES for name in pair}


def find_ends(batch: Batch, taken: Sequence[int | None], note: Callable[[str], None]) -> Pair:
    """The two columns of an edge, among those that have no other role. A guess is told to `note`."""
    names = batch.table.column_names
    if batch.edge_list:
        return 0, 1
    if found := edge_names(names):
        return found
    free = [index for index, name in enumerate(names) if index not in taken and name not in batch.extras]
    if len(free) < 2:
        raise InputError(
            f"{beginning(batch)}: an edge needs two columns; {listing(batch)}; "
            "check the header and --delimiter"
        )
    rest = [index for index in free if not (batch.indexed and index == 0)]
    found = _by_names(names, rest) if batch.named else _by_values(batch, rest)
    if found is None:
        raise _doubt(batch, "it is not clear which two columns are an edge")
    if len(free) > 2:
        u, v = (shown(names[index]) if batch.named else index + 1 for index in found)
        note(f"{batch.source}: took columns {u} and {v} for the ends of an edge; --columns X,Y gives others")
    return found


def _by_names(names: list[str], free: list[int]) -> Pair | None:
    if len(free) > 2:
        free = [index for index in free if plain(names[index]) not in BESIDE_EDGE | ROW_NUMBERS]
    # With "src" and no "dst", the other column is more likely something else than the missing end.
    misfits = BESIDE_EDGE | _HALVES if len(names) > 2 else {"op", "weight"}
    if len(free) == 2 and not any(plain(names[index]) in misfits for index in free):
        return free[0], free[1]
    return None


def _by_values(batch: Batch, free: list[int]) -> Pair | None:
    """The first two, unless the values speak for another pair, or for a list of neighbours."""
    if not 2 <= len(free) <= _EDGE_LIST_WIDTH:
        return None
    if (keys := sample(batch, free[0])) and all(key.endswith(":") for key in keys):
        raise _doubt(batch, "each line could list the neighbours of a vertex", "adjacency")
    first = free[0], free[1]
    if len(free) == 2:
        return first
    if any(not is_figure(word) for word in op_words(batch, free[0])):
        raise InputError(
            f"{beginning(batch)}: column {free[0] + 1} could say insert or delete, but has no name; "
            f"give the edge's ends with --columns X,Y, or name the column with --op-column {free[0] + 1}"
        )
    values = {index: pc.unique(as_text(batch, index).drop_null()) for index in free}
    likeness = {(i, j): _likeness(values[i], values[j]) for i, j in combinations(free, 2)}
    _refuse_adjacency(batch, free, values, likeness)
    kinds = {index: _kind(batch, index) for index in free}
    alike = [(i, j) for i, j in likeness if kinds[i] == kinds[j]]
    linked = [
        (i, j)
        for i, j in alike
        if likeness[i, j]
        > (0 if (i, j) == first else _LINKED_TEXT if kinds[i] == "text" else _LINKED_NUMBERS)
    ]
    if first not in alike or (kinds[free[0]] == "text" and alike != [first]):
        return linked[0] if len(linked) == 1 else None
    for i, j in linked:
        # Small weights are also among the first keys of a sorted file, but are far fewer than its second.
        is_rich = 2 * min(len(values[i]), len(values[j])) > max(len(values[free[1]]), 4)
        if is_rich and likeness[i, j] > likeness[first]:
            raise _doubt(batch, f"columns {i + 1} and {j + 1} share more keys than the first two")
    return first


def _refuse_adjacency(
    batch: Batch, free: list[int], values: dict[int, pa.Array], likeness: dict[Pair, float]
) -> None:
    """Where all vertices have one degree, their lists of neighbours make a table."""
    rows = list(zip(*(sample(batch, index) for index in free), strict=False))
    if len(rows) == len(free) and all(not row[place].strip("0.e+") for place, row in enumerate(rows)):
        raise _doubt(batch, "the lines could be the rows of an adjacency matrix", "matrix")
    if (
        len(values[free[0]]) == len(batch)
        and all(len(set(row)) == len(row) for row in rows)
        and all(
            len(values[index]) > 1 and 2 * likeness[free[0], index] >= likeness[free[0], free[1]] > 0
            for index in free[1:]
        )
    ):
        raise _doubt(batch, "each line could list the neighbours of a vertex", "adjacency")


def _doubt(batch: Batch, cause: str, format: str | None = None) -> InputError:
    other = f", or read it with --input-format {format or 'adjacency, sif or matrix'}"
    return InputError(
        f"{beginning(batch)}: {cause}; {listing(batch)}; give two with --columns X,Y"
        + other * (not batch.named)
    )


def _likeness(left: pa.Array, right: pa.Array) -> float:
    """The share of their different values that is in both."""
    both: int = pc.is_in(left, right).true_count
    return both / max(len(left) + len(right) - both, 1)


def _kind(batch: Batch, index: int) -> str:
    """Both ends of an edge list look alike. A date, or a serial number beside names, is something else."""
    values = sample(batch, index)
    if not all(map(is_figure, values)) or not values:
        return "text"
    return "integer" if all(value.lstrip("+-").isdigit() for value in values) else "figure"
