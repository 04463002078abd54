"""Plans what follows the grouping and looks at several rows: windows, and ORDER BY with LIMIT."""

from collections import defaultdict

from sqlglot import exp

from ivm.duck.syntax import bare, render
from ivm.operators.expressions import Ref, Sql
from ivm.operators.keyed import Keyed
from ivm.operators.protocol import Operator
from ivm.planner.block import Block, outermost, replacing
from ivm.planner.constructs import ignores_order, is_window
from ivm.planner.refusals import NotIncremental
from ivm.planner.scopes import Item


def plan_windows(block: Block) -> None:
    """One operator for the windows of each PARTITION BY."""
    by_partition: dict[frozenset[str], list[exp.Expr]] = defaultdict(list)
    for window in outermost(block.results, is_window):
        is_unordered = ignores_order(window.this) and not window.args.get("spec")
        if block.has_ordered_input and not window.args.get("order") and not is_unordered:
            raise NotIncremental("a window without ORDER BY over a subquery with one")
        by_partition[frozenset(render(bare(key)) for key in _partition(window))].append(window)
    for windows in by_partition.values():
        keys = tuple(map(block.column, block.pack(_partition(windows[0]))))
        [rows] = block.relations
        items = [*_carried(rows), *((f"x{at}", block.freeze(window)) for at, window in enumerate(windows))]
        kind = "a window" if keys else "a window without PARTITION BY"
        columns = block.wrap(Keyed((rows,), kind, keys, tuple(items)))
        block.rewrite(replacing(is_window, {render(w): columns[f"x{at}"] for at, w in enumerate(windows)}))


def plan_limit(block: Block) -> None:
    """The first rows are kept as a top-k. An OFFSET is taken from those."""
    if not block.limits:
        return
    settle(block)
    order = f"ORDER BY {', '.join(map(block.freeze, block.order))}" if block.order else ""
    numbers = [clause.expression for clause in block.limits.values()]
    limit = block.limits.get("limit")
    is_top = limit is not None and not limit.args.get("limit_options") and all(n.is_int for n in numbers)
    [rows] = block.relations
    if is_top:
        tail = f"{order} LIMIT {sum(int(number.name) for number in numbers)}"
        rows = Keyed((rows,), "LIMIT", (), _carried(rows), tail, selects="rows")
    if not is_top or len(numbers) > 1:
        kind = "OFFSET" if is_top else "a LIMIT that is no number, or an OFFSET without one"
        rows = Keyed((rows,), kind, (), _carried(rows), f"{order} {block.limit}", is_bounded=is_top)
    block.wrap(rows)
    block.limits = {}


def settle(block: Block) -> None:
    """Make the block one input, of which its outputs and the keys of its order are plain columns."""
    columns = iter(block.pack([*block.values, *(ordered.this for ordered in block.order)]))
    block.outputs = [Item(item.name, next(columns)) for item in block.outputs]
    block.order = [exp.Ordered(**{**ordered.copy().args, "this": next(columns)}) for ordered in block.order]


def _partition(window: exp.Expr) -> list[exp.Expr]:
    return list(window.args.get("partition_by") or ())


def _carried(rows: Operator) -> tuple[tuple[str, Sql], ...]:
    return tuple((name, Ref(0, name).sql) for name in rows.columns)
