"""Finds the calls that DuckDB evaluates as it binds a query, and so leaves out of its plan."""

from sqlglot import exp

from ivm.duck.binder import Binder
from ivm.duck.bound import SUMMABLE, Bound
from ivm.duck.opaque import BARE_CALLS
from ivm.duck.syntax import call_name, render
from ivm.planner.names import Names
from ivm.quoting import fold

_CALLS = exp.Func, exp.Binary, exp.Column


def folded_calls(tree: exp.Expr, names: Names, binder: Binder) -> list[Bound]:
    """Each constant part of an expression is bound on its own, where its outermost call stays."""
    bare = BARE_CALLS - {fold(column.name) for table in names.tables for column in table.columns}
    varying: set[int] = set()
    constants: dict[str, None] = {}
    for node in reversed(list(tree.bfs())):
        is_column = isinstance(node, exp.Column) and (bool(node.table) or fold(node.name) not in bare)
        if is_column or id(node) in varying or isinstance(node, exp.Query) or call_name(node) in SUMMABLE:
            varying.add(id(node.parent))
        elif isinstance(node, _CALLS) and not _is_plain(node):
            constants[render(node)] = None
    if not constants:
        return []
    bindings = [binder.bind(f"SELECT {', '.join(constants)}")]
    if isinstance(bindings[0], str):  # some part, such as a window's function, cannot stand alone
        bindings = [binder.bind(f"SELECT {constant}") for constant in constants]
    return [call for binding in bindings if not isinstance(binding, str) for call in binding.calls]


def _is_plain(node: exp.Expr) -> bool:
    """A typed literal that no zone affects. A list of values may have thousands."""
    is_typed = isinstance(node, exp.Cast) and isinstance(node.this, exp.Literal | exp.Null)
    return is_typed and "TIME" not in render(node.args["to"]).upper()
