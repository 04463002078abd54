"""Turns a block's aggregates into operators. Each kind of aggregate takes the cheapest rule that it can."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import partial

from sqlglot import exp

from ivm.duck.bound import SUMMABLE
from ivm.duck.opaque import prefix
from ivm.duck.syntax import call_name, render, verbatim
from ivm.operators.cycles import Cycles
from ivm.operators.expressions import Ref, Sql, has_parameter, refs
from ivm.operators.keyed import Keyed
from ivm.operators.protocol import Operator
from ivm.operators.select import gathered
from ivm.operators.union_all import UnionAll
from ivm.planner.block import Block, outermost
from ivm.planner.constructs import called, ignores_order, is_aggregate
from ivm.planner.context import Context
from ivm.planner.cycles.for_counter import plan_ring
from ivm.planner.delta import plan_delta
from ivm.planner.moments import OF_ONE, OF_TWO, plan_moments
from ivm.planner.refusals import NotARing, NotIncremental
from ivm.planner.scopes import Item, operand
from ivm.planner.search.corners import BY_CORNER, plan_by_corner

MAX_GROUPING_SETS = 64

#: A key or a measure, in the SQL that `delta` and `cycles` write above them. None of it is the user's.
_STATE_COLUMN = re.compile(r"(?:_ivm_[ps]\.)?\b([gm]\d+)\b")
#: Aggregates that follow from a count: which rows are counted, and the test of their number.
_TRUTHS = {"bool_or": ("CAST({} AS BOOLEAN)", "> 0"), "bool_and": ("(NOT {})", "= 0")}


def find_aggregates(context: Context, block: Block) -> list[exp.Expr]:
    return outermost(block.results, lambda node: is_aggregate(node, context.calls))


def is_summable(node: exp.Expr) -> bool:
    call = called(node)
    return call_name(call) in SUMMABLE and not any(prefix(_unordered(a)) for a in call.expressions)


def aggregate(context: Context, block: Block, sets: list[list[exp.Expr]] | None = None) -> None:
    """Make the block one that reads the groups, and no longer aggregates."""
    keys = list({block.key_text(key): key for key in block.groups or ()}.items())
    nodes = find_aggregates(context, block)
    if any(has_parameter(text) and not refs(text) for text in map(render, nodes)):
        raise NotIncremental("an aggregate of an outer query's columns")
    if sets is not None and len(sets) > MAX_GROUPING_SETS:
        raise NotIncremental(f"a GROUP BY of more than {MAX_GROUPING_SETS} grouping sets")
    parts = [_one_set(context, block, dict(keys), chosen, nodes) for chosen in sets or [block.groups or []]]
    groups = parts[0]
    if len(parts) > 1:
        groups = Block.over(UnionAll(tuple(part.relation() for part in parts)), [""] * len(groups.outputs))
    texts = [*(text for text, _ in keys), *map(block.freeze, nodes)]
    regroup(
        block,
        groups,
        dict(zip(texts, groups.values, strict=bool(texts))),  # with none, the one group has a NULL
        "outside an aggregate and outside GROUP BY",
    )
    block.conditions, block.having, block.groups = block.conditions + block.having, [], None


def regroup(block: Block, groups: Block, values: dict[Sql, exp.Expr], place: str) -> None:
    """Write a block's results over other inputs, which give `values` for the expressions of these texts."""

    def lift(node: exp.Expr) -> exp.Expr:
        if isinstance(node, exp.Ordered):
            return node
        if node.parent and (called(node.parent) is called(node) or _is_function_of_window(node)):
            return node
        value = values.get(block.freeze(node))
        is_constant = not refs(render(node)) and not isinstance(called(node), exp.Anonymous)
        return node if value is None or is_constant else operand(value.copy())

    block.rewrite(lift)
    block.inputs, block.conditions, block.moved = groups.inputs, groups.conditions, groups.moved
    block.has_ordered_input = False
    for result in block.results:
        if loose := [ref for ref in refs(block.located(result)) if ref.role not in block.inputs]:
            raise NotIncremental(f'the column "{loose[0].column}" {place}')


def _is_function_of_window(node: exp.Expr) -> bool:
    return isinstance(node.parent, exp.Window) and node.arg_key == "this"


def _one_set(
    context: Context, block: Block, keys: dict[Sql, exp.Expr], chosen: list[exp.Expr], nodes: list[exp.Expr]
) -> Block:
    """The groups of one grouping set, with all the keys and aggregates as outputs."""
    own = {text: keys[text] for text in (block.key_text(key) for key in chosen)}
    is_grouping = [call_name(node).startswith("grouping") for node in nodes]
    real = [node for node, is_flags in zip(nodes, is_grouping, strict=True) if not is_flags]
    groups = _groups(context, block, list(own.values()), real)
    values = iter(groups.values)
    given = {text: next(values) for text in own}
    outputs = [given.get(text) or exp.Null() for text in keys]
    for node, is_flags in zip(nodes, is_grouping, strict=True):
        if is_flags:
            bits = "".join(str(int(block.key_text(key) not in own)) for key in node.expressions)
        outputs.append(verbatim(f"CAST({int(bits, 2)} AS BIGINT)") if is_flags else next(values))
    return replace(groups, outputs=[Item("", value) for value in outputs or [exp.Null()]])


def _groups(context: Context, block: Block, keys: list[exp.Expr], nodes: list[exp.Expr]) -> Block:
    """A block whose outputs are the keys, and then the aggregates."""
    kinds: dict[str, list[exp.Expr]] = defaultdict(list)
    for node in nodes:
        kinds[_kind(node)].append(node)
    if "other" in kinds or context.is_correlated(block.select([*keys, *nodes])):
        return _rerun(block, keys, nodes)
    try:
        parts = [_part(context, block, keys, kind, own) for kind, own in kinds.items() or [("sum", [])]]
    except NotIncremental:
        return _rerun(block, keys, nodes)
    groups = Block()
    values: dict[int, exp.Expr] = {}
    for part, own in zip(parts, kinds.values() or [[]], strict=True):
        groups.join(part)
        values |= dict(zip(map(id, own), part.values[len(keys) :], strict=True))
        for first, key in zip(
            parts[0].values[: len(keys)] * (part is not parts[0]), part.values, strict=False
        ):
            groups.conditions.append(exp.Paren(this=exp.NullSafeEQ(this=first.copy(), expression=key.copy())))
    outputs = [*parts[0].values[: len(keys)], *(values[id(node)] for node in nodes)]
    return replace(groups, outputs=[Item("", value) for value in outputs])


def _kind(node: exp.Expr) -> str:
    call = called(node)
    if is_summable(node):
        return "sum"
    if isinstance(node.this if isinstance(node, exp.Filter) else node, exp.Dot):
        return "other"
    is_plain = not any(prefix(each) or isinstance(each, exp.Order) for each in call.expressions)
    if call_name(call) in OF_ONE | OF_TWO and is_plain:
        return f"moments {[render(_argument(node, at)) for at in range(len(call.expressions))]}"
    if len(call.expressions) != 1:
        return "other"
    argument = call.expressions[0]
    if call_name(call) in _TRUTHS and is_plain:
        return "truth"
    if call_name(call) in ("min", "max") and not isinstance(argument, exp.Order):
        return "extreme"
    is_distinct = isinstance(argument, exp.DPipe) and isinstance(argument.this, exp.Var)
    return f"DISTINCT {render(_argument(node))}" if call_name(call) in SUMMABLE and is_distinct else "other"


def _argument(node: exp.Expr, at: int = 0) -> exp.Expr:
    """An argument of an aggregate that ignores NULLs, as NULL where its FILTER fails."""
    argument = called(node).expressions[at]
    if prefix(argument):
        if not isinstance(argument.this, exp.Var):
            raise NotIncremental("DISTINCT before this expression")
        argument = argument.expression
    if isinstance(node, exp.Filter):
        return exp.Case(ifs=[exp.If(this=node.expression.this.copy(), true=argument.copy())])
    return operand(argument.copy())


def _part(context: Context, block: Block, keys: list[exp.Expr], kind: str, nodes: list[exp.Expr]) -> Block:
    if kind == "sum":
        return _summed(context, block, keys, nodes)
    if kind == "extreme":
        return _extremes(context, block, keys, nodes)
    if kind == "truth":
        return _truths(context, block, keys, nodes)
    if kind.startswith("moments"):
        arguments = [_argument(nodes[0], at) for at in range(len(called(nodes[0]).expressions))]
        functions = [call_name(called(node)) for node in nodes]
        return plan_moments(block, keys, arguments, functions, partial(_summed, context))
    # Each value once in its group, and then the sums over those.
    once = _summed(context, block, [*keys, _argument(nodes[0])], [])
    calls: list[exp.Expr] = [
        exp.Anonymous(this=call_name(called(n)), expressions=[once.values[-1].copy()]) for n in nodes
    ]
    return _summed(context, once, once.values[:-1], calls)


def _summed(context: Context, block: Block, keys: list[exp.Expr], nodes: list[exp.Expr]) -> Block:
    totals = Block(block.inputs, block.conditions, [Item("", n) for n in nodes], keys, moved=block.moved)
    types = context.types(block)
    state: Operator | None = None
    with suppress(NotARing):
        if keys and context.algorithm in BY_CORNER:
            state, output = plan_by_corner(context, totals, types)
        elif not keys and context.algorithm not in ("delta", "search"):
            ring, output, shape = plan_ring(totals, types)
            state = Cycles(ring, shape)
    if state is None:
        query, output = plan_delta(totals, types)
        state = query.sums
    names = [f"g{at}" for at in range(len(output.group_keys))]
    if output.merge_measures:
        merged = [merge.rpartition(" AS ")[::-2] for merge in output.merge_measures]
        items = [*zip(names, output.group_keys, strict=True), *merged]
        frozen = tuple(
            (name, Sql(_STATE_COLUMN.sub(_as_ref, sql, int(name in names)))) for name, sql in items
        )
        tail = f"GROUP BY {', '.join(sql for _, sql in frozen[: len(names)])}" * bool(keys)
        state = Keyed((state,), "parts of sums", tuple(names), frozen, tail, is_bounded=True)
    groups = Block()
    columns = groups.add(state)
    order = list(dict.fromkeys(block.key_text(key) for key in keys))
    values = [columns[f"g{order.index(block.key_text(key))}"] for key in keys]
    values += [
        verbatim(_STATE_COLUMN.sub(lambda match: columns[match[1]].name, item)) for item in output.items
    ]
    return replace(groups, outputs=[Item("", value) for value in values])


def _as_ref(match: re.Match[str]) -> str:
    return Ref(0, match[1]).sql


def _truths(context: Context, block: Block, keys: list[exp.Expr], nodes: list[exp.Expr]) -> Block:
    forms = [_TRUTHS[call_name(called(node))] for node in nodes]
    sums: list[exp.Expr] = [
        exp.Anonymous(
            this="sum", expressions=[verbatim(f"CAST({form[0].format(render(_argument(n)))} AS INT)")]
        )
        for n, form in zip(nodes, forms, strict=True)
    ]
    groups = _summed(context, block, keys, sums)
    totals = map(render, groups.values[len(keys) :])
    tests = [verbatim(f"({total} {form[1]})") for total, form in zip(totals, forms, strict=True)]
    return replace(groups, outputs=[Item("", value) for value in [*groups.values[: len(keys)], *tests]])


def _extremes(context: Context, block: Block, keys: list[exp.Expr], nodes: list[exp.Expr]) -> Block:
    rows = block.select([*keys, *map(_argument, nodes)])
    types = context.types(block)
    types.learn(rows.outputs)
    if not all(types[key].exact for key in rows.outputs[: len(keys)]):
        raise NotIncremental("a key that has several spellings")
    functions = [""] * len(keys) + [call_name(called(node)) for node in nodes]
    items = [Sql(f"{name}({Ref(0, f'c{at}').sql})") for at, name in enumerate(functions)]
    return _grouped(rows, "min or max", len(keys), items, selects=True)


def _rerun(block: Block, keys: list[exp.Expr], nodes: list[exp.Expr]) -> Block:
    names = [call_name(called(node)) for node in nodes]
    for node, name in zip(nodes, names, strict=True):
        if block.has_ordered_input and not ignores_order(node):
            raise NotIncremental(f"{name}() of a subquery with ORDER BY")
    rows, calls = gathered(block.select(keys), [*map(block.freeze, nodes), Sql("count(*)")])
    others = [name for name, node in zip(names, nodes, strict=True) if _kind(node) == "other"]
    causes = dict.fromkeys(
        others[:1] or [name for name in names if not name.startswith("count")] or ["count"]
    )
    kind = f"the aggregate {' or '.join(causes).upper()}{'' if keys else ' without GROUP BY'}"
    groups = _grouped(rows, kind, len(keys), [*(Ref(0, f"c{at}").sql for at in range(len(keys))), *calls])
    return replace(groups, outputs=groups.outputs[:-1])


def _grouped(rows: Operator, kind: str, keys: int, items: list[Sql], selects: bool = False) -> Block:
    named = tuple((f"c{at}", item) for at, item in enumerate(items))
    tail = f"GROUP BY {', '.join(items[:keys])}" * bool(keys)
    groups = Keyed((rows,), kind, tuple(rows.columns[:keys]), named, tail, "values" if selects else None)
    return Block.over(groups, [""] * len(items))


def _unordered(argument: exp.Expr) -> exp.Expr:
    return argument.this if isinstance(argument, exp.Order) else argument
