"""Finds the settings on which a query's meaning depends.

A view records their values. A reader that has others gets the result of the SELECT under its own.
"""

import re

from sqlglot import exp

from ivm.duck.binder import Binder
from ivm.duck.bound import SUMMABLE, Binding, Entry
from ivm.duck.failures import COMPARISONS
from ivm.duck.settings import (
    BY_CALENDAR,
    EXPRESSION_SETTINGS,
    PARSER_SETTINGS,
    TIMETZ,
    UTC_NAMES,
    ZONED,
    in_zone,
    takes_todays_offset,
)
from ivm.duck.syntax import call_name
from ivm.duck.tokens import tokenize
from ivm.errors import Refusal
from ivm.planner.refusals import NotIncremental
from ivm.planner.stability import Calls
from ivm.quoting import quote

_PLAIN = COMPARISONS | SUMMABLE | {"cast"}
_TIME_OF_DAY = re.compile(r" *\d+:[\d:.]+ *").fullmatch
_RETYPING = ("cast_to_type", "replace_type")
_ZONED_TYPE = re.compile("WITH TIME ZONE|TIMESTAMPTZ", re.IGNORECASE).search


def find_settings(tree: exp.Expr, binding: Binding, calls: Calls, binder: Binder) -> tuple[str, ...]:
    """A few too many cost only speed, and only for a reader that has changed one."""
    folded = [call for call in calls.folded if call.function != "cast"]
    types = binding.types | {argument.type for call in folded for argument in call.arguments}
    settings = ["default_collation"] if "VARCHAR" in types else []
    if tree.find(exp.Ordered) or any(call.function not in _PLAIN for call in (*binding.calls, *folded)):
        settings += EXPRESSION_SETTINGS
    if any(call.function in BY_CALENDAR for call in binding.calls) and binding.types & ZONED:
        settings.append("Calendar")
    # A macro's constants are evaluated unseen, and so is one that takes the type of a column.
    is_hidden = any(_ZONED_TYPE(body) for macro in calls.macros.values() for body in macro.bodies)
    is_hidden |= bool(binding.types & ZONED) and any(call_name(node) in _RETYPING for node in tree.walk())
    is_zoned = any(in_zone(call, binder) for call in (*binding.calls, *calls.folded))
    if is_zoned or is_hidden or _has_bare_time(tree, binding) or binding.sequences & ZONED:
        settings += ["TimeZone", "Calendar"]
    return tuple(dict.fromkeys(settings))


def check_offsets(tree: exp.Expr, binding: Binding, calls: Calls, zone: str | None) -> None:
    is_hidden = zone not in UTC_NAMES and _has_bare_time(tree, binding)
    if is_hidden or any(takes_todays_offset(call, zone) for call in (*binding.calls, *calls.folded)):
        raise Refusal(
            "a TIMETZ takes the offset that a zone has today, which changes without a write; "
            "write or store it with its offset, or use a TIMESTAMPTZ"
        )


def check_mixed_times(tree: exp.Expr, binding: Binding, zone: str | None) -> None:
    """DuckDB casts the rows of such a subquery as if they were in UTC, which `=` does not."""
    if zone and zone not in UTC_NAMES and tree.find(exp.Any) and binding.added_casts & ZONED:
        raise NotIncremental("IN, ANY or ALL between a TIMESTAMPTZ and times without a zone")


def parser_settings(select: str, views: list[Entry], binder: Binder) -> tuple[str, ...]:
    """Those on which the text of a query and of its plain views depends."""
    words = {token.word for token in tokenize(select)}
    for view in views:
        if any(token.word == "/" for token in tokenize(view.definition or "")):
            words.add("/")
            if "//" in (binder.canonical("SELECT 1 / 2") or ""):
                raise Refusal(
                    f"view {quote(view.name)} was made with a `/` that integer_division would now change; "
                    "RESET that setting"
                )
    return tuple(name for name, affected in PARSER_SETTINGS.items() if words & affected)


def _has_bare_time(tree: exp.Expr, binding: Binding) -> bool:
    """Whether a text such as '07:30' may have become a TIMETZ, which a comparison does unseen."""
    texts = (each.name for each in tree.find_all(exp.Literal) if not isinstance(each.parent, exp.Cast))
    return TIMETZ in binding.types and any(map(_TIME_OF_DAY, texts))
