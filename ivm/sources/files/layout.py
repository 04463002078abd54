"""What the first lines of a delimited file say about the rest: CSV, TSV, SNAP, KONECT or DIMACS."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from ivm.sources.files import dialect as dialects
from ivm.sources.files.batch import Options, line_error
from ivm.sources.files.dialect import SPACE, Dialect
from ivm.sources.files.header import SAMPLE_ROWS, Row, could_be_numbering, find_header, is_settled
from ivm.sources.files.names import edge_names, is_figure, numbered
from ivm.sources.files.promises import Promise
from ivm.sources.files.text import Block

_KONECT = re.compile(r"%\s*(sym|asym|bip)\s+(\w+)\s*", re.IGNORECASE)
_DIMACS, _DIMACS_COMMENT = re.compile(r"p\s+[a-z]+\s+\d+\s+\d+\s*"), re.compile(r"c(\s|$)")
_EXCEL_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
#: A mark that no key begins with. "#tag" may be a key.
PLAIN_COMMENT = re.compile(r"\s*[#%]([\s#%]|$)")
_MARKED = re.compile(r"\s*[#%]")


@dataclass(frozen=True)
class FileLayout:
    dialect: Dialect
    #: One for each column; "" for a column to which the header gives none.
    names: list[str]
    named: bool
    #: The number of the first line after the header.
    start: int
    #: Whether the first column holds figures, so that a line beginning with # or % is hardly data.
    numeric: bool = False
    op_column: str | None = None
    edge_list: bool = False
    bipartite: bool = False
    promise: Promise | None = None


def find_layout(head: Block, source: str, options: Options, *, enough: bool) -> FileLayout | None:
    """None if `head` has no row, or if more lines should be awaited and it is not `enough`."""
    text = head.data.decode().split("\n")[:-1]
    lines = [(number, line) for number, line in enumerate(text[: 20 * SAMPLE_ROWS], 1) if line.strip()]
    if not lines:
        return None
    if konect := _KONECT.fullmatch(lines[0][1]):
        return _konect(lines, konect[1].lower(), konect[2].lower(), source, options)
    rest = list(islice((line for line in lines if not _DIMACS_COMMENT.match(line[1])), 2))
    if rest and _DIMACS.fullmatch(rest[0][1]):
        return _dimacs(rest[0], rest[1], source, options) if rest[1:] else None
    if lines[0][1].startswith("```"):
        raise line_error(source, lines[0][0], "the file begins with a Markdown fence; remove both fences")
    delimiter = options.delimiter
    if separator := _EXCEL_SEPARATOR.fullmatch(lines[0][1]):
        delimiter, lines = delimiter or separator[1], lines[1:]
    unmarked = [line for _, line in lines if not _MARKED.match(line)]
    comment = _MARKED if unmarked and unmarked[-1].lstrip()[0].isdigit() else PLAIN_COMMENT
    body = [(number, line) for number, line in lines if not comment.match(line)][:SAMPLE_ROWS]
    if not body:
        return None
    dialect = dialects.stated(delimiter) if delimiter else dialects.sniff([line for _, line in body], source)
    above = [(number, line) for number, line in lines if number < body[0][0]]
    rows = list(_rows(text, body, dialect))
    if above and rows and _is_marked_row(above[-1][1], rows[0], dialect):
        rows.insert(0, Row(above[-1][0], dialect.cells(above.pop()[1]) or []))
    if not rows or not (enough or is_settled(rows, options)):
        return None
    names, named, index = find_header(rows, source, "line", options)
    numeric = index < len(rows) and is_figure(rows[index].cells[0])
    start = rows[index].place if index < len(rows) else rows[-1].place + 1 + "".join(names).count("\n")
    promise = Promise([line for line in lines if line[0] < start], source, options)
    if dialect.delimiter == "," and not named and could_be_numbering(rows[0], options):
        options.note(f"{source}, line {start} is read as data; if pandas numbered the columns, add --header")
    if (
        not named
        and above
        and options.header is None
        and (listed := _listed(above[-1][1], dialect, len(names)))
    ):
        return FileLayout(dialect, listed, True, start, numeric, promise=promise)
    return FileLayout(dialect, names, named, start, numeric, promise=promise)


def _rows(text: list[str], body: list[tuple[int, str]], dialect: Dialect) -> Iterator[Row]:
    """The records that are not blank. One in quotes may take in the lines after it."""
    end = 0
    for number, line in body:
        if number <= end:
            continue
        end, cells = number, dialect.cells(line)
        if cells is None and re.fullmatch(dialect.unfinished, line):
            for last in range(number + 1, min(len(text), number + SAMPLE_ROWS) + 1):
                if '"' in text[last - 1] and (cells := dialect.cells("\n".join(text[number - 1 : last]))):
                    end = last
                    break
        # The parser reports quotes that do not pair, unless they are in a title.
        cells = cells or line.split(dialect.delimiter)
        if any(cells):
            yield Row(number, cells)


def _is_marked_row(line: str, below: Row, dialect: Dialect) -> bool:
    """Whether a line such as "#,src,dst" or "#tag,5" is the table's first row rather than a comment."""
    if dialect.delimiter == SPACE or PLAIN_COMMENT.match(line) or not any(map(is_figure, below.filled)):
        return False
    return len(dialect.cells(line) or ()) == len(below.cells) and (
        dialect.delimiter != "\t" or not line[1].isdigit()
    )


def _listed(comment: str, dialect: Dialect, width: int) -> list[str] | None:
    """The names in a last comment such as SNAP's "# FromNodeId ToNodeId"."""
    text = comment.lstrip("#% \t")
    names = text.split() if dialect.delimiter in " \t" else dialect.cells(text) or []
    fits = len({name.lower() for name in names}) == len(names) == width
    return names if fits and (edge_names(names) or "op" in map(str.lower, names)) else None


def _dimacs(size: tuple[int, str], first: tuple[int, str], source: str, options: Options) -> FileLayout:
    """Each line begins with a letter for its kind, such as `e` for an edge."""
    names = ["kind", "src", "dst", "weight"][: max(len(first[1].split()), 3)]
    return FileLayout(Dialect(SPACE), names, True, first[0], promise=Promise([size], source, options))


def _konect(
    lines: list[tuple[int, str]], structure: str, weights: str, source: str, options: Options
) -> FileLayout | None:
    """Its columns are fixed. Only in a "dynamic" network does the third say added or removed."""
    number, line = next(((number, line) for number, line in lines if not _MARKED.match(line)), (0, ""))
    if not number:
        return None
    width = len(line.split())
    known = ["src", "dst", "op" if weights == "dynamic" else "weight", "time"]
    return FileLayout(
        Dialect(SPACE),
        (known + numbered(width)[len(known) :])[: max(width, 2)],
        True,
        number,
        numeric=True,
        op_column="op" if weights == "dynamic" and width > 2 else None,
        edge_list=True,
        bipartite=structure == "bip",
        promise=Promise([line for line in lines if line[0] < number], source, options),
    )
