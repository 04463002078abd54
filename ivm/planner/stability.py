"""Refuses a query whose result can change without a write: by chance or by the clock."""

from dataclasses import dataclass, field

from sqlglot import exp

from ivm.duck.binder import Binder
from ivm.duck.bound import SUMMABLE, Binding, Bound, Function
from ivm.duck.opaque import BARE_CALLS
from ivm.duck.syntax import call_name, render, words
from ivm.errors import Refusal
from ivm.planner.constants import bare_calls, folded_calls
from ivm.planner.names import Names
from ivm.quoting import fold, quote
from ivm.storage.catalog import Dependency
from ivm.storage.format import SCHEMA

_BARE_CLOCKS = frozenset({"current_timestamp", "current_date", "localtimestamp"})
#: DuckDB has one user.
_USERS = ("user", "current_user", "current_role", "session_user")
CLOCKS = {
    "now",
    "get_current_timestamp",
    "transaction_timestamp",
    "today",
    "current_localtimestamp",
    "ago",
} | _BARE_CLOCKS


@dataclass
class Calls:
    """What the functions of a query are."""

    aggregates: set[str] = field(default_factory=lambda: set(SUMMABLE))
    #: Macros that hold a window or an UNNEST.
    opaque: set[str] = field(default_factory=set)
    #: The user's own macros.
    macros: dict[str, Function] = field(default_factory=dict)
    #: Whether the query compares its rows with the clock.
    moves: bool = False
    #: Those on constants, which the plan may lack.
    folded: list[Bound] = field(default_factory=list)

    @property
    def dependencies(self) -> list[Dependency]:
        return [Dependency("macro", macro.schema, macro.name) for macro in self.macros.values()]


def check_stability(tree: exp.Expr, binding: Binding, names: Names, binder: Binder) -> Calls:
    """Also writes each macro's schema before its name, so that it is found under any search path."""
    if "rowid" in {fold(column.name) for column in tree.find_all(exp.Column)} and not any(
        fold(column.name) == "rowid" for table in names.tables for column in table.columns
    ):
        raise Refusal("rowid changes without a write to its row; use a stored key instead")
    calls = Calls(moves=_has_window_on_clock(tree, names), folded=folded_calls(tree, names, binder))
    for call in list(tree.find_all(exp.Anonymous)):
        if not is_clock(call):
            _check_call(call, calls, names, binder)
    for bound in (*binding.calls, *calls.folded):
        if not (calls.moves and bound.function in CLOCKS):
            _check_bound(bound, binder)
    known = {table.entry.path for table in names.tables}
    lower = {(table.entry.database, SCHEMA, f"state_{table.view}") for table in names.tables}
    if unseen := binding.tables - known - lower:
        raise Refusal(
            f"it reads {quote(*max(unseen)) or 'a table function'} in a way that cannot be followed; "
            "name its tables in FROM"
        )
    return calls


def is_clock(node: exp.Expr) -> bool:
    if isinstance(node, exp.Column):
        return not node.table and fold(node.name) in _BARE_CLOCKS
    return call_name(node) in CLOCKS and not node.find(exp.Column, exp.Query) and "\0" not in render(node)


def _has_window_on_clock(tree: exp.Expr, names: Names) -> bool:
    """The clock may only be compared with, in a WHERE clause."""
    calls = [*bare_calls(tree, names), *(node for node in tree.walk() if not isinstance(node, exp.Column))]
    clocks = list(filter(is_clock, calls))
    for clock in clocks:
        clause = clock.find_ancestor(exp.Where, exp.Select, exp.Filter)
        if not isinstance(clause, exp.Where) or not isinstance(clause.parent, exp.Select):
            raise _volatile(fold(clock.name))
    return bool(clocks)


def _check_call(call: exp.Anonymous, calls: Calls, names: Names, binder: Binder) -> None:
    name = call_name(call)
    if name in SUMMABLE or not (found := binder.functions(name)):
        return
    dot = call.parent if isinstance(call.parent, exp.Dot) and call.arg_key == "expression" else None
    qualifier = [fold(part.name) for part in dot.this.find_all(exp.Identifier)] if dot else []
    named = [f for f in found if qualifier and set(qualifier) <= {fold(f.database), fold(f.schema)}]
    function = (named or [f for f in found if f.schema == _view_schema(call)] or found)[0]
    if kinds := _follow(function, calls, names, binder):
        (calls.aggregates if kinds == {"aggregate"} else calls.opaque).add(name)
    if function.database != "system" and (named or not dot):
        whole = dot or call
        whole.replace(qualified := exp.Dot(this=exp.to_identifier(function.schema, quoted=True)))
        qualified.set("expression", call)
        qualified.meta["qualified"] = True


def _view_schema(call: exp.Expr) -> str | None:
    """The schema of the plain view that a call came from, where DuckDB looks first."""
    subquery = call.find_ancestor(exp.Subquery)
    while subquery and "schema" not in subquery.meta:
        subquery = subquery.find_ancestor(exp.Subquery)
    return subquery.meta["schema"] if subquery else None


def _follow(function: Function, calls: Calls, names: Names, binder: Binder) -> set[str]:
    """Check a function and all that it expands to. Returns what makes it more than a function of one row."""
    beyond_row: set[str] = set()
    pending, seen = [function], {function}
    while pending:
        function = pending.pop()
        _check_function(function)
        beyond_row |= {function.kind} & {"aggregate"}
        if function.kind == "macro" and function.database != "system":
            _check_macro(function, names)
            calls.macros[quote(function.schema, function.name)] = function
        for word, is_call in (word for body in function.bodies for word in words(body)):
            beyond_row |= {word} & {"over", "unnest", "unlist"}
            if word in BARE_CALLS and word not in _USERS:
                raise _volatile(word)
            # Any function of the name may be the one that is meant.
            for inner in binder.functions(word) if is_call else ():
                if inner not in seen:
                    seen.add(inner)
                    pending.append(inner)
    return beyond_row


def _check_function(function: Function) -> None:
    if function.kind == "client":
        raise Refusal(
            f"{function.name}() is a function of this program, which other readers do not have; "
            "store its result in a column, or write it as a macro"
        )
    # timezone(zone, x) is marked as the other functions of a TIMESTAMPTZ are, but names its zone.
    if function.unstable and function.name not in ("error", "timezone"):
        raise _volatile(function.name)


def _check_macro(macro: Function, names: Names) -> None:
    if any(word == "from" and "SELECT" in body for body in macro.bodies for word, _ in words(body)):
        raise Refusal(f"the macro {macro.name}() holds a subquery; write that into the view's own query")
    if macro.database == "temp" or any(table.entry.database != macro.database for table in names.tables):
        raise Refusal(
            f"the macro {macro.name}() is temporary or in another database, where other readers may not "
            "find it; create it beside the tables"
        )


def _check_bound(call: Bound, binder: Binder) -> None:
    if call.function == "age" and len(call.arguments) == 1:
        raise _volatile(call.function)
    for function in binder.built_in(call):
        _check_function(function)


def _volatile(name: str) -> Refusal:
    shown = "now() or current_timestamp" if name == "get_current_timestamp" else f"{name}()"
    way_out = "compare a column with it directly in WHERE, or use" if name in CLOCKS else "use"
    return Refusal(f"{shown} changes without a write; {way_out} a stored column or a constant instead")
