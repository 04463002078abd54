"""What the passes share while they plan one query and its subqueries."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from sqlglot import exp

from ivm.duck.binder import Binder
from ivm.duck.syntax import render, verbatim
from ivm.operators.expressions import has_parameter, parameter
from ivm.operators.lookup import Lookup
from ivm.operators.protocol import Operator
from ivm.planner.block import Block
from ivm.planner.expression_types import Types
from ivm.planner.names import Names
from ivm.planner.scopes import Budget, Finder, Scope
from ivm.planner.stability import Calls


class Subquery(NamedTuple):
    """A subquery in an expression, as a function of the outer values that it reads."""

    kind: str
    #: The expression, with {} for the relation.
    form: str
    relation: Operator
    #: The relation's columns that the expression reads.
    columns: frozenset[str] = frozenset()
    moves: bool = False


@dataclass
class Context:
    names: Names
    calls: Calls
    binder: Binder
    #: The one that was asked for.
    algorithm: str
    #: The passes call each other through these: a query to its block, and an expression's names to `Ref`s.
    query: Callable[["Context", exp.Expr], Block]
    bind: Callable[["Context", exp.Expr, Scope], exp.Expr]
    budget: Budget = field(default_factory=Budget)
    scans: int = 0
    subqueries: list[Subquery] = field(default_factory=list)
    #: Inside a subquery: finds a column of the queries around it, and gives a parameter for it.
    outer: Finder | None = None
    depth: int = 0
    #: The view's own time zone, if it has one.
    zone: str | None = None
    #: More lines for EXPLAIN.
    notes: list[tuple[str, str]] = field(default_factory=list)

    def types(self, block: Block) -> Types:
        return Types(block.relations, self.names.quoted_tables, self.binder)

    def is_correlated(self, operator: Operator) -> bool:
        return bool(self.depth) and has_parameter(operator.rows(self.names.quoted_tables))

    def placed(self, lookup: Lookup) -> Lookup:
        """Only a correlated one depends on where it stands. Any other is one stage wherever it occurs."""
        return replace(lookup, depth=self.depth) if self.is_correlated(lookup) else lookup

    @contextmanager
    def inside(self, find: Finder) -> Iterator[list[exp.Expr]]:
        """Around the planning of a subquery. Yields the outer values of its parameters, as they are met."""
        enclosing = self.outer
        arguments: list[exp.Expr] = []

        def outer(column: exp.Column) -> exp.Expr | None:
            value = find(column) or (enclosing and enclosing(column))
            return None if value is None else as_parameter(value, arguments)

        with self.seeing(outer):
            yield arguments

    @contextmanager
    def seeing(self, outer: Finder | None) -> Iterator[None]:
        before, self.outer = self.outer, outer
        self.depth += 1
        try:
            yield
        finally:
            self.outer = before
            self.depth -= 1


def as_parameter(value: exp.Expr, arguments: list[exp.Expr]) -> exp.Expr:
    texts = list(map(render, arguments))
    if (text := render(value)) not in texts:
        texts.append(text)
        arguments.append(value)
    return verbatim(parameter(texts.index(text)))
