"""Plans recursion, PIVOT and UNPIVOT as their own text, over inputs that are kept as any other."""

from collections.abc import Callable

from sqlglot import exp

from ivm.duck.syntax import render, verbatim
from ivm.operators.expressions import Ref, column_names, filled, gap
from ivm.operators.keyed import Keyed
from ivm.operators.protocol import Operator
from ivm.planner.block import Block
from ivm.planner.context import Context
from ivm.planner.recompute import reads_unnamed_columns
from ivm.planner.refusals import NotIncremental
from ivm.planner.scopes import Item
from ivm.planner.stability import is_clock
from ivm.quoting import fold, quote


def plan_recursion(context: Context, cte: exp.CTE, read: Callable[[exp.Expr], Block]) -> Block:
    """`read` plans one table or CTE that the recursion names."""
    copy = cte.copy()
    inputs: list[Operator] = []
    inner = [cte, *cte.find_all(exp.CTE)]
    mentioned = {fold(identifier.name) for identifier in cte.find_all(exp.Identifier)}
    for table in list(copy.find_all(exp.Table)):
        target = context.names.target(table)
        if target is not None and not any(target is each for each in inner):
            block = read(table)
            if not reads_unnamed_columns(cte):
                block.outputs = [i for i in block.outputs if fold(i.name) in mentioned] or block.outputs[:1]
            table.set("alias", table.args.get("alias") or exp.TableAlias(this=table.this.copy()))
            table.set("this", verbatim(_named(block.outputs, len(inputs))))
            table.set("db", None)
            table.set("catalog", None)
            inputs.append(block.select(block.values))
    text = f"WITH RECURSIVE {render(copy)} FROM {quote(cte.alias)}"
    return _as_text(context, cte, "a recursive CTE", text, inputs or [Block().select([exp.Null()])], [])


def plan_pivot(context: Context, pivot: exp.Expr, block: Block) -> Block:
    """Its key is the columns that it passes on, which come first in its result."""
    if group := pivot.args.get("group"):
        wanted = [fold(key.name) for key in group.expressions]
        keys = [item for name in wanted for item in block.outputs if fold(item.name) == name]
    else:
        mentioned = {fold(identifier.name) for identifier in pivot.find_all(exp.Identifier)}
        keys = [item for item in block.outputs if fold(item.name) not in mentioned]
    items = list(dict.fromkeys([*keys, *block.outputs]))
    text = f"FROM {_named(items, 0)} {render(pivot)}"
    kind = "UNPIVOT" if pivot.args.get("unpivot") else "PIVOT"
    rows = block.select(item.value for item in items)
    return _as_text(context, pivot, kind, text, [rows], [key.name for key in keys])


def _named(items: list[Item], role: int) -> str:
    columns = ", ".join(f"c{at} AS {quote(item.name)}" for at, item in enumerate(items))
    return f"(SELECT {columns} FROM {gap(role)})"


def _as_text(
    context: Context, node: exp.Expr, kind: str, text: str, inputs: list[Operator], keys: list[str]
) -> Block:
    whole = filled(text, [relation.rows(context.names.quoted_tables) for relation in inputs])
    has_more = any(map(is_clock, node.walk())) or (kind.endswith("PIVOT") and node.find(exp.Query))
    if has_more or any(map(context.is_correlated, inputs)) or isinstance(context.binder.bind(whole), str):
        raise NotIncremental(f"{kind} that depends on the query around it")
    names = [name for name, _ in context.binder.columns(whole)]
    columns = column_names(len(names))
    source = f"(FROM ({text}) AS _ivm_v({', '.join(columns)}))"
    shared = columns[: len(keys)] if names[: len(keys)] == keys else []
    items = tuple((name, Ref(0, name).sql) for name in columns)
    is_linear = kind == "UNPIVOT"
    keyed = Keyed(
        tuple(inputs), kind, () if is_linear else tuple(shared), items, source=source, is_linear=is_linear
    )
    return Block.over(keyed, names)
