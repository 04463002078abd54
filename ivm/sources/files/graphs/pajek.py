"""Pajek's .net: numbered vertices, then their edges as pairs, lists of neighbours or a matrix."""

import re
from collections.abc import Iterable, Iterator

from ivm.errors import InputError
from ivm.sources.files.batch import line_error, shown
from ivm.sources.files.graphs.edges import Edge, EdgeTable, labelled
from ivm.sources.files.names import as_number
from ivm.sources.files.text import Block

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_EDGES = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
#: The other parts of a project file, each of which has a `*Vertices` of its own.
_OTHERS = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


def pajek(blocks: Iterable[Block], table: EdgeTable) -> Iterator[Edge]:
    network = _Network(table)
    edges = [edge for block in blocks for line, text in block.lines() for edge in network.read(line, text)]
    network.end_section()
    labels = network.labels
    unlabelled = {end for edge in edges for end in edge[1:3]} - labels.keys()
    yield from labelled(edges, labels | dict(zip(unlabelled, unlabelled, strict=True)))


class _Network:
    def __init__(self, table: EdgeTable) -> None:
        self.labels: dict[str, str] = {}
        self._table = table
        self._section = ""
        self._vertices: int | None = None
        #: The vertices of the first side, in a network of two.
        self._left = 0
        self._line = self._rows = 0

    def read(self, line: int, text: str) -> list[Edge]:
        self._line, words = line, [quoted or bare for quoted, bare in _WORD.findall(text)]
        if not words or words[0].startswith("%"):
            return []
        if words[0].startswith("*"):
            self._begin(words[0].lower().rstrip(":"), words[1:])
        elif self._section == "*vertices":
            self.labels[self._vertex(words[0])] = words[1] if words[1:] else words[0]
        elif self._section == "*matrix":
            return self._matrix_row(words)
        elif self._section.endswith("list"):
            return [Edge(line, self._vertex(words[0]), self._vertex(word), {}) for word in words[1:]]
        elif self._section in _EDGES:
            src, dst, weight = (*words, "", "")[:3]
            attributes = {} if as_number(weight) is None else {"weight": weight}
            return [Edge(line, self._vertex(src), self._vertex(dst), attributes)]
        return []

    def end_section(self) -> None:
        if self._section == "*matrix" and self._rows < (self._left or self._vertices or 0):
            raise self._error(f"the matrix is truncated after {self._rows:,} rows")

    def _begin(self, section: str, words: list[str]) -> None:
        self.end_section()
        if section == "*vertices" and self._section in _OTHERS:
            return
        if section == "*vertices":
            if self._vertices is not None:
                raise self._error("a second network begins; save each in a file of its own")
            if not re.fullmatch(r"[0-9]{1,18}( [0-9]{1,18})?", " ".join(words)):
                raise self._error("expected the number of vertices")
            self._vertices, self._left = int(words[0]), int(words[-1]) * (len(words) - 1)
        elif section not in (*_EDGES, *_OTHERS, "*network"):
            raise self._error(f"there is no section {shown(section)} in a Pajek network")
        self._section, self._rows = section, 0
        if section.startswith("*edges"):
            self._table.tell_undirected()

    def _matrix_row(self, words: list[str]) -> list[Edge]:
        self._rows += 1
        if len(words) != (width := (self._vertices or 0) - self._left) or None in map(as_number, words):
            raise self._error(f"expected a row of {width:,} numbers")
        src = self._vertex(str(self._rows))
        cells = enumerate(words, self._left + 1)
        return [Edge(self._line, src, str(dst), {"weight": word}) for dst, word in cells if as_number(word)]

    def _vertex(self, word: str) -> str:
        if not (word.isdecimal() and len(word) < 19 and 1 <= int(word) <= (self._vertices or 0)):
            raise self._error(f"vertex {shown(word)} is not a number from 1 to {self._vertices or 0}")
        return str(int(word))

    def _error(self, cause: str) -> InputError:
        return line_error(self._table.source, self._line, cause)
