"""Graphviz's DOT. The keys are the nodes' names, without ports."""

import re
from collections.abc import Generator, Iterable, Iterator
from itertools import pairwise, product

from ivm.sources.files.graphs.edges import Edge, EdgeTable
from ivm.sources.files.graphs.tokens import Tokens
from ivm.sources.files.text import Block

_TOKEN = re.compile(
    r"(?P<blank>[ \t\n]+|(?://|#).*|/\*(?s:.*?)\*/)"
    r"|(?P<mark>--|->|[{}\[\];,:=+])"
    r"|(?P<keyword>(?i:strict|graph|digraph|subgraph|node|edge)(?![\w\x80-\U0010ffff]))"
    r'|(?P<quoted>"(?s:[^"\\]++|\\.)*+")'
    r"|(?P<html><(?:[^<>]++|<[^<>]*+>)*+>)"
    r"|(?P<word>-?(?:\.\d+|\d+\.?\d*)(?:[eE][-+]?\d+)?(?![\w.])|[A-Za-z_\x80-\U0010ffff][\w\x80-\U0010ffff]*)"
)
_ESCAPE = re.compile(r"\\.", re.DOTALL)
_ESCAPED = {'\\"': '"', "\\\n": ""}

#: An ordered set.
Nodes = dict[str, None]


def dot(blocks: Iterable[Block], table: EdgeTable) -> Iterator[Edge]:
    tokens = Tokens(blocks, _TOKEN, table.source)
    is_strict = tokens.text.lower() == "strict" and bool(tokens.take())
    if not (is_directed := tokens.take().lower() == "digraph"):
        table.tell_undirected()
    edges: Iterator[Edge] = _Graph(tokens).body({}, 0)
    yield from _merged(edges, is_directed) if is_strict else edges
    if tokens.kind != "end":
        raise tokens.error("more follows the graph; save each graph in a file of its own")


def _merged(edges: Iterable[Edge], is_directed: bool) -> Iterable[Edge]:
    """In a strict graph, a repeated edge only adds attributes to the first."""
    merged: dict[tuple[str, ...], Edge] = {}
    for edge in edges:
        ends = edge[1:3] if is_directed else tuple(sorted(edge[1:3]))
        old = merged.get(ends, edge)
        merged[ends] = old._replace(attributes={**old.attributes, **edge.attributes})
    return merged.values()


class _Graph:
    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._subgraphs: dict[str, Nodes] = {}

    def body(self, defaults: dict[str, str], depth: int) -> Generator[Edge, None, Nodes]:
        """A graph or a subgraph from its name on: yields its edges, and returns its nodes."""
        tokens = self._tokens
        tokens.check_depth(depth)
        nodes = {} if tokens.kind == "mark" else self._subgraphs.setdefault(self._name(), {})
        if not tokens.accept("{"):
            raise tokens.expected("{")
        while not tokens.accept("}"):
            if tokens.kind == "keyword" and tokens.text.lower() != "subgraph":
                keyword, attributes = tokens.take().lower(), self._attributes()
                defaults = defaults | attributes if keyword == "edge" else defaults
            elif not tokens.accept(";"):
                yield from self._statement(nodes, defaults, depth)
        return nodes

    def _statement(self, nodes: Nodes, defaults: dict[str, str], depth: int) -> Iterator[Edge]:
        tokens, line, chain = self._tokens, self._tokens.line, list[Nodes]()
        while not chain or tokens.accept("--") or tokens.accept("->"):
            if tokens.kind == "keyword" and tokens.text.lower() == "subgraph":
                tokens.take()
            elif (tokens.kind, tokens.text) != ("mark", "{"):
                chain.append(self._nodes())
                continue
            chain.append((yield from self.body(defaults, depth + 1)))
        if len(chain) == 1 and tokens.accept("="):
            self._name()
            return
        attributes = defaults | self._attributes()
        for link in chain if depth else ():
            nodes.update(link)
        for tails, heads in pairwise(chain):
            yield from (Edge(line, tail, head, attributes) for tail, head in product(tails, heads))

    def _nodes(self) -> Nodes:
        nodes: Nodes = {}
        while not nodes or self._tokens.accept(","):
            nodes[self._name()] = None
            while self._tokens.accept(":"):
                self._name()
        return nodes

    def _attributes(self) -> dict[str, str]:
        tokens, attributes = self._tokens, {}
        while tokens.accept("["):
            while not tokens.accept("]"):
                if not (tokens.accept(",") or tokens.accept(";")):
                    name = self._name()
                    attributes[name] = self._name() if tokens.accept("=") else "true"
        return attributes

    def _name(self) -> str:
        tokens = self._tokens
        if tokens.kind == "word":
            return tokens.take()
        if tokens.kind == "html":
            return tokens.take()[1:-1]
        parts: list[str] = []
        while not parts or tokens.accept("+"):
            if tokens.kind != "quoted":
                raise tokens.expected("a name")
            parts.append(_ESCAPE.sub(lambda match: _ESCAPED.get(match[0], match[0]), tokens.take()[1:-1]))
        return "".join(parts)
