"""GraphML and GEXF. In both, an `edge` has a `source` and a `target`, and the keys are the nodes' ids."""

from collections.abc import Iterable, Iterator
from xml.parsers import expat

import pyarrow as pa

from ivm.errors import InputError
from ivm.sources.files.batch import DEPTH_LIMIT, FIELD_LIMIT, LINE_LIMIT, line_error, shown
from ivm.sources.files.graphs.edges import Edge, EdgeTable
from ivm.sources.files.text import Block

_TYPES = dict.fromkeys(["int", "integer", "long"], pa.int64()) | dict.fromkeys(
    ["float", "double"], pa.float64()
)
#: What GEXF writes on the edge's own element.
_INLINE = ("weight", "label", "kind", "start", "end", "timestamp")


def markup(pieces: Iterable[Block], table: EdgeTable) -> Iterator[Edge]:
    document, fed = _Document(table), 0
    try:
        for piece in pieces:
            document.parser.Parse(piece.data)
            if (fed := fed + len(piece.data)) - document.parser.CurrentByteIndex > LINE_LIMIT:
                raise document.error(f"a tag is longer than the limit of {LINE_LIMIT >> 20} MiB")
            yield from document.edges
            document.edges.clear()
        document.parser.Parse(b"", True)
    except expat.ExpatError as error:
        cause = f"the XML is truncated or damaged ({expat.ErrorString(error.code)})"
        raise line_error(table.source, error.lineno, cause) from None
    yield from document.edges
    document.finish()


class _Document:
    def __init__(self, table: EdgeTable) -> None:
        self.edges: list[Edge] = []
        self.parser = expat.ParserCreate("utf-8")
        self.parser.buffer_text = True
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CharacterDataHandler, self.parser.EntityDeclHandler = self._characters, self._entity
        self._table = table
        #: The open elements, with their attributes.
        self._path: list[tuple[str, dict[str, str]]] = []
        #: The edges' attributes by id, their defaults by name, and those of the open edge.
        self._names: dict[str, str] = {}
        self._defaults: dict[str, str] = {}
        self._values: dict[str, str] = {}
        self._text: str | None = None
        self._line = self._graphs = self._seen = self._declared = 0

    def error(self, cause: str) -> InputError:
        return line_error(self._table.source, self.parser.CurrentLineNumber, cause)

    def finish(self) -> None:
        if self._seen < self._declared:
            raise self.error(f"{self._declared:,} edges are declared, but the file has {self._seen:,}")

    def _start(self, tag: str, own: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        parent = self._path[-1][0] if self._path else ""
        self._path.append((tag, own))
        if len(self._path) > DEPTH_LIMIT:
            raise self.error(f"the XML is nested deeper than the limit of {DEPTH_LIMIT}")
        if not parent and tag not in ("graphml", "gexf"):
            raise self.error(
                f"the XML is {shown(tag)}, not GraphML or GEXF; save it as one of those, or as CSV"
            )
        if tag == "edge" and parent in ("graph", "edges"):
            self._line, self._values = self.parser.CurrentLineNumber, dict(self._defaults)
            self._values.update((name, own[name]) for name in _INLINE if name in own)
        elif tag == "attvalue" and self._path[-3:-2] and self._path[-3][0] == "edge":
            self._values[self._name(own.get("for", own.get("id", "")))] = own.get("value", "")
        elif (tag == "data" and parent == "edge") or (tag == "default" and self._declares(-2)):
            self._text = ""
        elif self._declares(-1):
            name = self._names[own.get("id", "")] = (
                own.get("attr.name") or own.get("title") or own.get("id", "")
            )
            if type := _TYPES.get(own.get("attr.type") or own.get("type", "")):
                self._table.types[name] = type
        elif tag == "hyperedge":
            raise self.error("a hyperedge has no two ends; write it as edges")
        elif tag in ("graph", "edges"):
            self._graph(own, is_top=len(self._path) == 2)

    def _graph(self, own: dict[str, str], *, is_top: bool) -> None:
        self._graphs += is_top
        if self._graphs > 1:
            raise self.error("a second graph begins; save each in a file of its own")
        if is_top and own.get("edgedefault", own.get("defaultedgetype")) != "directed":
            self._table.tell_undirected()
        if (size := own.get("parse.edges", own.get("count", ""))[:18]).isdecimal():
            self._declared += int(size)

    def _declares(self, depth: int) -> bool:
        """Whether that open element declares an attribute of edges."""
        if len(self._path) < 1 - depth:
            return False
        (_, outer), (tag, own) = self._path[depth - 1], self._path[depth]
        if tag == "key":
            return own.get("for", "all") in ("edge", "all")
        return tag == "attribute" and outer.get("class") == "edge"

    def _end(self, _: str) -> None:
        tag, own = self._path.pop()
        if tag == "edge" and self._path[-1][0] in ("graph", "edges"):
            if not own.get("source") or not own.get("target"):
                raise self.error("the edge lacks its source or its target")
            self.edges.append(Edge(self._line, own["source"], own["target"], self._values))
            self._seen += 1
        elif tag in ("data", "default") and self._text is not None:
            if self._text.strip() and tag == "data":
                self._values[self._name(own.get("key", ""))] = self._text.strip()
            elif self._text.strip():
                self._defaults[self._name(self._path[-1][1].get("id", ""))] = self._text.strip()
            self._text = None

    def _name(self, id: str) -> str:
        return self._names.get(id, id)

    def _characters(self, text: str) -> None:
        if self._text is not None and self._path[-1][0] in ("data", "default"):
            self._text += text
            if len(self._text) > FIELD_LIMIT:
                raise self.error(f"a value is longer than the limit of {FIELD_LIMIT >> 20} MiB")

    def _entity(self, *declaration: object) -> None:
        raise self.error("the XML declares an entity, which could expand without bound; write it out")
