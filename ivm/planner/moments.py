"""Variance, covariance and their kin, from exact sums, so that no error builds up as rows come and go.

A double is a whole multiple of the unit of its *band* of exponents. Within a band, n·Σxy − Σx·Σy is worked
out in integers, and rounded once. The bands of a group are then merged, as the parts of any sample can be:

Σ(x − x̄)(y − ȳ) = Σ over bands b of [ that sum within b + n_b (x̄_b − x̄)(ȳ_b − ȳ) ]
"""

from collections.abc import Callable
from dataclasses import replace

from sqlglot import exp

from ivm.duck.syntax import render, verbatim
from ivm.operators.expressions import Ref, Sql, gap
from ivm.operators.keyed import Keyed
from ivm.planner.block import Block
from ivm.planner.scopes import Item

_ROOT_YY = "sqrt({yy} / {n})"
_SLOPE = "{xy} / {xx}"
_NAN = "CAST('nan' AS DOUBLE)"
#: Each aggregate of y, or of (y, x), from the count, the means, and the sums of products about the means.
OF_ONE = {
    "var_pop": "{yy} / {n}",
    "stddev_pop": _ROOT_YY,
    "sem": f"{_ROOT_YY} / sqrt({{n}})",
    **dict.fromkeys(["var_samp", "variance"], "{yy} / nullif({n} - 1, 0)"),
    **dict.fromkeys(["stddev_samp", "stddev"], "sqrt({yy} / nullif({n} - 1, 0))"),
}
OF_TWO = {
    "covar_pop": "{xy} / {n}",
    "covar_samp": "{xy} / nullif({n} - 1, 0)",
    "corr": f"CASE WHEN {{xx}} = 0 OR {{yy}} = 0 THEN {_NAN} ELSE {{xy}} / sqrt({{xx}}) / sqrt({{yy}}) END",
    "regr_count": "CAST(coalesce({n}, 0) AS UINTEGER)",
    "regr_avgx": "{x}",
    "regr_avgy": "{y}",
    "regr_sxx": "{xx}",
    "regr_syy": "{yy}",
    "regr_sxy": "{xy}",
    "regr_slope": f"CASE WHEN {{xx}} = 0 THEN {_NAN} ELSE {_SLOPE} END",
    "regr_intercept": f"CASE WHEN {{xx}} <> 0 THEN {{y}} - nullif({_SLOPE}, {_NAN}) * {{x}} END",
    "regr_r2": f"CASE WHEN {{xx}} = 0 THEN NULL WHEN {{yy}} = 0 THEN 1 ELSE {_SLOPE} * {{xy}} / {{yy}} END",
}

#: With 54 bits for its fraction, a multiple fits 62 bits: two digits of this base.
_BAND, _BASE = 8, 1 << 32
#: The exponent of an infinity or a NaN. Its unit is infinite, which makes the sums NaN, as DuckDB's are.
_NOT_FINITE = 9999

Summer = Callable[[Block, list[exp.Expr], list[exp.Expr]], Block]


def plan_moments(
    block: Block, keys: list[exp.Expr], arguments: list[exp.Expr], functions: list[str], summed: Summer
) -> Block:
    """A block whose outputs are the keys, and then these aggregates of the same arguments."""
    names, width = "yx"[: len(arguments)], len(keys)
    pairs = ["yy"] if len(names) == 1 else ["yy", "xx", "xy"]
    present = " AND ".join(f"{render(argument)} IS NOT NULL" for argument in arguments)
    values = [f"CAST(CASE WHEN {present} THEN {render(argument)} END AS DOUBLE)" for argument in arguments]
    rows = _over(block, keys, [part for value in values for part in _in_band(value)])
    exponents = rows.values[width::2]
    multiples = dict(zip(names, map(render, rows.values[width + 1 :: 2]), strict=True))

    digits = {v: [f"CAST({m} % {_BASE} AS HUGEINT)", f"({m} // {_BASE})"] for v, m in multiples.items()}
    terms = [f"CAST({multiples['y']} IS NOT NULL AS INTEGER)", *(digit for v in names for digit in digits[v])]
    terms += [term for pair in pairs for term in _product(digits[pair[0]], digits[pair[1]])]
    sums = [exp.Anonymous(this="sum", expressions=[verbatim(term)]) for term in terms]
    totals = summed(rows, [*rows.values[:width], *exponents], list(sums))
    totals = _over(totals, totals.values, [])

    rest = map(render, totals.values[width:])
    units, n = {v: f"pow(2, {next(rest)})" for v in names}, next(rest)
    firsts = {v: [next(rest), next(rest)] for v in names}
    count = f"CAST(nullif({n}, 0) AS DOUBLE)"
    parts = [count, *(f"({firsts[v][1]} * {_BASE} + {firsts[v][0]}) / {count} * {units[v]}" for v in names)]
    for pair in pairs:
        about_mean = [f"({n} * {next(rest)} - {t})" for t in _product(firsts[pair[0]], firsts[pair[1]])]
        parts.append(f"{_number(about_mean)} / {count} * {units[pair[0]]} * {units[pair[1]]}")
    merged = _merged(_over(totals, totals.values[:width], parts), width, names, pairs)
    found = dict(zip(["n", *names, *pairs], map(render, merged.values[width:]), strict=True))
    results = [verbatim(f"({(OF_ONE | OF_TWO)[function].format(**found)})") for function in functions]
    return replace(merged, outputs=[Item("", value) for value in [*merged.values[:width], *results]])


def _over(block: Block, keys: list[exp.Expr], values: list[str]) -> Block:
    """A block in which these are plain columns."""
    return Block.over(block.select([*keys, *map(verbatim, values)]), [""] * (len(keys) + len(values)))


def _in_band(value: str) -> tuple[str, str]:
    """The exponent of a double's unit, and its multiple of that."""
    exponent = (
        f"CASE WHEN {value} = 0 THEN 0 WHEN NOT isfinite({value}) THEN {_NOT_FINITE} WHEN {value} <> 0 "
        f"THEN CAST(greatest(floor(log2(abs({value})) / {_BAND}) * {_BAND} - 54, -1074) AS INTEGER) END"
    )
    return exponent, (
        f"CAST(CASE WHEN isnan({value}) THEN 0 WHEN isinf({value}) THEN sign({value}) "
        f"ELSE {value} / pow(2, {exponent}) END AS BIGINT)"
    )


def _product(a: list[str], b: list[str]) -> list[str]:
    """The digits of a product, lowest first and not carried."""
    return [f"{a[0]} * {b[0]}", f"({a[0]} * {b[1]} + {a[1]} * {b[0]})", f"CAST({a[1]} AS HUGEINT) * {b[1]}"]


def _number(digits: list[str]) -> str:
    """Three such digits as a double. They may all but cancel, so they are carried first."""
    low, middle = digits[0], f"({digits[1]} + {digits[0]} // {_BASE})"
    high = f"({digits[2]} + {middle} // {_BASE})"
    return (
        f"CASE WHEN abs({high}) < {1 << 60} "
        f"THEN CAST(({high} * {_BASE} + {middle} % {_BASE}) * {_BASE} + {low} % {_BASE} AS DOUBLE) "
        f"ELSE CAST({high} AS DOUBLE) * pow({_BASE}, 2) END"
    )


def _merged(bands: Block, width: int, names: str, pairs: list[str]) -> Block:
    """Both have the keys, the count, the means, and the sums of products about the means."""
    [rows] = bands.relations
    keys, columns = rows.columns[:width], dict(zip(["n", *names, *pairs], rows.columns[width:], strict=True))
    n = columns["n"]
    means = ", ".join(
        f"CASE WHEN min({columns[v]}) OVER w = max({columns[v]}) OVER w THEN min({columns[v]}) OVER w "
        f"ELSE sum({n} * {columns[v]}) OVER w / sum({n}) OVER w END AS {v}"
        for v in names
    )
    partition = f"PARTITION BY {', '.join(keys)}" if keys else ""
    source = f"(SELECT *, {means} FROM {gap(0)} WINDOW w AS ({partition}))"
    values = [*(Ref(0, key).sql for key in keys), f"sum({n})", *(f"min({v})" for v in names)]
    for pair in pairs:
        spread = f"sum({columns[pair]} + {n} * {' * '.join(f'({columns[v]} - {v})' for v in pair)})"
        values.append(f"CASE WHEN sum({n}) = 1 THEN 0 ELSE {spread} END" if pair != "xy" else spread)
    items = tuple((f"c{at}", Sql(value)) for at, value in enumerate(values))
    tail = f"GROUP BY {', '.join(values[:width])}" if keys else ""
    groups = Keyed((rows,), "parts of a variance", tuple(keys), items, tail, is_bounded=True, source=source)
    return Block.over(groups, [""] * len(items))
