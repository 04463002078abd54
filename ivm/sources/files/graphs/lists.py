"""Formats in which a line holds the edges of one vertex, or one edge and its attributes."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import islice

from ivm.errors import InputError
from ivm.sources.files import dialect as dialects
from ivm.sources.files.batch import Batch, Options, line_error, shown
from ivm.sources.files.graphs.edges import Edge, EdgeTable
from ivm.sources.files.header import SAMPLE_ROWS
from ivm.sources.files.names import as_number
from ivm.sources.files.text import Block

_COMMENT = re.compile(r"\s*([#%]|$)")
_INTEGERS = re.compile(r"[-\d\s,;:]*")
_WITH_DATA = re.compile(r"(\S+) (\S+) (\{.*\})\s*")
_METIS_SIZE = re.compile(r"\s*([0-9]{1,18})\s+([0-9]{1,18})(?:\s+([01]{1,3})(?:\s+([0-9]{1,4}))?)?\s*")
#: So many pairs of vertices that list each other are no accident of an edge list.
_CONVINCING_PAIRS = 10


class _Lines(ABC):
    start = 1
    held_from = None

    def __init__(self, source: str, options: Options) -> None:
        self._table = EdgeTable(source, options)
        self._line = 0

    def parse(self, block: Block) -> Batch:
        edges: list[Edge] = []
        for self._line, text in block.lines():
            if not self._skips(text):
                edges += self._edges(text)
        return self._table.batch(edges)

    def finish(self) -> None:
        return

    def _skips(self, text: str) -> bool:
        return _COMMENT.match(text) is not None

    @abstractmethod
    def _edges(self, text: str) -> Iterable[Edge]: ...

    def _error(self, cause: str) -> InputError:
        return line_error(self._table.source, self._line, cause)


class Adjacency(_Lines):
    """A vertex, perhaps a colon, and its neighbours."""

    def __init__(self, head: Block, source: str, options: Options) -> None:
        super().__init__(source, options)
        lines = _sample(head)
        self.start = lines[0][0] + 1 if lines and options.header else 1
        self._is_stated = options.delimiter is not None
        texts = [text for _, text in lines]
        self._dialect = dialects.stated(options.delimiter or self._delimiter(texts))

    def _delimiter(self, lines: list[str]) -> str:
        marks = [
            mark for mark in "\t,;" if any(mark in line for line in lines if not _INTEGERS.fullmatch(line))
        ]
        if len(marks) > 1:
            raise InputError(
                f"{self._table.source}: both {marks[0]!r} and {marks[1]!r} could separate the vertices; "
                "say which with --delimiter"
            )
        return marks[0] if marks else dialects.SPACE

    def _cells(self, text: str) -> list[str]:
        if (cells := self._dialect.cells(text)) is None:
            raise self._error("the quotes do not pair")
        return cells

    def _edges(self, text: str) -> Iterable[Edge]:
        if not self._is_stated and _INTEGERS.fullmatch(text):
            keys = re.findall(r"-?\d+", text)
        elif labelled := re.match(rf'\s*([^"{re.escape(self._dialect.delimiter)}]+?)\s*:(\s|$)', text):
            keys = [labelled[1], *self._cells(text[labelled.end() :])]
        else:
            keys = self._cells(text)
        return [Edge(self._line, keys[0], key, {}) for key in keys[1:] if key]


class Sif(Adjacency):
    """Cytoscape's: a vertex, a kind of interaction, and its neighbours. Names have spaces only among tabs."""

    def _delimiter(self, lines: list[str]) -> str:
        return "\t" if any("\t" in line for line in lines) else dialects.SPACE

    def _edges(self, text: str) -> Iterable[Edge]:
        src, *others = list(filter(None, self._cells(text))) or [""]
        if len(others) == 1:
            raise self._error("expected a vertex, a kind of interaction, and at least one more vertex")
        return [Edge(self._line, src, dst, {"interaction": others[0]}) for dst in others[1:]]


class Matrix(Adjacency):
    """Each number but zero is an edge. Rows and columns have labels, or are numbered from 1."""

    def __init__(self, head: Block, source: str, options: Options) -> None:
        super().__init__(head, source, options)
        self.start, self._has_header = 1, options.header
        self._labels: list[str] = []
        self._rows = 0
        self._has_row_labels = False

    def _delimiter(self, lines: list[str]) -> str:
        return dialects.sniff(lines, self._table.source).delimiter

    def _edges(self, text: str) -> Iterable[Edge]:
        cells = self._cells(text)
        if not self._labels:
            if self._has_header or (self._has_header is None and None in map(as_number, cells)):
                self._labels = cells if cells[0] else cells[1:]
                return []
            self._labels = [str(number) for number in range(1, len(cells) + 1)]
        if not self._rows:
            self._has_row_labels = len(cells) > len(self._labels) or as_number(cells[0]) is None
            self._labels = self._labels[self._has_row_labels - len(cells) :]
        self._rows += 1
        values = cells[self._has_row_labels :]
        if len(values) != len(self._labels) or any(value and as_number(value) is None for value in values):
            raise self._error(f"expected a row of {len(self._labels):,} numbers")
        if not self._has_row_labels and self._rows > len(self._labels):
            raise self._not_square()
        src = cells[0] if self._has_row_labels else self._labels[self._rows - 1]
        pairs = zip(self._labels, values, strict=True)
        return [Edge(self._line, src, dst, {"weight": value}) for dst, value in pairs if as_number(value)]

    def finish(self) -> None:
        if not self._has_row_labels and self._rows != len(self._labels):
            raise self._not_square()

    def _not_square(self) -> InputError:
        return self._error("the matrix is not square; if it has two sides, label its rows and columns")


class WithData(_Lines):
    """NetworkX's edge list, whose third field is a dictionary with spaces and commas of its own."""

    def _edges(self, text: str) -> Iterable[Edge]:
        if not (match := _WITH_DATA.fullmatch(text)):
            raise self._error("expected two vertices and {...}, as on the first line")
        return [Edge(self._line, match[1], match[2], {"data": match[3]})]


def has_data(head: Block) -> bool:
    """With no attribute in sight, it is an edge list like any other."""
    if b"{'" not in head.data:
        return False
    return all(_WITH_DATA.fullmatch(text) for _, text in _sample(head))


class Metis(_Lines):
    """After a line of sizes, line i lists the neighbours of vertex i. So each edge is listed twice."""

    def __init__(self, head: Block, source: str, options: Options) -> None:
        super().__init__(source, options)
        self._line, text = (_sample(head, 1) or [(1, "")])[0]
        if not (size := _METIS_SIZE.fullmatch(text)):
            raise self._error("expected METIS's first line: the numbers of vertices and edges")
        self.start = self._line + 1
        self._vertices, self._declared = int(size[1]), int(size[2])
        has_size, has_weights, self._is_weighted = (flag == "1" for flag in (size[3] or "").zfill(3))
        self._skipped = has_size + has_weights * int(size[4] or 1)
        self._vertex = self._listed = 0

    def finish(self) -> None:
        if self._listed != 2 * self._declared:
            self._line = self.start - 1
            raise self._error(
                f"{self._declared:,} edges are declared, each to be listed twice, "
                f"but the file has {self._listed:,} neighbours"
            )

    def fits(self, head: Block) -> bool:
        """Whether the lines so far list each other, as an edge list's would not. This uses the parser up."""
        unanswered, pairs = set[tuple[int, int]](), 0
        for _, text in islice(head.lines(), self.start - 1, None):
            if self._skips(text):
                continue
            for edge in self._edges(text):
                if (other := int(edge.dst)) > self._vertex:
                    unanswered.add((self._vertex, other))
                elif (other, self._vertex) in unanswered:
                    pairs += 1
                else:
                    return False
            if pairs >= _CONVINCING_PAIRS:
                return True
        return self._vertex >= self._vertices and len(unanswered) == pairs == self._declared > 1

    def _skips(self, text: str) -> bool:
        return text.startswith("%") or (self._vertex >= self._vertices and not text.strip())

    def _edges(self, text: str) -> Iterable[Edge]:
        self._vertex += 1
        words = text.split()[self._skipped :]
        if self._vertex > self._vertices:
            raise self._error(f"only {self._vertices:,} vertices are declared")
        if self._is_weighted and len(words) % 2:
            raise self._error("a neighbour lacks its weight")
        others = words[:: 1 + self._is_weighted]
        for word in others:
            if not (word.isdecimal() and len(word) < 19 and 1 <= int(word) <= self._vertices):
                raise self._error(f"vertex {shown(word)} is not a number from 1 to {self._vertices}")
        self._listed += len(others)
        weights = [{"weight": word} for word in words[1::2]] if self._is_weighted else [{}] * len(others)
        pairs = zip(others, weights, strict=True)
        return [Edge(self._line, str(self._vertex), str(int(dst)), weight) for dst, weight in pairs]


def is_metis(head: Block) -> bool:
    try:
        return Metis(head, "", Options()).fits(head)
    except InputError:
        return False


def _sample(head: Block, size: int = SAMPLE_ROWS) -> list[tuple[int, str]]:
    return list(islice((line for line in head.lines() if not _COMMENT.match(line[1])), size))
