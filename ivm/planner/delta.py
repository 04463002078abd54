"""Plans any inner join with COUNT, SUM and AVG as sums of integers by group, which deltas keep exactly."""

from dataclasses import replace

from ivm.duck.numbers import magnitude, scale, unscaled
from ivm.duck.spelling import spelling
from ivm.operators.expressions import Sql
from ivm.operators.select import Select
from ivm.operators.sums import Sums
from ivm.planner.aggregates import Aggregate, Totals, build_output, find_aggregates, group_keys, measure
from ivm.planner.block import Block
from ivm.planner.expression_types import Types
from ivm.planner.plan import JoinQuery, Output
from ivm.planner.refusals import NotIncremental
from ivm.quoting import quote

#: Floats whose exponents fall in one band of this many are summed as multiples of one unit.
_BAND = 24
#: The bits of a double's fraction, and two to spare for the rounding of log2.
_FRACTION = 54
#: A decimal with more digits after its point leaves too few before it to be compared with an integer.
_SUMMED_SCALE = 18


def plan_delta(block: Block, types: Types) -> tuple[JoinQuery, Output]:
    groups = group_keys(block)
    aggregates = find_aggregates(block)
    summed = [block.freeze(a.argument) for a in aggregates if a.argument and a.function != "count"]
    types.learn([*groups, *summed])
    state = _State(block, types, groups)
    output = build_output(block, state.totals)
    output = replace(output, group_keys=tuple(map(state.group_key, range(len(groups)))))
    if len(state.keys) > len(groups):
        shown = [
            key if types[groups[at]].exact else key.replace(f"g{at}", _first_spelling(f"_ivm_p.g{at}"), 1)
            for at, key in enumerate(output.group_keys)
        ]
        output = replace(output, shown_keys=tuple(shown), merge_measures=tuple(state.merges))
    join = Select(block.relations, tuple(map(block.freeze, block.conditions)), (*state.keys, *state.values))
    arguments = [part for a in aggregates for part in (a.argument, *a.filters) if part]
    may_fail = any((magnitude(types[value].type) or 0) > 1 << 64 for value in summed) or types.may_fail(
        [*join.conditions, *groups, *map(block.freeze, arguments)]
    )
    return JoinQuery(Sums(join, len(state.keys), not groups), may_fail), output


def _first_spelling(value: str) -> str:
    """arg_min would turn a -0.0 in a list into 0.0."""
    return f"list({value} ORDER BY {spelling(value)} ASC)[1]"


class _State:
    """The keys and measures, which grow as aggregates ask for them."""

    def __init__(self, block: Block, types: Types, groups: list[Sql]) -> None:
        self._block = block
        self._types = types
        self.keys = list(groups)
        self.values: list[Sql] = []
        self.merges: list[str] = []
        self._measure("1")

    def totals(self, aggregate: Aggregate) -> Totals:
        value = self._block.freeze(aggregate.argument) if aggregate.argument else Sql("1")
        kind = "" if aggregate.function == "count" else self._types[value].type
        if aggregate.filters:
            passed = " AND ".join(map(self._block.freeze, aggregate.filters))
            value = Sql(f"(CASE WHEN {passed} THEN {value} END)")
        count = self._measure(value if value == "1" else f"CAST(({value}) IS NOT NULL AS INTEGER)")
        if aggregate.function == "count":
            return Totals(count)
        if (
            0 < scale(kind) <= _SUMMED_SCALE
        ):  # DuckDB sums decimals several times faster than it unscales them
            return Totals(count, self._measure(f"CAST({value} AS DECIMAL(38,{scale(kind)}))"))
        if magnitude(kind):
            return Totals(count, self._measure(unscaled(value, kind, "HUGEINT")), kind)
        if kind in ("FLOAT", "DOUBLE", "UHUGEINT"):
            return Totals(count, self._float_measure(f"CAST({value} AS DOUBLE)"))
        raise NotIncremental(f"{aggregate.function.upper()} of {kind} values")

    def group_key(self, number: int) -> str:
        """Where equal values can look different, the state keeps them apart, so that a group never shows a
        value that has left the tables."""
        key = self.keys[number]
        bound = self._types[key]
        if "COLLATE" in bound.nested:
            raise NotIncremental("GROUP BY on a nested value with a collation inside")
        if not bound.exact:
            self._key(spelling(key, bound.spelled_as))
        collation = f" COLLATE {quote(*bound.collation.split('.'))}" if bound.collation else ""
        return f"g{number}{collation}"

    def _float_measure(self, value: str) -> str:
        """A double is a whole multiple of its band's unit, so each band's sum is an integer, and exact.

        An infinity or a NaN is its own unit.
        """
        exponent = f"floor(log2(abs({value})) / {_BAND}) * {_BAND} - {_FRACTION}"
        unit = (
            f"(CASE WHEN {value} = 0 THEN 1 WHEN isfinite({value}) THEN pow(2, greatest({exponent}, -1074)) "
            f"ELSE {value} END)"
        )
        multiple = f"CASE WHEN NOT isfinite({value}) THEN 1 ELSE CAST({value} / {unit} AS HUGEINT) END"
        part = f"CAST({{0}} AS DOUBLE) * g{self._key(unit)}"
        return self._measure(multiple, f"sum({part} ORDER BY {part})")

    def _key(self, key: str) -> int:
        if key not in self.keys:
            self.keys.append(Sql(key))
        return self.keys.index(Sql(key))

    def _measure(self, value: str, merge: str = "sum({0})") -> str:
        if value not in self.values:
            name = f"m{len(self.values)}"
            self.values.append(Sql(value))
            self.merges.append(f"coalesce({merge.format(f'_ivm_p.{name}')}, 0) AS {name}")
        return measure(self.values.index(Sql(value)))
