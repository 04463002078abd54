"""GML: nested lists of keys and values, such as `graph [ edge [ source 1 target 2 ] ]`."""

import html
import re
from collections.abc import Iterable, Iterator

from ivm.sources.files.batch import line_error, shown
from ivm.sources.files.graphs.edges import Edge, EdgeTable, labelled
from ivm.sources.files.graphs.tokens import Tokens
from ivm.sources.files.text import Block

_TOKEN = re.compile(r'(?P<blank>\s+|#.*)|(?P<mark>[\[\]])|(?P<quoted>"[^"]*")|(?P<word>[^\s\[\]"]+)')
_ENTITY = re.compile(r"&#?\w{1,10};")


def gml(blocks: Iterable[Block], table: EdgeTable) -> Iterator[Edge]:
    tokens = Tokens(blocks, _TOKEN, table.source)
    #: The open lists: their keys, lines, and plain values so far.
    path: list[tuple[str, int, dict[str, str]]] = [("", 0, {})]
    edges: list[Edge] = []
    labels: dict[str, str] = {}
    graph = None
    while tokens.kind != "end" or len(path) > 1:
        if len(path) > 1 and tokens.accept("]"):
            key, line, values = path.pop()
            if len(path) == 1 and key == "graph":
                if graph is not None:
                    raise line_error(
                        table.source, line, "a second graph begins; save each in a file of its own"
                    )
                graph = values
            elif len(path) == 2 and key == "node":
                labels[values.get("id", "")] = values.get("label", "")
            elif len(path) == 2 and key == "edge":
                edges.append(Edge(line, values.pop("source", ""), values.pop("target", ""), values))
            continue
        if tokens.kind != "word":
            raise tokens.expected("a key or ]")
        line, key = tokens.line, tokens.take()
        if tokens.accept("["):
            path.append((key, line, {}))
            tokens.check_depth(len(path))
        elif tokens.kind in ("word", "quoted"):
            path[-1][2][key] = _ENTITY.sub(lambda match: html.unescape(match[0]), tokens.take().strip('"'))
        else:
            raise tokens.expected(f"the value of {shown(key)}")
    for edge in edges:
        for role, end in (("source", edge.src), ("target", edge.dst)):
            if not end or (labels and end not in labels):
                raise line_error(table.source, edge.line, f"the edge's {role} {shown(end)} is no node's id")
    if (graph or {}).get("directed") != "1":
        table.tell_undirected()
    yield from labelled(edges, labels) if labels else edges
