"""SQL to an immutable plan. It sees the database only through a `Binder`.

The passes: `duck.syntax` parses; `names` finds the tables and inlines views; `stability` refuses what changes
without a write; `flatten` makes one join of it; then `cycles`, `delta` or `recompute` plans it, whichever is
the first that can; and `prune` finds the columns to capture.
"""

from ivm.planner.pipeline import ALGORITHMS, plan_view
from ivm.planner.plan import Plan

__all__ = ["ALGORITHMS", "Plan", "plan_view"]
