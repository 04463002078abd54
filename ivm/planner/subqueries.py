"""Subqueries in expressions. Each is first a *call* with its outer values, and then a `Lookup` below."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

from sqlglot import exp

from ivm.duck.settings import ZONED
from ivm.duck.syntax import bare, call_name, render, verbatim
from ivm.operators.expressions import Ref, Sql, as_role, gap, has_parameter, roles, substitute, with_arguments
from ivm.operators.lookup import Lookup
from ivm.operators.protocol import Operator, walk
from ivm.operators.scan import Scan
from ivm.operators.select import Select, gathered
from ivm.operators.threshold import Threshold
from ivm.planner.block import Block, outermost, replacing
from ivm.planner.constructs import is_unnest, is_window
from ivm.planner.context import Context, Subquery, as_parameter
from ivm.planner.refusals import NotIncremental
from ivm.planner.scopes import Finder, Item, operand
from ivm.storage.layout import Column

_CALL = "\0subquery "
_ONE_ROW = Select((), (), (Sql("NULL"),))
_EXISTS = "EXISTS (SELECT 1 FROM {})"
#: Each comparison that has an opposite, and the same with its sides swapped.
_ORDERINGS: dict[type, tuple[str, str]] = {
    exp.LT: ("<", ">"),
    exp.LTE: ("<=", ">="),
    exp.GT: (">", "<"),
    exp.GTE: (">=", "<="),
}

Planner = Callable[[exp.Expr], Block]


def is_call(node: exp.Expr) -> bool:
    return call_name(node).startswith(_CALL)


def is_subquery(node: exp.Expr) -> bool:
    is_comparison = isinstance(node, exp.Binary) and isinstance(node.expression, exp.Any)
    return is_comparison or isinstance(node, exp.Exists | exp.Query)


def needs_more(expression: exp.Expr) -> bool:
    """Whether it has a subquery or a parameter."""
    return bool(outermost([expression], is_call)) or has_parameter(render(expression))


def unnested_lists(rows: Select, arguments: list[exp.Expr]) -> list[exp.Expr] | None:
    """The calls of UNNEST over the outer row, if a lateral subquery is nothing but those."""
    calls = rows.inputs[0] if len(rows.inputs) == 1 and not rows.conditions else None
    if (
        not isinstance(calls, Select)
        or calls.inputs
        or calls.conditions
        or set(calls.columns) != calls.unnested
    ):
        return None
    if rows.outputs != tuple(Ref(0, name).sql for name in calls.columns):
        return None
    return [verbatim(with_arguments(sql, list(map(render, arguments)))) for sql in calls.outputs]


def call(context: Context, subquery: Subquery, arguments: Sequence[exp.Expr]) -> exp.Expr:
    if subquery not in context.subqueries:
        context.subqueries.append(subquery)
    name = f"{_CALL}{context.subqueries.index(subquery)}"
    return exp.Anonymous(this=name, expressions=[argument.copy() for argument in arguments])


def as_call(context: Context, node: exp.Expr, plan: Planner, find: Finder) -> exp.Expr:
    """EXISTS, or a scalar subquery."""
    with context.inside(find) as arguments:
        block = plan(node.this if isinstance(node, exp.Exists) else node)
    if isinstance(node, exp.Exists):
        return call(context, Subquery("EXISTS", _EXISTS, block.select([exp.Null()])), arguments)
    scalar = Subquery("scalar subquery", "(SELECT c0 FROM {})", block.select(block.values), frozenset({"c0"}))
    return call(context, scalar, arguments)


def clock_call(context: Context, node: exp.Expr) -> exp.Expr:
    value = Select((), (), (Sql(render(node)),))
    return call(context, Subquery("the clock", "(SELECT c0 FROM {})", value, frozenset({"c0"}), True), [])


def any_as_calls(
    context: Context, node: exp.Expr, left: exp.Expr, plan: Planner, find: Finder, is_filter: bool
) -> exp.Expr:
    """`left = ANY (...)`, which is also IN, by EXISTS. In a filter, NULL is as good as false."""
    with context.inside(find) as arguments:
        block = plan(node.expression.this)
    own = list(arguments)
    if len(block.outputs) > 1 and not isinstance(node, exp.EQ | exp.NEQ):  # ordered as structs are
        block.outputs = [Item("", exp.Anonymous(this="row", expressions=block.values))]
    values = [left] if len(block.outputs) == 1 else bare(left).expressions
    if len(values) != len(block.outputs):
        raise NotIncremental("IN between a struct and several columns")
    # A literal takes the type of what it is compared with, and a parameter would not.
    sides = [v if isinstance(bare(v), exp.Literal) else as_parameter(v, arguments) for v in values]
    tests: list[exp.Expr] = [
        type(node)(this=a.copy(), expression=operand(b.copy()))
        for a, b in zip(sides, block.values, strict=True)
    ]
    if isinstance(node, exp.NEQ):
        tests = [reduce(lambda a, b: exp.Or(this=a, expression=b), tests)]

    def exists(conditions: Sequence[exp.Expr], outer: list[exp.Expr]) -> exp.Expr:
        rows = replace(block, conditions=[*block.conditions, *(exp.Paren(this=c) for c in conditions)])
        return call(context, Subquery("IN", _EXISTS, rows.select([exp.Null()])), outer)

    def is_null(value: exp.Expr) -> exp.Expr:
        return exp.Is(this=exp.Paren(this=value.copy()), expression=exp.Null())

    found = exists([test.copy() for test in tests], arguments)
    if is_filter:
        return found
    if len(values) == 1:
        null_value = exp.And(this=exp.Paren(this=is_null(left)), expression=exists([], own))
        unknown: exp.Expr = exp.Or(
            this=exists([is_null(block.values[0])], own), expression=exp.Paren(this=null_value)
        )
    else:
        unknown = exists([is_null(reduce(lambda a, b: exp.And(this=a, expression=b), tests))], arguments)
    return exp.Case(
        ifs=[exp.If(this=found, true=exp.true()), exp.If(this=unknown, true=exp.Null())], default=exp.false()
    )


def hoist_conditions(context: Context, block: Block) -> None:
    """Plan the subqueries of WHERE, over the rows that pass its other conditions."""
    waiting = [condition for condition in block.conditions if outermost([condition], is_call)]
    block.conditions = [c for c in block.conditions if not outermost([c], is_call)]
    waiting = [condition for condition in waiting if not _as_threshold(context, block, condition)]
    for condition in waiting:
        while change := hoisted(context, block, [condition]):
            condition = condition.transform(change)
        block.conditions.append(condition)


def hoist_results(context: Context, block: Block) -> None:
    while change := hoisted(context, block, block.results):
        block.rewrite(change)


def hoisted(context: Context, block: Block, roots: list[exp.Expr]) -> Callable[[exp.Expr], exp.Expr] | None:
    """Give the block a column for each call whose arguments it has. Returns what puts those in."""

    def is_ready(node: exp.Expr) -> bool:
        return is_call(node) and not outermost(
            node.expressions, lambda n: is_call(n) or is_window(n) or is_unnest(n)
        )

    calls = outermost(roots, is_ready)
    tied, columns = [each for each in calls if each.expressions], {}
    if tied:
        arguments = [argument for each in tied for argument in each.expressions]
        # A correlated condition can wait, which lets the rows below it be stored.
        waiting = [c for c in block.conditions if has_parameter(render(c))]
        if context.is_correlated(replace(block, conditions=[]).select(arguments)):
            waiting = []
        block.conditions = [c for c in block.conditions if not any(c is other for other in waiting)]
        names = map(block.column, block.pack(arguments))
        given = [[next(names) for _ in each.expressions] for each in tied]
        values = block.wrap(_lookup(context, block.relations[0], tied, given))
        block.conditions = waiting
        columns = {render(each): values[f"x{at}"] for at, each in enumerate(tied)}
    for each in calls:
        if not each.expressions:
            columns[render(each)] = block.add(_lookup(context, _ONE_ROW, [each], [[]]))["x0"]
    return replacing(is_call, columns) if columns else None


def _as_threshold(context: Context, block: Block, condition: exp.Expr) -> bool:
    """Filter one input by a condition whose subqueries are uncorrelated. False if it is not of that kind."""
    calls = outermost([condition], is_call)
    if (
        any(each.expressions for each in calls)
        or has_parameter(render(condition))
        or not block.roles(condition)
    ):
        return False
    if len(block.roles(condition)) > 1:
        block.pack()
    [role] = block.roles(condition)
    pair = Block({role: block.inputs[role]}, moved=block.moved)
    values = pair.add(_lookup(context, _ONE_ROW, calls, [[]] * len(calls)))
    test = bare(
        condition.transform(replacing(is_call, {render(c): values[f"x{at}"] for at, c in enumerate(calls)}))
    )
    comparison = None
    if operators := _ORDERINGS.get(type(test)):
        left, right = pair.freeze(test.this), pair.freeze(test.expression)
        options: dict[tuple[int, ...], tuple[Sql, str, Sql]] = {
            (0, 1): (left, operators[0], right),
            (1, 0): (right, operators[1], left),
        }
        comparison = options.get((*roles(left), *roles(right))) if roles(left) and roles(right) else None
    name, rows = block.inputs[role]
    local = ""
    if comparison and not context.is_correlated(rows):
        types, (own, _, bound) = context.types(pair), comparison
        types.learn([own, bound])
        if types[own].type in ("DATE", "TIMESTAMP") and types[bound].type in ZONED:
            local = types[own].type
    frozen = Sql(f"({pair.freeze(test)})")
    block.inputs[role] = name, Threshold(pair.relations, frozen, comparison, tuple(rows.columns), local)
    return True


def _lookup(context: Context, left: Operator, calls: list[exp.Expr], given: list[list[str]]) -> Lookup:
    """A subquery's correlated part becomes text. What is uncorrelated below that is kept as an input."""
    inputs, links, needs = [left], [], []
    items: list[tuple[str, Sql]] = []
    witnessed: list[tuple[int, str]] = []

    def opened(operator: Operator, columns: set[str], link: list[Sql], arguments: list[str]) -> Operator:
        if _can_change(operator) and not has_parameter(operator.rows(context.names.quoted_tables)):
            links.append(tuple(with_arguments(as_role(test, len(inputs)), arguments) for test in link))
            needs.append(frozenset(columns))
            inputs.append(operator)
            return Scan(len(inputs) - 1, tuple(Column(name, "") for name in operator.columns))
        if isinstance(operator, Select):
            operator = _correlated_last(operator.narrowed(operator.inputs, columns), context)
        children = zip(operator.inputs, operator.reads(columns), _ties(operator), strict=True)
        return operator.narrowed(tuple(opened(*child, arguments) for child in children), columns)

    subqueries = [context.subqueries[int(call_name(each).removeprefix(_CALL))] for each in calls]
    for subquery, names in zip(subqueries, given, strict=True):
        arguments: list[str] = [Ref(0, name).sql for name in names]
        first, rows = len(inputs), opened(subquery.relation, set(subquery.columns), [], arguments)
        if subquery.form == _EXISTS and all(part.is_monotone for part in walk(rows)):
            witnessed += [(role, f"x{len(items)}") for role in range(first, len(inputs))]
        text = subquery.form.replace("{}", rows.rows(list(map(gap, range(len(inputs))))))
        items.append((f"x{len(items)}", with_arguments(text, arguments)))
    kind, moves = subqueries[0].kind, any(subquery.moves for subquery in subqueries)
    parts = tuple(left.columns), tuple(items), tuple(links), tuple(needs)
    return context.placed(Lookup(tuple(inputs), kind, *parts, moves=moves, witnessed=tuple(witnessed)))


def _ties(operator: Operator) -> list[list[Sql]]:
    """For each input: conditions between its rows and the outer values, which a row must meet to matter."""
    tests: Sequence[Sql] = operator.conditions if isinstance(operator, Select) else ()
    if isinstance(operator, Lookup) and isinstance(left := operator.inputs[0], Select):
        # A subquery within a subquery gets the outermost values through its own outer rows.
        passed = {Ref(0, f"c{at}"): sql for at, sql in enumerate(left.outputs) if not roles(sql)}
        tests = [substitute(t, lambda ref: passed.get(ref, ref.sql)) for link in operator.links for t in link]
    numbers = range(len(operator.inputs))
    is_own = isinstance(operator, Select)
    return [[t for t in tests if has_parameter(t) and roles(t) == {at} and (at or is_own)] for at in numbers]


def _can_change(operator: Operator) -> bool:
    return bool(operator.scanned) or any(part.moves for part in walk(operator))


def _correlated_last(select: Select, context: Context) -> Select:
    """A join as one uncorrelated input, so that its correlated conditions tie a change of any table."""
    tables = context.names.quoted_tables
    if not select.inputs or any(has_parameter(child.rows(tables)) for child in select.inputs):
        return select
    if not any(map(has_parameter, (*select.conditions, *select.outputs))):
        return select
    own = tuple(test for test in select.conditions if not has_parameter(test))
    tests = [test for test in select.conditions if has_parameter(test)]
    join, moved = gathered(Select(select.inputs, own, ()), [*tests, *select.outputs])
    return Select((join,), tuple(moved[: len(tests)]), tuple(moved[len(tests) :]), select.unnested)
