"""The types of a block's expressions, as DuckDB gives them, and exact arithmetic on them."""

import re
from collections.abc import Iterable, Sequence

from ivm.planner.catalog import Bound, Catalog
from ivm.planner.refusals import NotIncremental
from ivm.planner.relations import Relation, Sql, named, rows_sql, select_sql

#: The integer types that fit a BIGINT, each with the greatest magnitude of its values.
SMALL_INTEGERS = {
    "TINYINT": 1 << 7,
    "SMALLINT": 1 << 15,
    "INTEGER": 1 << 31,
    "BIGINT": 1 << 63,
    "UTINYINT": 1 << 8,
    "USMALLINT": 1 << 16,
    "UINTEGER": 1 << 32,
}
_MAGNITUDES = SMALL_INTEGERS | {"BOOLEAN": 1, "UBIGINT": 1 << 64, "HUGEINT": 1 << 127}
_DECIMAL = re.compile(r"DECIMAL\((\d+),(\d+)\)")
_MAX_DIGITS = 38


class Types:
    """Binds expressions over the inputs of one join. Ask for many at a time: each question is a query."""

    def __init__(self, inputs: Sequence[Relation], tables: Sequence[str], catalog: Catalog) -> None:
        self._inputs = [rows_sql(relation, tables) for relation in inputs]
        self._catalog = catalog
        self._known: dict[Sql, Bound] = {}

    def __getitem__(self, expression: Sql) -> Bound:
        self.learn([expression])
        return self._known[expression]

    def learn(self, expressions: Iterable[Sql]) -> None:
        if new := [expression for expression in dict.fromkeys(expressions) if expression not in self._known]:
            self._known.update(zip(new, self._bind(named(new), "*"), strict=True))

    def comparisons(self, pairs: Sequence[tuple[Sql, Sql]]) -> tuple[Bound, ...]:
        """Each pair under `=`. The operands are bound as columns, so any call in it is DuckDB's own."""
        if not pairs:
            return ()
        operands = named([operand for pair in pairs for operand in pair])
        return self._bind(operands, ", ".join(f"c{2 * at} = c{2 * at + 1}" for at in range(len(pairs))))

    def _bind(self, items: list[str], outer: str) -> tuple[Bound, ...]:
        binding = self._catalog.bind(f"SELECT {outer} FROM ({select_sql(items, self._inputs, ())})")
        if isinstance(binding, str):
            raise NotIncremental(f"an expression that cannot be taken out of its query ({binding})")
        return binding.outputs


def magnitude(kind: str) -> int | None:
    """A bound on the values of an exact number type, without its decimal point; None for any other type."""
    decimal = _DECIMAL.fullmatch(kind)
    return 10 ** int(decimal[1]) if decimal else _MAGNITUDES.get(kind)


def scale(kind: str) -> int:
    decimal = _DECIMAL.fullmatch(kind)
    return int(decimal[2]) if decimal else 0


def unscaled(value: str, kind: str, target: str) -> Sql:
    """An exact number without its decimal point, as an integer type that it fits."""
    if digits := scale(kind):
        needed = (magnitude(kind) or 0) * 10**digits
        if needed <= 10**18:
            value = f"CAST({value} AS DECIMAL(18,{digits})) * {10**digits}"
        elif needed <= 10**_MAX_DIGITS:
            value = f"CAST({value} AS DECIMAL({_MAX_DIGITS},{digits})) * {10**digits}"
        else:
            value = f"replace(CAST({value} AS VARCHAR), '.', '')"
    return Sql(f"CAST({value} AS {target})")


def rescaled(total: str, kind: str) -> str:
    """The inverse of `unscaled`, in the type that SUM gives."""
    if not kind.startswith("DECIMAL"):
        return total
    whole = f"CAST({total} AS DECIMAL({_MAX_DIGITS},0))"
    if not (digits := scale(kind)):
        return whole
    return f"{whole} * CAST('0.{'1'.zfill(digits)}' AS DECIMAL({digits},{digits}))"
