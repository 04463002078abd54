"""One SELECT while it is being planned: a flat join of operators, and expressions over their columns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, islice

from sqlglot import exp

from ivm.duck.syntax import bare, render, verbatim
from ivm.operators.distinct import Distinct
from ivm.operators.expressions import Ref, Sql, refs, substitute
from ivm.operators.protocol import Operator, walk
from ivm.operators.select import Select
from ivm.operators.union_all import UnionAll
from ivm.operators.values import Values
from ivm.planner.refusals import NotIncremental
from ivm.planner.scopes import Item

MAX_OPERATORS = 2000

#: A role is unique, so an expression keeps its meaning when its block melts into another.
_roles = count()


@dataclass
class Block:
    """Every column name in it has been replaced by a `Ref`."""

    #: By role, each with its name in the query.
    inputs: dict[int, tuple[str, Operator]] = field(default_factory=dict)
    conditions: list[exp.Expr] = field(default_factory=list)
    outputs: list[Item] = field(default_factory=list)
    #: None unless the block has yet to aggregate.
    groups: list[exp.Expr] | None = None
    having: list[exp.Expr] = field(default_factory=list)
    qualify: list[exp.Expr] = field(default_factory=list)
    order: list[exp.Expr] = field(default_factory=list)
    #: LIMIT and OFFSET, by those names in lower case.
    limits: dict[str, exp.Expr] = field(default_factory=dict)
    #: Whether an input was written with ORDER BY, which an aggregate such as `list` would show.
    has_ordered_input: bool = False
    #: Where the columns of earlier inputs are, now that `pack` has made those one.
    moved: dict[Ref, Ref] = field(default_factory=dict)

    @classmethod
    def over(cls, relation: Operator, names: Sequence[str]) -> "Block":
        """A block that reads all of one relation."""
        block = cls()
        block.outputs = list(map(Item, names, block.add(relation).values()))
        return block

    @property
    def relations(self) -> tuple[Operator, ...]:
        return tuple(relation for _, relation in self.inputs.values())

    @property
    def values(self) -> list[exp.Expr]:
        return [item.value for item in self.outputs]

    @property
    def results(self) -> list[exp.Expr]:
        """The expressions that are evaluated after any grouping."""
        return [*self.values, *self.having, *self.qualify, *self.order]

    @property
    def limit(self) -> str:
        return " ".join(map(render, self.limits.values()))

    def located(self, expression: exp.Expr) -> Sql:
        """An expression as text, over the inputs as they are now."""

        def follow(ref: Ref) -> str:
            return follow(self.moved[ref]) if ref in self.moved else ref.sql

        return substitute(render(expression), follow)

    def freeze(self, expression: exp.Expr) -> Sql:
        """The same, with the block's roles numbered from 0."""
        numbers = {role: number for number, role in enumerate(self.inputs)}
        return substitute(self.located(expression), lambda ref: Ref(numbers[ref.role], ref.column).sql)

    def key_text(self, expression: exp.Expr) -> Sql:
        """The text by which an expression is known as a key of a group."""
        return self.freeze(bare(expression))

    def roles(self, expression: exp.Expr) -> set[int]:
        return {ref.role for ref in refs(self.located(expression))}

    def add(self, relation: Operator) -> dict[str, exp.Expr]:
        """Join one more input, and return its columns."""
        if next(islice(walk(relation), MAX_OPERATORS, None), None):
            raise NotIncremental(f"a query that unfolds to more than {MAX_OPERATORS:,} operators")
        role = next(_roles)
        self.inputs[role] = "", relation
        return {name: verbatim(Ref(role, name).sql) for name in relation.columns}

    def join(self, other: "Block") -> None:
        self.inputs |= other.inputs
        self.conditions += other.conditions
        self.moved |= other.moved
        self.has_ordered_input |= other.has_ordered_input or bool(other.order)

    def select(self, values: Iterable[exp.Expr]) -> Select:
        values = list(values)
        if any(value.find(exp.Window) for value in values):
            raise NotIncremental("a window function in this place")
        conditions = tuple(map(self.freeze, self.conditions))
        return Select(self.relations, conditions, tuple(map(self.freeze, values)))

    def relation(self) -> Operator:
        """Its outputs as an operator with columns c0, c1 and so on."""
        select = self.select(self.values)
        only = select.inputs[0] if len(select.inputs) == 1 and not select.conditions else None
        if isinstance(only, Distinct | UnionAll | Values):
            return only if select.outputs == tuple(Ref(0, name).sql for name in only.columns) else select
        return select

    def pack(self, values: Sequence[exp.Expr] = ()) -> list[exp.Expr]:
        """Make one input of the join, with all its columns and then these values, which it returns."""
        old = [Ref(role, name) for role, (_, relation) in self.inputs.items() for name in relation.columns]
        select = self.select([*(verbatim(ref.sql) for ref in old), *values] or [exp.Null()])
        self.inputs, self.conditions = {}, []
        new = list(self.add(select).values())
        self.moved |= {ref: refs(column.name)[0] for ref, column in zip(old, new, strict=False)}
        return new[len(old) : len(old) + len(values)]

    def unnest(self, calls: Sequence[exp.Expr]) -> list[exp.Expr]:
        """`pack`, for calls of UNNEST, which give a row for each element."""
        columns = self.pack(calls)
        [select] = self.relations
        assert isinstance(select, Select)
        self.wrap(replace(select, unnested=frozenset(map(self.column, columns))))
        return columns

    def wrap(self, operator: Operator) -> dict[str, exp.Expr]:
        """Put an operator in the place of the only input, whose columns it has too. Returns all its own."""
        [role] = self.inputs
        self.inputs[role] = "", operator
        return {name: verbatim(Ref(role, name).sql) for name in operator.columns}

    def column(self, value: exp.Expr) -> str:
        """The name of a column of the only input."""
        return refs(self.freeze(value))[0].column

    def rewrite(self, change: Callable[[exp.Expr], exp.Expr]) -> None:
        """Transform the results, from the top down."""
        self.outputs = [Item(item.name, item.value.transform(change)) for item in self.outputs]
        for roots in (self.having, self.qualify, self.order):
            roots[:] = [root.transform(change) for root in roots]


def outermost(roots: Iterable[exp.Expr], test: Callable[[exp.Expr], object]) -> list[exp.Expr]:
    """The nodes that pass a test, and lie in no other that does. Each text comes once."""
    found = (node for root in roots for node in root.dfs(prune=lambda n: bool(test(n))) if test(node))
    return list({render(node): node for node in found}.values())


def replacing(
    test: Callable[[exp.Expr], object], replacements: Mapping[str, exp.Expr]
) -> Callable[[exp.Expr], exp.Expr]:
    """A transformation of the nodes that pass a test, by their text."""
    return lambda node: (
        replacements[text].copy() if test(node) and (text := render(node)) in replacements else node
    )
