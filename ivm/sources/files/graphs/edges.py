"""Edges with attributes, as batches: the columns are src, dst, and one for each attribute."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ivm.sources.files.batch import COLUMN_LIMIT, Batch, Options, line_error
from ivm.sources.files.header import completed, unique
from ivm.sources.files.promises import as_declared

_BATCH_EDGES = 1 << 15


class Edge(NamedTuple):
    line: int
    src: str
    dst: str
    attributes: Mapping[str, str]


class EdgeTable:
    """`types` holds those that the file declares for attributes."""

    def __init__(self, source: str, options: Options) -> None:
        self.source = source
        self.types: dict[str, pa.DataType] = {}
        self._options = options
        self._attributes: dict[str, None] = {}
        self._names = ["src", "dst"]
        self._is_told = False

    def batches(self, edges: Iterable[Edge]) -> Iterator[Batch]:
        rest = iter(edges)
        while len(part := list(islice(rest, _BATCH_EDGES))) == _BATCH_EDGES:
            yield self.batch(part)
        yield self.batch(part)

    def batch(self, edges: list[Edge]) -> Batch:
        self._attributes.update((name, None) for edge in edges for name in edge.attributes)
        if len(self._attributes) > COLUMN_LIMIT:
            cause = f"the edges have more different attributes than the limit of {COLUMN_LIMIT:,}"
            raise line_error(self.source, edges[-1].line, cause)
        if len(self._names) < 2 + len(self._attributes):
            self._names = completed(unique(["src", "dst", *self._attributes], self.source, self._options))
        columns: list[list[str | None]] = [[edge.src for edge in edges], [edge.dst for edge in edges]]
        columns += [[edge.attributes.get(name) for edge in edges] for name in self._attributes]
        table = pa.table([pa.array(column, pa.string()) for column in columns], names=self._names)
        batch = Batch(table, np.array([edge.line for edge in edges], np.int64), self.source, edge_list=True)
        named = zip(self._attributes, self._names[2:], strict=True)
        return as_declared(batch, {name: self.types[own] for own, name in named if own in self.types})

    def tell_undirected(self) -> None:
        if self._options.mirror and not self._is_told:
            self._is_told = True
            self._options.note(f"{self.source}: each undirected edge is read once, in the direction written")


def labelled(edges: Iterable[Edge], labels: Mapping[str, str]) -> Iterator[Edge]:
    """With the vertices' labels in place of their numbers, if each has a label of its own."""
    keys = set(labels.values())
    if len(keys) < len(labels) or "" in keys:
        return iter(edges)
    return (Edge(line, labels[src], labels[dst], attributes) for line, src, dst, attributes in edges)
