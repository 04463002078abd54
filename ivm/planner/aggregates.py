"""Splits a block at its aggregates: below them is what the state keeps, above them the view's `Output`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from sqlglot import exp

from ivm.duck.bound import SUMMABLE
from ivm.duck.numbers import magnitude, rescaled, scale
from ivm.duck.syntax import bare, call_name, conjuncts, render, verbatim
from ivm.operators.expressions import Sql, refs
from ivm.planner.block import Block
from ivm.planner.plan import Output
from ivm.planner.refusals import NotIncremental


@dataclass(frozen=True)
class Aggregate:
    """COUNT, SUM or AVG of the rows that pass the filters."""

    function: str
    #: None where every row counts.
    argument: exp.Expr | None
    filters: tuple[exp.Expr, ...]


class Totals(NamedTuple):
    """An aggregate's parts, as expressions over the state."""

    #: How many values are not NULL.
    present: str
    #: Their sum: in the type that SUM gives, or else a HUGEINT without its decimal point.
    sum: str = ""
    #: In that last case, the type of the values.
    type: str = ""


def measure(number: int) -> str:
    return f"_ivm_s.m{number}"


def group_keys(block: Block) -> list[Sql]:
    return list(dict.fromkeys(block.freeze(bare(key)) for key in block.groups or ()))


def find_aggregates(block: Block) -> list[Aggregate]:
    roots = [*(item.value for item in block.outputs), *block.having, *block.order]
    found = (_aggregate(node) for root in roots for node in root.dfs(prune=_is_aggregate))
    return [aggregate for aggregate in found if aggregate]


def build_output(block: Block, totals: Callable[[Aggregate], Totals]) -> Output:
    keys = group_keys(block)

    def lift(node: exp.Expr) -> exp.Expr:
        if aggregate := _aggregate(node):
            return verbatim(_finish(aggregate.function, totals(aggregate)))
        if keys and refs(text := block.freeze(node)) and text in keys:
            return verbatim(f"_ivm_s.g{keys.index(text)}")
        return node

    def over_state(root: exp.Expr) -> str:
        text = render(root.transform(lift))
        if loose := refs(text):
            raise NotIncremental(f'the column "{loose[0].column}" outside an aggregate and outside GROUP BY')
        return text

    # Ties are broken, so that the same groups pass a LIMIT each time that the state is read.
    terms = [*map(over_state, block.order), *(f"_ivm_s.g{at}" for at in range(len(keys)) if block.limit)]
    order = f"ORDER BY {', '.join(terms)}" if terms and keys else ""
    return Output(
        items=tuple(over_state(item.value) for item in block.outputs),
        conditions=tuple(map(over_state, block.having)),
        order=order,
        limit=block.limit,
    )


def counted(total: str) -> str:
    return f"CAST({total} AS BIGINT)"


def _is_aggregate(node: exp.Expr) -> bool:
    return _call(node) is not None


def _call(node: exp.Expr) -> exp.Expr | None:
    call = node.this if isinstance(node, exp.Filter) else node
    call = call.expression if isinstance(call, exp.Dot) else call
    return call if call_name(call) in SUMMABLE else None


def _aggregate(node: exp.Expr) -> Aggregate | None:
    if (call := _call(node)) is None:
        return None
    name = {"count_star": "count", "mean": "avg"}.get(call_name(call), call_name(call))
    argument = next(iter(call.expressions), None)
    if isinstance(argument, exp.Order):
        argument = argument.this
    if name == "count" and isinstance(argument, exp.Literal):
        argument = None
    if name in ("count_if", "countif"):
        name, argument = "sum", exp.cast(argument.copy(), "BOOLEAN") if argument else None
    filters = conjuncts(node.expression.this) if isinstance(node, exp.Filter) else []
    return Aggregate(name, argument, tuple(filters))


def _finish(function: str, totals: Totals) -> str:
    if function == "count":
        return counted(totals.present)
    if function == "sum":
        value = rescaled(totals.sum, totals.type)
    else:
        unit = f" * 1e{scale(totals.type)}" if magnitude(totals.type) and scale(totals.type) else ""
        value = f"CAST({totals.sum} AS DOUBLE) / (CAST({totals.present} AS DOUBLE){unit})"
    return f"(CASE WHEN {totals.present} <> 0 THEN {value} END)"
