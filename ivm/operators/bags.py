"""SQL for bags of weighted rows, which several rules share."""

from collections.abc import Iterable, Mapping, Sequence

from ivm.duck.spelling import spelling
from ivm.operators.expressions import WEIGHT
from ivm.quoting import quote
from ivm.storage.layout import Column


def listed(columns: Iterable[str], *more: str) -> str:
    return ", ".join([*map(quote, columns), *more])


def same(columns: Iterable[str], left: str, right: str) -> str:
    """A condition: two rows are equal in these columns, with NULL equal to NULL."""
    tests = [f"{left}.{name} IS NOT DISTINCT FROM {right}.{name}" for name in map(quote, columns)]
    return " AND ".join(tests) or "true"


def matching(rows: str, others: str, columns: Iterable[str], kind: str = "SEMI") -> str:
    """As an item of FROM: the rows that equal one of the others in these columns, or with ANTI none."""
    condition = same(columns, "_ivm_r", "_ivm_d")
    return f"(SELECT * FROM {rows} AS _ivm_r {kind} JOIN {others} AS _ivm_d ON {condition})"


def weighted(rows: str, columns: Iterable[str], weight: str = WEIGHT) -> str:
    return f"SELECT {listed(columns, f'{weight} AS {WEIGHT}')} FROM {rows} AS _ivm_r"


def netted(changes: str, columns: Sequence[str], inexact: Mapping[str, str]) -> str:
    """Each row once, without those that cancel. 'a' and 'A' do not cancel, whatever their collation."""
    keys = listed(columns, *(spelling(quote(name), inexact[name]) for name in columns if name in inexact))
    return (
        f"{weighted(changes, columns, f'sum({WEIGHT})')} "
        f"GROUP BY {keys or '()'} HAVING sum(_ivm_r.{WEIGHT}) <> 0"
    )


def inserted(changes: str, columns: Iterable[str], once: bool = False) -> str:
    """The rows of positive weight, each as often as that, or else `once`, which is quicker."""
    if once:
        return f"SELECT {listed(columns)} FROM {changes} WHERE {WEIGHT} > 0"
    copies = f"SELECT *, unnest(range(CAST({WEIGHT} AS BIGINT))) FROM {changes} WHERE {WEIGHT} > 0"
    return f"SELECT {listed(columns)} FROM ({copies})"


def add_to_row(stored: str, delta: str, measures: list[str]) -> str:
    assignments = ", ".join(f"{name} = _ivm_s.{name} + _ivm_d.{name}" for name in measures)
    return f"UPDATE {stored} AS _ivm_s SET {assignments} FROM {delta} AS _ivm_d"


def inexact_types(columns: Iterable[Column]) -> dict[str, str]:
    """By name, the columns in which equal values can differ."""
    return {column.name: column.type for column in columns if not column.exact}
