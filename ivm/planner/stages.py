"""Cuts a tree of operators into stages, at each operator whose rows are stored."""

from collections.abc import Iterator

from ivm.operators.distinct import Distinct
from ivm.operators.expressions import spell
from ivm.operators.protocol import Operator
from ivm.operators.scan import Scan
from ivm.operators.select import Select
from ivm.planner.block import Block
from ivm.planner.context import Context
from ivm.planner.from_clause import as_rows
from ivm.planner.plan import Output, Stage, Stages
from ivm.planner.prune import prune
from ivm.planner.refusals import NotIncremental
from ivm.planner.search import with_searches
from ivm.storage.layout import Column


def plan_stages(
    context: Context, block: Block, columns: tuple[Column, ...], stores_output: bool
) -> tuple[Stages, Output, dict[int, set[str]]]:
    """Also returns the columns needed of each source. With `stores_output`, a read evaluates nothing."""
    as_rows(context, block)
    results = [*block.values, *(ordered.this for ordered in block.order)]
    if stores_output or block.conditions or len(block.inputs) != 1 or not _is_stored(block.relations[0]):
        stored = Block.over(block.select(results), [""] * len(results))
        block, results = _reordered(stored, block), stored.values
    [top], needed = prune([block.select(results)])
    last = with_searches(context, *top.inputs)
    order = ", ".join(spell(block.freeze(ordered), "_ivm_s") for ordered in block.order)
    output = Output(
        tuple(spell(sql, "_ivm_s") for sql in top.outputs[: len(columns)]),
        order=order and f"ORDER BY {order}",
    )

    stages: dict[Operator, Stage] = {}
    tables = context.names.quoted_tables

    def cut(operator: Operator) -> Operator:
        if operator not in stages:
            own = operator.narrowed(tuple(map(cut, operator.inputs)), set(operator.columns))
            if operator is not last and not _is_stored(operator):
                return own
            stages[operator] = Stage(own, _columns(context, operator))
        return Scan(len(tables) + list(stages).index(operator), stages[operator].columns)

    cut(last)
    found = context.binder.columns(f"SELECT {', '.join(output.items)} FROM {last.rows(tables)} AS _ivm_s")
    if [kind for _, kind in found] != [column.type for column in columns] or len(block.outputs) != len(
        columns
    ):
        raise NotIncremental("an expression that has another type once it is taken out of its query")
    return Stages(tuple(stages.values())), output, needed


def describe(query: Stages, sources: list[str]) -> Iterator[str]:
    """The tree of operators, a line for each. A stage that is read twice is spelled out once."""
    seen = set()

    def lines(operator: Operator, depth: int, mark: str) -> Iterator[str]:
        if isinstance(operator, Scan):
            number = operator.source - len(sources)
            if number < 0 or number in seen:
                yield "  " * depth + (
                    f"table {sources[operator.source]}" if number < 0 else f"[{number + 1}] again"
                )
                return
            seen.add(number)
            operator, mark = query.stages[number].operator, f"[{number + 1}] "
        is_idle = isinstance(operator, Select) and operator.label.startswith("projection") and not mark
        if not is_idle:
            yield "  " * depth + mark + operator.label
        for child in operator.inputs:
            yield from lines(child, depth + (not is_idle), "")

    return lines(Scan(len(sources) + len(query.stages) - 1, ()), 0, "")


def _is_stored(operator: Operator) -> bool:
    """DISTINCT needs no state, but without one every join above it would compute it again."""
    return operator.is_stored or isinstance(operator, Distinct)


def _reordered(stored: Block, block: Block) -> Block:
    keys = stored.values[len(block.outputs) :]
    order = [type(o)(**{**o.copy().args, "this": key}) for o, key in zip(block.order, keys, strict=True)]
    return Block(stored.inputs, outputs=stored.outputs[: len(block.outputs)], order=order)


def _columns(context: Context, operator: Operator) -> tuple[Column, ...]:
    binding = context.binder.bind(f"SELECT * FROM {operator.rows(context.names.quoted_tables)}")
    if isinstance(binding, str) or len(binding.outputs) != len(operator.columns):
        cause = f" ({binding})" if isinstance(binding, str) else ""
        raise NotIncremental(f"an expression that cannot be taken out of its query{cause}")
    return tuple(
        Column(name, b.spelled_as, b.exact) for name, b in zip(operator.columns, binding.outputs, strict=True)
    )
