"""Finds the calls that DuckDB evaluates as it binds a query, and so leaves out of its plan."""

import re

from sqlglot import exp

from ivm.duck.binder import Binder
from ivm.duck.bound import SUMMABLE, Bound
from ivm.duck.opaque import BARE_CALLS
from ivm.duck.syntax import call_name, render
from ivm.planner.names import Names
from ivm.quoting import fold

_CALLS = exp.Func, exp.Binary, exp.Column
_PLAIN_TYPE = re.compile(r"BOOLEAN|INTEGER|BIGINT|DOUBLE|DECIMAL\(.*\)|VARCHAR|UUID|DATE|TIMESTAMP").fullmatch


def folded_calls(tree: exp.Expr, names: Names, binder: Binder) -> list[Bound]:
    """Each constant part of an expression is bound on its own, where its outermost call stays."""
    bare = set(map(id, bare_calls(tree, names)))
    varying: set[int] = set()
    constants: dict[str, None] = {}
    for node in reversed(list(tree.bfs())):
        is_column = isinstance(node, exp.Column) and id(node) not in bare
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


def bare_calls(tree: exp.Expr, names: Names) -> list[exp.Column]:
    """Words such as `current_date`, unless a column has the name."""
    words = [each for each in tree.find_all(exp.Column) if not each.table and fold(each.name) in BARE_CALLS]
    if not words:
        return []
    taken = {fold(column.name) for table in names.tables for column in table.columns}
    taken |= {fold(column.name) for alias in tree.find_all(exp.TableAlias) for column in alias.columns}
    taken |= {fold(alias.alias) for alias in tree.find_all(exp.Alias)}
    return [word for word in words if fold(word.name) not in taken]


def _is_plain(node: exp.Expr) -> bool:
    """A typed literal that no zone affects. A list of values may have thousands."""
    is_typed = isinstance(node, exp.Cast) and isinstance(node.this, exp.Literal | exp.Null)
    return is_typed and bool(_PLAIN_TYPE(render(node.args["to"])))
