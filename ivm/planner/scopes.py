"""Column names to the expressions that they stand for, by DuckDB's rules.

DuckDB has already bound the query, so no name here is ambiguous, and one that is not found is of a kind that
these rules do not cover.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

from sqlglot import exp

from ivm.duck.opaque import BARE_CALLS, lambda_parameters
from ivm.duck.syntax import bare, render, verbatim
from ivm.duck.tokens import Path
from ivm.planner.refusals import NotIncremental
from ivm.quoting import fold, quote

MAX_EXPRESSION_NODES = 50_000

Finder = Callable[[exp.Column], exp.Expr | None]


@dataclass(frozen=True, eq=False)
class Item:
    """A column in sight. It is equal only to itself."""

    name: str
    value: exp.Expr
    #: The column of `range(3) AS z` is called z, and still answers to `range`.
    other_name: str = ""
    #: False if it is known to be no struct. Then `item.id` means an outer table of that name.
    may_have_fields: bool = True


@dataclass
class Scope:
    """The columns of a FROM clause."""

    #: Each relation's full name, folded, and its columns.
    relations: list[tuple[Path, list[Item]]] = field(default_factory=list)
    #: What `*` lists: a column that USING has merged is here once.
    star: list[Item] = field(default_factory=list)

    def __add__(self, other: "Scope") -> "Scope":
        return Scope(self.relations + other.relations, self.star + other.star)

    def columns_of(self, qualifier: Sequence[str]) -> list[Item]:
        wanted = tuple(map(fold, qualifier))
        if not wanted:
            return self.star
        return [
            item
            for path, items in self.relations
            if path[-len(wanted) :] == wanted or (len(path) == 3 and path[::2] == wanted)
            for item in items
        ]

    def find(self, parts: Sequence[str]) -> tuple[Item, Sequence[str]] | None:
        """The column that a dotted name starts with, and the struct fields that follow it."""
        for length in reversed(range(min(len(parts), 4))):
            items, name = self.columns_of(parts[:length]), parts[length]
            item = pick(items, name) or next((i for i in items if i.other_name == fold(name)), None)
            if item and (item.may_have_fields or length + 1 == len(parts)):
                return item, parts[length + 1 :]
        return None


class Budget:
    """Substitution can double an expression at each level of subqueries."""

    def __init__(self) -> None:
        self._left = MAX_EXPRESSION_NODES

    def copy(self, value: exp.Expr) -> exp.Expr:
        self._left -= sum(1 for _ in value.walk())
        if self._left < 0:
            raise NotIncremental(
                f"a query whose expressions unfold to more than {MAX_EXPRESSION_NODES:,} terms"
            )
        return value.copy()


def pick(items: Sequence[Item], name: str) -> Item | None:
    return next((item for item in items if fold(item.name) == fold(name)), None)


def with_values(items: Sequence[Item], values: Sequence[exp.Expr]) -> list[Item]:
    return [replace(item, value=value) for item, value in zip(items, values, strict=True)]


def look_up(column: exp.Column, scope: Scope, budget: Budget, alias: Finder | None = None) -> exp.Expr | None:
    """What a name stands for in one query. `alias` has the first say."""
    value = alias(column) if alias else None
    fields: Sequence[str] = ()
    if value is None and (found := scope.find([part.name for part in column.parts])):
        value, fields = found[0].value, found[1]
    if value is None:
        return None
    return reduce(field_of, fields, operand(budget.copy(value)))


def field_of(struct: exp.Expr, name: str) -> exp.Expr:
    return exp.Dot(this=exp.Paren(this=struct), expression=verbatim(quote(name)))


def resolve(root: exp.Expr, scope: Scope, find: Finder) -> None:
    """Replace every column below a node."""
    for dot in list(root.find_all(exp.Dot)):
        _unchain(dot, scope)
    for number in list(root.find_all(exp.PositionalColumn)):
        columns = [item for _, items in scope.relations for item in items]
        number.replace(operand(columns[int(number.name) - 1].value.copy()))
    for column in list(root.find_all(exp.Column)):
        parts = [part.name for part in column.parts]
        is_of_table = parts[1:] and pick(scope.columns_of(parts[:1]), parts[1])  # that goes before a lambda's
        if _is_parameter(column, parts[0]) and not is_of_table:
            continue
        if value := find(column):
            column.replace(value)
        elif fold(parts[0]) not in BARE_CALLS:
            raise NotIncremental(f"the whole-row reference {quote(*parts)}")


def operand(value: exp.Expr) -> exp.Expr:
    """An expression that can stand anywhere, and mean what a column that holds it would."""
    inner = bare(value)
    number = inner.this if isinstance(inner, exp.Neg) else inner
    if isinstance(number, exp.Literal):
        # A literal adapts its type to its neighbours, and a column does not.
        return exp.Anonymous(this="COALESCE", expressions=[inner])
    return (
        value if isinstance(value, exp.Paren | exp.Var | exp.Anonymous | exp.Cast) else exp.Paren(this=value)
    )


def expand_star(node: exp.Expr, scope: Scope, bind: Callable[[exp.Expr], exp.Expr]) -> list[Item]:
    """The columns of `*` or `t.*`, with EXCLUDE, REPLACE and RENAME applied."""
    star = node.this if isinstance(node, exp.Column) else node
    qualifier = [part.name for part in node.parts[:-1]] if isinstance(node, exp.Column) else []
    items = scope.columns_of(qualifier)
    if not items or star.args.get("ilike"):
        raise NotIncremental(f"`{render(node)}`")

    def means(name: exp.Expr, item: Item) -> bool:
        table = [part.name for part in name.parts[:-1]] if isinstance(name, exp.Column) else []
        return fold(name.name) == fold(item.name) and (not table or item in scope.columns_of(table))

    result = []
    for item in items:
        if any(means(name, item) for name in star.args.get("except_") or ()):
            if item in scope.star and len(scope.star) != sum(len(own) for _, own in scope.relations):
                _check_unmerged(item, scope, star)
            continue
        renamed = [new.alias for new in star.args.get("rename") or () if means(new.this, item)]
        replaced = [
            bind(new.this) for new in star.args.get("replace") or () if fold(new.alias) == fold(item.name)
        ]
        result.append(Item([*renamed, item.name][0], [*replaced, item.value][0]))
    return result


def _check_unmerged(item: Item, scope: Scope, star: exp.Expr) -> None:
    """Excluding one table's side of a USING column brings the other's into `*`."""
    merged = [other for _, own in scope.relations for other in own if other not in scope.star]
    if pick(merged, item.name) and any(name.args.get("table") for name in star.args["except_"]):
        raise NotIncremental("EXCLUDE of one side of a USING column")


def _is_parameter(column: exp.Expr, name: str) -> bool:
    node = column.parent
    while node is not None:
        if isinstance(node, exp.DPipe) and fold(name) in lambda_parameters(node):
            return True
        node = node.parent
    return False


def _unchain(dot: exp.Dot, scope: Scope) -> None:
    """Write x.f(y) as f(x, y), unless x is the function's schema."""
    call, subject = dot.expression, dot.this
    if not isinstance(call, exp.Anonymous) or dot.meta.get("qualified"):
        return
    parts = list(subject.flatten()) if isinstance(subject, exp.Dot) else [subject]
    if len(parts) <= 4 and all(isinstance(part, exp.Identifier) for part in parts):
        if not scope.find([part.name for part in parts]):
            return
        subject = exp.Column(**dict(zip(("this", "table", "db", "catalog"), reversed(parts), strict=False)))
    call.set("expressions", [subject, *call.expressions])
    dot.replace(call)
