"""Refuses a query whose result can change without a write: by chance, by the clock or by a setting."""

import re
from dataclasses import dataclass, field

from sqlglot import exp

from ivm.planner.catalog import Binding, Bound, Catalog, Function
from ivm.planner.names import Names
from ivm.planner.plan import Dependency
from ivm.planner.refusals import Refusal
from ivm.planner.syntax import call_name, words
from ivm.quoting import fold, quote

SUMMABLE = frozenset({"count_star", "count", "sum", "avg", "mean", "count_if", "countif"})

# Listing DuckDB's functions takes longer than the rest of planning, and most queries need only these.
_KNOWN = SUMMABLE | {"cast", "lower", "error", "__between"}
_ZONED = frozenset({"TIMESTAMP WITH TIME ZONE", "TIMESTAMPTZ_NS"})
_WITH_OFFSET = re.compile(r".*:\d\d(\.\d+)? ?(Z|UTC|[-+]\d\d(:?\d\d)?)|-?infinity", re.IGNORECASE)
_CLOCK_UNITS = re.compile(r"( ?-?[\d.]+ ?(hour|minute|min|second|millisecond|microsecond)s?)+", re.IGNORECASE)
_CLOCK_INTERVALS = ("to_hours", "to_minutes", "to_seconds", "to_milliseconds", "to_microseconds")


@dataclass
class Calls:
    """What the functions of a query are."""

    aggregates: set[str] = field(default_factory=lambda: set(SUMMABLE))
    #: Macros that stand for more than a function of one row: an aggregate, a window or an UNNEST.
    opaque: set[str] = field(default_factory=set)
    #: The user's own macros.
    macros: dict[str, Function] = field(default_factory=dict)

    @property
    def dependencies(self) -> list[Dependency]:
        return [Dependency("macro", macro.schema, macro.name) for macro in self.macros.values()]


def check_stability(tree: exp.Expr, binding: Binding, names: Names, catalog: Catalog) -> Calls:
    """Also writes each macro's schema before its name, so that it is found under any search path."""
    if tree.find(exp.TableSample):
        raise Refusal("a SAMPLE changes without a write; filter on a hash of a stored column instead")
    if "rowid" in {fold(column.name) for column in tree.find_all(exp.Column)} and not any(
        fold(column.name) == "rowid" for table in names.tables for column in table.columns
    ):
        raise Refusal("rowid changes without a write to its row; use a stored key instead")
    calls = Calls()
    for call in list(tree.find_all(exp.Anonymous)):
        _check_call(call, calls, names, catalog)
    for bound in binding.calls:
        _check_bound(bound, catalog)
    if unseen := binding.tables - {table.entry.path for table in names.tables}:
        raise Refusal(
            f"it reads {quote(*max(unseen)) or 'a table function'} in a way that cannot be followed; "
            "name its tables in FROM"
        )
    return calls


def _check_call(call: exp.Anonymous, calls: Calls, names: Names, catalog: Catalog) -> None:
    name = call_name(call)
    if name in SUMMABLE or not (found := catalog.functions(name)):
        return
    dot = call.parent if isinstance(call.parent, exp.Dot) and call.arg_key == "expression" else None
    qualifier = [fold(part.name) for part in dot.this.find_all(exp.Identifier)] if dot else []
    named = [f for f in found if qualifier and set(qualifier) <= {fold(f.database), fold(f.schema)}]
    function = (named or [f for f in found if f.schema == _view_schema(call)] or found)[0]
    if _follow(function, calls, names, catalog):
        (calls.aggregates if function.kind == "aggregate" else calls.opaque).add(name)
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


def _follow(function: Function, calls: Calls, names: Names, catalog: Catalog) -> bool:
    """Check a function and all that it expands to. Returns whether it is more than a function of one row."""
    beyond_row = False
    pending, seen = [function], {function}
    while pending:
        function = pending.pop()
        _check_function(function)
        beyond_row |= function.kind == "aggregate"
        if function.kind == "macro" and function.database != "system":
            _check_macro(function, names)
            calls.macros[quote(function.schema, function.name)] = function
        for word, is_call in (word for body in function.bodies for word in words(body)):
            beyond_row |= word in ("over", "unnest", "unlist")
            # Any function of the name may be the one that is meant.
            for inner in catalog.functions(word) if is_call else ():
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


def _check_bound(call: Bound, catalog: Catalog) -> None:
    name = call.function
    zoned = any(argument.type in _ZONED for argument in call.arguments)
    if name == "cast":
        if _cast_needs_zone(call):
            raise _zone(f"the cast from {call.arguments[0].type} to {call.type}")
    elif name in ("+", "-", "add", "subtract"):
        if zoned and not any(map(_is_clock_interval, call.arguments)):
            raise _zone(f"`{name}` on a TIMESTAMPTZ, other than by hours, minutes or seconds,")
    elif name == "age" and len(call.arguments) == 1:
        raise _volatile(name)
    elif name not in _KNOWN and name.isidentifier():
        for function in catalog.functions(name):
            if function.database == "system":
                _check_function(function)
                if function.partly_unstable and _needs_zone(call, zoned):
                    raise _zone(f"{name}() of a TIMESTAMPTZ")


def _needs_zone(call: Bound, zoned: bool) -> bool:
    types = [argument.type for argument in call.arguments]
    if call.function == "make_timestamptz":
        return len(types) == 6
    if call.function == "timezone":
        return zoned and len(types) == 1
    return zoned and not (call.function == "time_bucket" and types[-1] == "VARCHAR")


def _cast_needs_zone(cast: Bound) -> bool:
    [source] = cast.arguments
    if source.type == "NULL" or (isinstance(source.value, str) and _WITH_OFFSET.fullmatch(source.value)):
        return False
    before, after = (bool(({side.type} | side.nested) & _ZONED) for side in (source, cast))
    return before != after or (cast.type == "TIME WITH TIME ZONE" and source.type != cast.type)


def _is_clock_interval(bound: Bound) -> bool:
    """Whether it is an interval without days or months, which alone is as long in every time zone."""
    if bound.function == "cast":
        text = bound.arguments[0].value
        return bound.type == "INTERVAL" and isinstance(text, str) and bool(_CLOCK_UNITS.fullmatch(text))
    return bound.function in _CLOCK_INTERVALS or (
        isinstance(bound.value, tuple) and bound.value[:2] == (0, 0)
    )


def _volatile(name: str) -> Refusal:
    shown = "now() or current_timestamp" if name == "get_current_timestamp" else f"{name}()"
    return Refusal(f"{shown} changes without a write; use a stored column or a constant instead")


def _zone(construct: str) -> Refusal:
    return Refusal(
        f"{construct} depends on the TimeZone setting of the reader; convert with AT TIME ZONE 'UTC' first, "
        "and write constants with an offset, as in '2025-01-01 00:00:00+00'"
    )
