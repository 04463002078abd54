"""The ways to keep a view, behind the protocol `Strategy`."""

from typing import Any

from ivm.planner.plan import Plan, Stages
from ivm.storage.layout import ViewLayout
from ivm.strategies.by_sql import SqlStrategy
from ivm.strategies.counter.strategy import CounterStrategy
from ivm.strategies.options import Options
from ivm.strategies.protocol import Strategy
from ivm.strategies.staged import StagedStrategy


def choose_strategy(plan: Plan, layout: ViewLayout, options: Options, cluster: Any) -> Strategy:
    if plan.ring is not None:
        return CounterStrategy(plan, layout, options, cluster)
    if isinstance(plan.query, Stages):
        return StagedStrategy(plan, layout, options)
    return SqlStrategy(plan, layout)
