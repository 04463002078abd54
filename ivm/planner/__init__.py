"""SQL to an immutable plan. It sees the database only through a `Binder`.

The passes: `duck.syntax` parses; `names` finds the tables and inlines views; `stability` refuses what changes
without a write; and `flatten` makes one join of it, over operators for all that is more than a join. A total
over that join goes to `cycles` or `delta`, anything else to `stages`, and what has no rule to `recompute`.
`prune` finds the columns to capture.
"""

from ivm.planner.pipeline import ALGORITHMS, plan_view
from ivm.planner.plan import Plan

__all__ = ["ALGORITHMS", "Plan", "plan_view"]
