"""Plans `ivm_rings` for the search for rings, which compares int64 times and amounts and knows one span.

Most types map to that exactly. Any other maps to it coarsely, so that the search finds every ring and
perhaps more, and DuckDB then applies the rules to what was found.
"""

from fractions import Fraction
from math import ceil

from ivm.counting.patterns import INTEGER
from ivm.counting.search import Rules
from ivm.duck.numbers import magnitude, unscaled
from ivm.operators.expressions import Ref, Sql
from ivm.operators.protocol import Operator
from ivm.operators.search import Carried
from ivm.operators.search.rings import NAME, Rings, RingsCall, either
from ivm.operators.select import Select
from ivm.planner.context import Context
from ivm.planner.cycles.corners import as_compared
from ivm.planner.expression_types import Types
from ivm.planner.refusals import NotIncremental
from ivm.planner.search.cells import FLOATS, TIMES, ZONED, Cell, as_integer, carried, cast, comparable, unit
from ivm.planner.search.gaps import coarse, day_slack, interval_bounds, is_coarse

#: The steps of a coarse clock in one span.
_TICKS = 1024


def plan_rings(context: Context, call: RingsCall) -> Operator:
    [edges], meaning = call.inputs, call.meaning
    types = Types([edges], context.names.quoted_tables, context.binder)
    source, target, time, amount, number = (Ref(0, name).sql for name in edges.columns)
    types.learn([source, target, time, amount, number, Sql(meaning.within), Sql(meaning.keeps)])
    if types[source] != types[target]:
        source, target = Sql(either(source, target)), Sql(either(target, source))
    least, most, within, keeps, ties = context.binder.values(meaning)
    assert isinstance(least, Fraction) and isinstance(most, Fraction)

    [equality] = types.comparisons([(source, target)])
    keys = [as_compared(*side) for side in zip((source, target), equality.arguments, strict=False)]
    if len(keys) != 2 or not (keys[0] and keys[1]):
        raise NotIncremental(f"{NAME} with vertices that are nested and need a collation")
    cells = [comparable(key.sql, key.type, False) for key in keys if key]
    has_ties = bool(ties) or types[time].type == "NULL"
    clock, span, is_exact = _clock(context, time, types[time].type, within, types[Sql(meaning.within)].type)
    has_own_order = clock is not None and clock.type != "DOUBLE" and not is_coarse(clock)
    has_own_order |= types[time].type in FLOATS and meaning.within == "NULL"
    cells += [clock] if clock else []
    amounts: list[Cell] = []
    if meaning.keeps != "NULL":
        share = Sql(meaning.keeps)
        amounts, are_exact = _amounts(amount, types[amount].type, share, keeps, types[share].type)
        is_exact &= are_exact
    cells += amounts
    compared = len(cells)

    # The search starts a ring whose edges all tie at its least cell, which for a text is no matter of order.
    is_checked = not is_exact or (has_ties and cells[0].kind != INTEGER and bool(call.read - {"c0"}))
    checked = {"c1", "c2", *["c3"] * (meaning.keeps != "NULL")} if is_checked else set()
    lists: list[tuple[int, Carried] | None] = []
    for at, value in enumerate((source, time, amount, number), 1):
        if f"c{at}" not in call.read | checked or types[value].type == "NULL":
            lists.append(None)
            continue
        cell, how = carried(context, value, types[value], 0, edges)
        own = {1: 0, 2: 2 if clock else None, 3: compared - 2 if amounts else None}.get(at)
        if own is None or cells[own] != cell or cell.type == "DOUBLE":
            own = len(cells)
            cells.append(cell)
        lists.append((own, how))

    is_finite = span is not None and types[time].type in TIMES.keys() - {"TIME"}
    conditions = (Sql(f"isfinite({time})"),) * (is_finite and is_exact)
    rules = Rules(
        int(least),
        int(most),
        span,
        has_ties or not has_own_order,
        keeps=bool(amounts),
        times=clock is not None,
        amounts=bool(amounts),
        ids=len(cells) > compared,
    )
    return Rings(
        inputs=(Select((edges,), conditions, tuple(cell.sql for cell in cells)),),
        cells=(tuple(cell.type for cell in cells),),
        shape=f"{NAME} of lengths {least} to {most}" + " (checked on the matches)" * (not is_exact),
        meaning=meaning,
        rules=rules,
        lists=tuple(lists),
        is_checked=is_checked,
    )


def _clock(
    context: Context, time: Sql, kind: str, within: object, within_kind: str
) -> tuple[Cell | None, int | None, bool]:
    """The cell for a time, `within` in its units, and whether the two decide exactly as DuckDB does."""
    cell, is_spanned = as_integer(time, kind), within_kind != "NULL"
    if kind == "NULL":
        return None, None, True
    if cell is None:
        if kind not in (*FLOATS, "UHUGEINT") and not magnitude(kind):
            return None, None, False
        if isinstance(within, Fraction) and within > 0:
            return coarse(time, _TICKS / within), _TICKS + 4, False
        return cast(time, "DOUBLE"), None, kind in FLOATS and not is_spanned
    if isinstance(within, tuple) and kind in TIMES:
        months, days, _ = within
        slack = day_slack(context) if kind == ZONED and (months or days) else 0
        is_exact = not (months or slack) and kind not in ("TIME", "TIMESTAMP_NS")
        slack += not is_exact
        span = ceil((interval_bounds(*within)[1] + slack) / unit(kind))
        if kind == "TIME" and span <= 1:  # it wraps round at midnight
            return cell, None, False
    elif isinstance(within, Fraction) and (kind == "DATE" or kind not in TIMES):
        is_exact = within_kind not in FLOATS
        span = ceil(within if kind == "DATE" else within / unit(kind)) + (0 if is_exact else 1 << 12)
        if within_kind == "FLOAT":
            return cell, None, False
    else:
        return cell, None, not is_spanned
    return cell, max(span, 1), is_exact and span > 0


def _amounts(amount: Sql, kind: str, share: Sql, keeps: object, keeps_kind: str) -> tuple[list[Cell], bool]:
    """The cells for an amount and for the least that may follow it, and whether they are exact."""
    cell, least = as_integer(amount, kind), f"{share} * {amount}"
    if kind in FLOATS:
        return [cast(amount, "DOUBLE"), cast(least, "DOUBLE")], True
    if cell and magnitude(kind) and isinstance(keeps, Fraction) and magnitude(keeps_kind) and 0 <= keeps <= 1:
        above, below = keeps.as_integer_ratio()
        if below <= 10**18:
            scaled = f"{unscaled(amount, kind, 'HUGEINT')} * {above}"
            rounded_up = f"({scaled} + CASE WHEN {amount} > 0 THEN {below - 1} ELSE 0 END) // {below}"
            return [cell, cast(rounded_up, "BIGINT")], True
    if not magnitude(kind) or not isinstance(keeps, Fraction):
        return [], False
    double = cast(least, "DOUBLE").sql
    return [cast(amount, "DOUBLE"), cast(f"{double} - abs({double}) * 1e-6", "DOUBLE")], False
