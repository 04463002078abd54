"""Finds the columns that a plan reads, so that only those are captured."""

from collections import defaultdict
from collections.abc import Sequence

from ivm.operators.protocol import Operator
from ivm.operators.scan import Scan
from ivm.operators.select import Select


def prune(roots: Sequence[Select]) -> tuple[tuple[Select, ...], dict[int, set[str]]]:
    """The operators with NULL for each output that nothing reads, and the columns needed of each source.

    An operator that occurs twice keeps what either place needs, and so is still one operator.
    """
    needed: dict[Operator, set[str]] = defaultdict(set)

    def collect(operator: Operator, columns: set[str]) -> None:
        needed[operator] |= columns
        for child, read in zip(operator.inputs, operator.reads(columns), strict=True):
            collect(child, read)

    def narrow(operator: Operator) -> Operator:
        return operator.narrowed(tuple(map(narrow, operator.inputs)), needed[operator])

    for root in roots:
        collect(root, set(root.columns))
    columns = {scan.source: names for scan, names in needed.items() if isinstance(scan, Scan)}
    return tuple(root.narrowed(tuple(map(narrow, root.inputs)), needed[root]) for root in roots), columns
