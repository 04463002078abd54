"""Hands the cyclic parts of a tree of operators to the search. It runs once unread columns are pruned."""

from contextlib import suppress

from ivm.operators.protocol import Operator, walk
from ivm.operators.search import Search, Searched
from ivm.operators.search.rings import RingsCall
from ivm.operators.select import Select
from ivm.operators.sums import Sums
from ivm.planner.context import Context
from ivm.planner.refusals import NotARing, NotIncremental
from ivm.planner.search.joins import cyclic_join
from ivm.planner.search.matches import plan_matches
from ivm.planner.search.rings import plan_rings


def has_cyclic_join(context: Context, operator: Operator) -> bool:
    return any(cyclic_join(context, part) for part in walk(operator) if isinstance(part, Select))


def with_searches(context: Context, root: Operator) -> Operator:
    """The same tree, where each search is one stage with the linear operators directly above it."""
    known: dict[Operator, Operator] = {}

    def rewritten(operator: Operator) -> Operator:
        if operator not in known:
            known[operator] = rewrite(operator)
        return known[operator]

    def rewrite(operator: Operator) -> Operator:
        is_linear = isinstance(operator, Select | Sums) and len(operator.inputs) == 1
        if is_linear and _passes_search(only := rewritten(operator.inputs[0])):
            return operator.narrowed((only,), set(operator.columns))
        read = operator.read if isinstance(operator, RingsCall) else operator.columns
        operator = operator.narrowed(tuple(map(stored, operator.inputs)), set(read))
        if isinstance(operator, RingsCall):
            return plan_rings(context, operator)
        if isinstance(operator, Select) and (join := cyclic_join(context, operator)):
            with suppress(NotARing, NotIncremental):  # a value that cannot go through the index
                return plan_matches(context, join)
        return operator

    def stored(operator: Operator) -> Operator:
        operator = rewritten(operator)
        rows = operator.join if isinstance(operator, Sums) else operator
        return Searched(operator) if _passes_search(rows) else operator

    return stored(root)


def _passes_search(operator: Operator) -> bool:
    """Whether it is a search, or only filters, projects and unnests one."""
    while isinstance(operator, Select) and len(operator.inputs) == 1:
        operator = operator.inputs[0]
    return isinstance(operator, Search)
