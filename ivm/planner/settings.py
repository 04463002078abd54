"""Finds the settings on which a query's meaning depends.

A view records their values. A reader that has others gets the result of the SELECT under its own.
"""

import re

from sqlglot import exp

from ivm.duck.binder import Binder
from ivm.duck.bound import SUMMABLE, Binding, Entry
from ivm.duck.failures import COMPARISONS
from ivm.duck.settings import BY_CALENDAR, EXPRESSION_SETTINGS, PARSER_SETTINGS, ZONED, in_zone
from ivm.duck.tokens import tokenize
from ivm.errors import Refusal
from ivm.planner.stability import Calls
from ivm.quoting import quote

_PLAIN = COMPARISONS | SUMMABLE | {"cast"}
_ZONED_TYPE = re.compile("WITH TIME ZONE|TIMESTAMPTZ", re.IGNORECASE).search


def find_settings(tree: exp.Expr, binding: Binding, calls: Calls, binder: Binder) -> tuple[str, ...]:
    """A few too many cost only speed, and only for a reader that has changed one."""
    settings = ["default_collation"] if "VARCHAR" in binding.types else []
    if tree.find(exp.Ordered) or any(call.function not in _PLAIN for call in binding.calls):
        settings += EXPRESSION_SETTINGS
    if any(call.function in BY_CALENDAR for call in binding.calls) and binding.types & ZONED:
        settings.append("Calendar")
    # A macro's constants are evaluated unseen.
    is_hidden = any(_ZONED_TYPE(body) for macro in calls.macros.values() for body in macro.bodies)
    is_zoned = any(in_zone(call, binder) for call in (*binding.calls, *calls.folded))
    if is_zoned or is_hidden or binding.sequences & ZONED:
        settings += ["TimeZone", "Calendar"]
    return tuple(dict.fromkeys(settings))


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
