"""The types that values travel in through an index, so that it compares them exactly as DuckDB does."""

from fractions import Fraction
from typing import NamedTuple

from ivm.counting.patterns import INTEGER, REAL, TEXT
from ivm.duck.bound import Bound
from ivm.duck.numbers import SMALL_INTEGERS, magnitude, scale
from ivm.operators.expressions import Sql, as_role, select_sql, spell
from ivm.operators.protocol import Operator
from ivm.operators.search import Carried
from ivm.planner.context import Context
from ivm.planner.refusals import NotIncremental

DAY = 86_400_000_000
ZONED = "TIMESTAMP WITH TIME ZONE"
#: The microseconds in one unit of each.
TIMES = {
    "DATE": Fraction(DAY),
    "TIME": Fraction(1),
    "TIMESTAMP_S": Fraction(10**6),
    "TIMESTAMP_MS": Fraction(1000),
    "TIMESTAMP": Fraction(1),
    "TIMESTAMP_NS": Fraction(1, 1000),
    ZONED: Fraction(1),
}
FLOATS = ("FLOAT", "DOUBLE")
#: Their values are equal exactly when their texts are.
_SPELLED = ("VARCHAR", "UUID", "ENUM", "UBIGINT", "HUGEINT", "UHUGEINT", "BIGNUM", "DECIMAL")
#: Their texts do not always cast back to the same value.
_NOT_SPELLED = frozenset({"UNION", "VARIANT", "GEOMETRY"})


class Cell(NamedTuple):
    #: Over role 0.
    sql: Sql
    type: str

    @property
    def kind(self) -> int:
        return TEXT if self.type in ("VARCHAR", "BLOB") else REAL if self.type == "DOUBLE" else INTEGER


def cast(sql: str, kind: str) -> Cell:
    return Cell(Sql(f"CAST({as_role(sql, 0)} AS {kind})"), kind)


def as_integer(sql: str, kind: str) -> Cell | None:
    """A value that is an int64 in some `unit`."""
    if kind in SMALL_INTEGERS or kind == "BOOLEAN":
        return cast(sql, "BIGINT")
    is_short = kind.startswith("DECIMAL") and (magnitude(kind) or 0) <= 10**18
    return cast(sql, kind) if is_short or kind in TIMES else None


def unit(kind: str) -> Fraction:
    return TIMES.get(kind) or Fraction(1, 10 ** scale(kind))


def comparable(sql: str, kind: str, is_ordered: bool) -> Cell:
    """For a value to which DuckDB's own casts and collations have been applied."""
    if cell := as_integer(sql, kind):
        return cell
    if kind in FLOATS and is_ordered:
        return cast(sql, "DOUBLE")
    if kind == "BLOB":
        return cast(sql, kind)
    if kind in ("VARCHAR", "UUID") or (kind.startswith(_SPELLED) and not is_ordered):
        return cast(sql, "VARCHAR")
    return sort_key([sql])


def sort_key(parts: list[str]) -> Cell:
    """NULL if any part is. The empty text keeps DuckDB from packing a short key into a BIGINT."""
    own = [as_role(part, 0) for part in parts]
    key = ", ".join(f"{part}, 'ASC NULLS LAST'" for part in [*own, "''"])
    present = " AND ".join(f"({part}) IS NOT NULL" for part in own)
    return Cell(Sql(f"(CASE WHEN {present} THEN create_sort_key({key}) END)"), "BLOB")


def carried(context: Context, sql: str, bound: Bound, table: int, relation: Operator) -> tuple[Cell, Carried]:
    """For a value that has to come out as it went in."""
    kind, own = bound.type, as_role(sql, 0)
    is_lossy = bool(({kind} | bound.nested) & _NOT_SPELLED)
    if "VARCHAR" in bound.nested:
        select = select_sql([own], [relation.rows(context.names.quoted_tables)], ())
        is_lossy |= "JSON" in context.binder.columns(select)[0][1]
    if is_lossy:
        raise NotIncremental(f"a ring with values of this {kind} type")
    cell = as_integer(sql, kind) or cast(
        sql, "DOUBLE" if kind in FLOATS else "BLOB" if kind == "BLOB" else "VARCHAR"
    )
    is_named = cell.type != "VARCHAR" or kind in ("VARCHAR", "UUID", "UBIGINT", "HUGEINT", "INTERVAL")
    name = kind if is_named and not (bound.collation or bound.is_json) else ""
    return cell, Carried(cell.type, name, table, spell(own))
