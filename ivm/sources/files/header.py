"""Where a table begins among the first rows of a text file or a sheet, and whether it has a header."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ivm.errors import InputError
from ivm.quoting import fold
from ivm.sources.files.batch import COLUMN_LIMIT, Options, shown
from ivm.sources.files.names import BESIDE_EDGE, OPS, ROW_NUMBERS, edge_names, is_figure, numbered, plain

#: How many rows are looked at, and how many of them may come before the table.
SAMPLE_ROWS = 500
_TITLE_ROWS = 20


class Row(NamedTuple):
    place: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


class Header(NamedTuple):
    #: One for each column; "" for a column to which the header gives none.
    names: list[str]
    named: bool
    #: The index of the first row of data.
    start: int


def find_header(rows: Sequence[Row], source: str, unit: str, options: Options) -> Header:
    """`rows` are not blank, and there is at least one. Rows above the table are reported, never just lost."""
    top = recognised(rows, options)
    named = top is not None
    if top is None:
        top = _top(rows)
        verdict = options.header if options.header is not None else _is_header(rows[top], rows[top + 1 :])
        doubt = f"{source}, {unit} {rows[top].place} could be a header or data"
        if verdict is None and options.header_in_doubt is None:
            raise InputError(f"{doubt}, as all columns hold text; say which with --header or --no-header")
        if verdict is None and options.header_in_doubt:
            options.note(f"{doubt}, and is taken for a header; --no-header makes it data")
        named = bool(options.header_in_doubt if verdict is None else verdict)
    place, cells = rows[top]
    if len(cells) > COLUMN_LIMIT:
        raise InputError(
            f"{source}, {unit} {place}: {len(cells):,} columns pass the limit of {COLUMN_LIMIT:,}"
        )
    if not named and options.header_in_doubt is None:
        for row in rows[:top]:
            if len(row.cells) == len(cells) or any(map(is_figure, row.filled)):
                raise InputError(
                    f"{source}, {unit} {row.place} could be a title or a faulty row; mend or remove it"
                )
    if top:
        above = f"{unit} {rows[0].place}" if top == 1 else f"{unit}s {rows[0].place} to {rows[top - 1].place}"
        options.note(f"{source}: skipped {above} as a title: {shown(' '.join(rows[0].filled))}")
    if named and _is_numbering(cells[1:]):
        return Header(["", *numbered(len(cells))[1:]], False, top + 1)
    if not named:
        return Header(numbered(len(cells)), False, top)
    names = [cells[0].lstrip("#% ") or cells[0], *cells[1:]]
    return Header(unique(names, f"{source}, {unit} {place}", options), True, top + 1)


def could_be_numbering(row: Row, options: Options) -> bool:
    """Without its index, a data frame whose columns have no names begins like many an edge list."""
    return options.header is None and _is_numbering(row.cells)


def unique(names: Sequence[str], place: str, options: Options) -> list[str]:
    """A repeated name gets a number, as in DuckDB: Account, Account_1."""
    repeats, result = Counter[str](), []
    for name in names:
        own = name
        while own and (times := repeats[fold(own)]):
            repeats[fold(own)] += 1
            own = f"{own}_{times}"
        repeats[fold(own)] += 1
        result.append(own)
    if renamed := next(((old, new) for old, new in zip(names, result, strict=True) if old != new), None):
        options.note(f"{place}: a second column {shown(renamed[0])} is called {shown(renamed[1])}")
    return result


def completed(names: Sequence[str]) -> list[str]:
    """With a name for each column that has none."""
    stated = set(map(fold, names))
    return [
        name or column + "_1" * (column in stated)
        for name, column in zip(names, numbered(len(names)), strict=True)
    ]


def is_settled(rows: Sequence[Row], options: Options) -> bool:
    """Whether the first rows of a pipe say enough, so that waiting for more would only delay them."""
    if not rows:
        return False
    last = rows[-1]
    if recognised(rows, options) is not None:
        return len(rows) > 1 or any(len(cell) > 1 for cell in last.cells)
    if len(last.filled) > 1 and (options.header is not None or all(map(is_figure, last.filled))):
        return True
    alike = sum(len(row.cells) == len(last.cells) for row in rows)
    return alike >= (2 if len(last.filled) > 1 and not last.cells[0].endswith(":") else _TITLE_ROWS)


def recognised(rows: Sequence[Row], options: Options) -> int | None:
    """The first row that holds the names that are sought, or the usual ones."""
    if options.header is False:
        return None
    expected = {plain(name) for name in options.expected} - {""}
    for index, row in enumerate(rows[:_TITLE_ROWS]):
        cells, below = {plain(cell) for cell in row.filled}, rows[index + 1 :]
        if all(map(is_figure, row.filled)):
            break
        if below and len(row.cells) > max(len(other.cells) for other in below) + 1:
            continue  # a sentence, such as "Mail from Ann to Bob"
        sought = len(cells & expected) >= min(2, len(expected)) > 0
        usual = edge_names(row.cells) is not None or ("op" in cells and len(cells) > 2)
        # Vertices may be called u and v too.
        if (sought or usual) and not (all(len(cell) == 1 for cell in cells) and _recurs(row, below)):
            return index
    return None


def _top(rows: Sequence[Row]) -> int:
    """The first row that is no title. A title has no figure of its own, or is a label and its value."""
    [(width, _)] = Counter(len(row.cells) for row in reversed(rows)).most_common(1)
    for index, row in enumerate(rows[:_TITLE_ROWS]):
        below = rows[index + 1 :]
        if not below or all(map(is_figure, row.filled)) or _recurs(row, below):
            return index
        is_label = row.cells[0].endswith(":") or (
            ": " in row.cells[0] and plain(row.cells[0]) not in ROW_NUMBERS
        )
        is_alone = len(row.filled) == 1 and any(len(other.filled) > 1 for other in below)
        is_above_header = (
            len(row.filled) < len(below[0].filled) and len(below) > 1 and _is_header(below[0], below[1:])
        )
        fits = len(row.filled) <= width <= len(row.cells) + (not any(other.cells[-1] for other in below))
        if not is_label and _lists_keys(row, below):
            return index
        if fits and not (is_label or is_alone or is_above_header):
            return index
    return 0


def _is_numbering(cells: Sequence[str]) -> bool:
    return len(cells) > 1 and all(cell == str(position) for position, cell in enumerate(cells))


def _is_header(row: Row, below: Sequence[Row]) -> bool | None:
    if _is_numbering(row.cells[1:]) and not is_figure(row.cells[0]):
        return not row.cells[0] or (bool(below) and all(is_figure(other.cells[0]) for other in below))
    if any(map(is_figure, row.filled)) or _recurs(row, below):
        return False
    for position, cell in enumerate(row.cells):
        column = [other.cells[position] for other in below if position < len(other.cells)]
        if cell and 2 * sum(map(is_figure, column)) > sum(map(bool, column)):
            return True
    if any(len(cell) > 1 and plain(cell) in BESIDE_EDGE | {"id", "name"} for cell in row.cells):
        return True
    return False if any(cell.lower() in OPS and len(cell) > 1 for cell in row.cells) else None


def _lists_keys(row: Row, below: Sequence[Row]) -> bool:
    """Whether it is a row of another width, as in an adjacency list, rather than a sentence."""
    keys = {cell for other in below for cell in other.filled}
    return len(row.filled) > 1 and 2 * sum(cell in keys for cell in row.filled) > len(row.filled)


def _recurs(row: Row, below: Sequence[Row]) -> bool:
    """Keys come back in later rows, and the names of columns do not."""
    cells = set(row.filled)
    return any(not cells.isdisjoint(other.cells) for other in below if len(other.cells) == len(row.cells))
