"""Finds how far apart two relations' times can be, however a condition spells it.

Each side of a comparison is bounded from below by a linear form in one-relation values. Where the two forms
leave x − y ≤ c, the search reads only that slice of a list. The condition itself is still tested, so a bound
may be loose, as for a month or a change of the clocks, but never too tight.
"""

from collections import defaultdict
from fractions import Fraction
from itertools import product
from math import floor
from typing import NamedTuple

from sqlglot import exp

from ivm.duck.numbers import magnitude
from ivm.duck.syntax import bare, call_name
from ivm.operators.expressions import Sql, as_role, roles
from ivm.planner.block import Block
from ivm.planner.context import Context
from ivm.planner.expression_types import Types
from ivm.planner.search.cells import DAY, TIMES, ZONED, Cell, as_integer, unit

Value = tuple[int, Cell]

#: No zone has moved its clocks by more at once.
CLOCK_CHANGE = DAY + DAY // 24
_MICROSECONDS = {"microsecond": 1, "millisecond": 1000, "second": 10**6, "minute": 60 * 10**6}
_MICROSECONDS |= {"hour": DAY // 24, "day": DAY, "week": 7 * DAY}
_EPOCHS = {"epoch": Fraction(10**6), "epoch_ms": Fraction(1000), "epoch_us": Fraction(1)}
_EPOCHS["epoch_ns"] = Fraction(1, 1000)
_DIFFERENCES = ("date_diff", "datediff", "date_sub", "datesub")
_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.IntDiv, exp.Neg, exp.Cast, exp.Paren, exp.Anonymous)
_MOST_FORMS = 400
#: More than a few operations on doubles are off by, as a part of their result.
_ROUNDING = Fraction(1, 1 << 48)


class Span(NamedTuple):
    """left − right ≤ most."""

    left: Value
    right: Value
    most: int
    #: Whether the condition fails if either is NULL. `greatest` and `least` skip NULLs.
    is_strict: bool


class _Form(NamedTuple):
    """Σ coefficient · value + constant. Times and intervals are in microseconds."""

    terms: tuple[tuple[Value, Fraction], ...] = ()
    constant: Fraction = Fraction(0)
    is_strict: bool = True
    #: Whether it takes an `age` for a difference, which that is only while it has no months.
    has_age: bool = False

    def plus(self, other: "_Form") -> "_Form":
        flags = self.is_strict and other.is_strict, self.has_age or other.has_age
        return _Form(self.terms + other.terms, self.constant + other.constant, *flags)


def find_spans(block: Block, types: Types, context: Context) -> list[Span]:
    pairs = [pair for condition in block.conditions for pair in _in_order(bare(condition), block)]
    reader = _Reader(block, types, context, [side for pair in pairs for side in pair])
    spans = []
    for small, large in pairs:
        # NaN is greater than everything, so a double on the large side may only widen its own gap.
        right = [form for form in reader.below(large, Fraction(-1)) if not _adds_double(form)]
        for form in _sums(reader.below(small, Fraction(1)), right):
            total: dict[Value, Fraction] = defaultdict(Fraction)
            for value, coefficient in form.terms:
                total[value] += coefficient
            if len(terms := sorted((c, value) for value, c in total.items() if c)) == 2:
                (minus, y), (plus, x) = terms
                # Never below zero: infinity plus an hour is infinity. A double may have rounded it down.
                most = max(-form.constant / plus, Fraction(0)) * (1 + _ROUNDING)
                is_difference = plus == -minus and x[0] != y[0] and x[1].type == y[1].type
                if is_difference and not (form.has_age and most * unit(x[1].type) > 27 * DAY):
                    spans.append(Span(x, y, floor(most), form.is_strict))
    return spans


def day_slack(context: Context) -> int:
    """How much longer or shorter than 24 hours each, some days of the calendar can be in all."""
    return context.binder.clock_range(context.zone) if context.zone else CLOCK_CHANGE


def interval_bounds(months: int, days: int, microseconds: int) -> tuple[int, int]:
    low, high = sorted((28 * months, 31 * months))
    return (low + days) * DAY + microseconds, (high + days) * DAY + microseconds


def coarse(sql: str, per_unit: Fraction) -> Cell:
    """Any number as an integer that never falls as it rises."""
    scaled = f"CAST({as_role(sql, 0)} AS DOUBLE) * {float(per_unit)!r}::DOUBLE"
    clamped = f"CASE WHEN {scaled} > 1e15 THEN 1e15 WHEN {scaled} < -1e15 THEN -1e15 ELSE {scaled} END"
    return Cell(Sql(f"CAST(floor({clamped}) AS BIGINT)"), "BIGINT")


def is_coarse(cell: Cell) -> bool:
    return cell.sql.startswith("CAST(floor(CASE WHEN ")


def _adds_double(form: _Form) -> bool:
    return any(coefficient > 0 and is_coarse(cell) for (_, cell), coefficient in form.terms)


def _in_order(node: exp.Expr, block: Block) -> list[tuple[exp.Expr, exp.Expr]]:
    """Pairs of which the first is no greater."""
    if len(block.roles(node)) < 2:
        return []
    if isinstance(node, exp.Between):
        return [(node.args["low"], node.this), (node.this, node.args["high"])]
    is_negated = isinstance(node, exp.Not)
    node = bare(node.this) if is_negated else node
    if not isinstance(node, exp.LT | exp.LTE | exp.GT | exp.GTE):
        return []
    pair = node.this, node.expression
    return [pair if isinstance(node, exp.LT | exp.LTE) != is_negated else pair[::-1]]


def _sums(first: list[_Form], second: list[_Form]) -> list[_Form]:
    return [a.plus(b) for a, b in product(first, second)][:_MOST_FORMS]


class _Reader:
    def __init__(self, block: Block, types: Types, context: Context, roots: list[exp.Expr]) -> None:
        self._text, self._types, self._context = block.freeze, types, context
        texts = [self._text(node) for root in roots for node in self._parts(root)]
        types.learn(texts)
        constants = [text for text in dict.fromkeys(texts) if not roles(text)]
        self._constants = dict(zip(constants, context.binder.values(constants), strict=True))

    def below(self, node: exp.Expr, factor: Fraction) -> list[_Form]:
        """Forms that are each at most factor · node."""
        text, node = self._text(node), bare(node)
        kind = self._types[text].type
        if kind == "FLOAT":  # it would round the other side too, by far more than a double does
            return []
        if not roles(text):
            value = self._constants[text]
            if isinstance(value, tuple):
                return [_Form((), min(factor * end for end in interval_bounds(*value)))]
            return [_Form((), factor * value)] if isinstance(value, Fraction) else []
        if forms := self._combined(node, kind, factor):
            return list(map(_rounded, forms)) if kind == "DOUBLE" else forms
        if len(roles(text)) > 1:
            return []
        [role] = roles(text)
        if cell := as_integer(text, kind):
            return [_Form((((role, cell), factor * unit(kind)),))]
        if kind == "DOUBLE":
            return [_Form((((role, coarse(text, Fraction(1000))), factor / 1000),), -abs(factor) / 500)]
        return []

    def _parts(self, node: exp.Expr) -> list[exp.Expr]:
        inner = bare(node)
        if not roles(self._text(node)) or not isinstance(inner, _ARITHMETIC):
            return [node]
        if isinstance(inner, exp.Anonymous):
            known = (*_EPOCHS, *_DIFFERENCES, "date_part", "age", "abs", "greatest", "least")
            children = inner.expressions if call_name(inner) in known else []
        else:
            children = [inner.this, *filter(None, [inner.args.get("expression")])]
        return [node, *(part for child in children for part in self._parts(child))]

    def _kind(self, node: exp.Expr) -> str:
        return self._types[self._text(node)].type

    def _combined(self, node: exp.Expr, kind: str, factor: Fraction) -> list[_Form]:
        if isinstance(node, exp.Anonymous):
            return self._called(node, factor)
        if isinstance(node, exp.Neg):
            return self.below(node.this, -factor)
        if isinstance(node, exp.Cast):
            inner = self._kind(node.this)
            if kind == "DOUBLE" and magnitude(inner):
                return self.below(node.this, factor)
            is_timeless = {kind, inner} <= TIMES.keys() - {"TIME"}
            slack = TIMES[kind] + CLOCK_CHANGE * (ZONED in (kind, inner)) if is_timeless else 0
            return self._loose(self.below(node.this, factor), factor, slack) if slack else []
        if isinstance(node, exp.Add | exp.Sub):
            return self._added(node, kind, factor)
        if isinstance(node, exp.Mul | exp.Div | exp.IntDiv) and kind != "INTERVAL":
            pairs = [(node.this, node.expression), (node.expression, node.this)][
                : 1 + isinstance(node, exp.Mul)
            ]
            for value, constant in pairs:
                if isinstance(number := self._constants.get(self._text(constant)), Fraction) and number:
                    forms = self.below(
                        value, factor * number if isinstance(node, exp.Mul) else factor / number
                    )
                    is_whole = not isinstance(node, exp.Mul) and (
                        kind != "DOUBLE" or isinstance(node, exp.IntDiv)
                    )
                    return self._loose(forms, factor, is_whole)
        return []

    def _added(self, node: exp.Add | exp.Sub, kind: str, factor: Fraction) -> list[_Form]:
        kinds = [self._kind(node.this), self._kind(node.expression)]
        if "TIME" in kinds and kind == "TIME":  # it wraps round at midnight
            return []
        factors = [factor, -factor if isinstance(node, exp.Sub) else factor]
        if kinds == ["DATE", "DATE"]:
            factors = [each / DAY for each in factors]
        elif kind == "DATE":
            factors = [
                each if own == "DATE" else each * DAY for each, own in zip(factors, kinds, strict=True)
            ]
        forms = _sums(self.below(node.this, factors[0]), self.below(node.expression, factors[1]))
        step = self._constants.get(self._text(node.expression))
        is_by_clock = isinstance(step, tuple) and not any(step[:2])
        slack = 0
        if ZONED in kinds and not is_by_clock:
            slack = day_slack(self._context) if set(kinds) <= {ZONED, "INTERVAL"} else CLOCK_CHANGE
        return self._loose(forms, factor, slack + ("TIMESTAMP_NS" in kinds))

    def _called(self, node: exp.Anonymous, factor: Fraction) -> list[_Form]:
        name, arguments = call_name(node), node.expressions
        if name == "abs" and factor > 0:
            return self.below(arguments[0], factor) + self.below(arguments[0], -factor)
        if name == ("greatest" if factor > 0 else "least"):
            return [form._replace(is_strict=False) for each in arguments for form in self.below(each, factor)]
        if name == "age" and len(arguments) == 2:
            forms = _sums(self.below(arguments[0], factor), self.below(arguments[1], -factor))
            slack = CLOCK_CHANGE * any(self._kind(each) == ZONED for each in arguments)
            return self._loose([form._replace(has_age=True) for form in forms], factor, slack)
        part = arguments[0].name.lower().removesuffix("s") if arguments and arguments[0].is_string else ""
        if name == "date_part" and part == "epoch":
            name, arguments = "epoch", arguments[1:]
        if name in _EPOCHS and len(arguments) == 1 and self._kind(arguments[0]) in (*TIMES, "INTERVAL"):
            return self._loose(self.below(arguments[0], factor / _EPOCHS[name]), factor, 1)
        if name in _DIFFERENCES and part in _MICROSECONDS and len(arguments) == 3:
            size = _MICROSECONDS[part]
            forms = _sums(self.below(arguments[2], factor / size), self.below(arguments[1], -factor / size))
            is_zoned = any(self._kind(each) == ZONED for each in arguments[1:])
            return self._loose(forms, factor, 1 + Fraction(CLOCK_CHANGE * is_zoned, size))
        return []

    def _loose(self, forms: list[_Form], factor: Fraction, slack: Fraction | int) -> list[_Form]:
        return [form._replace(constant=form.constant - abs(factor) * slack) for form in forms]


def _rounded(form: _Form) -> _Form:
    """For a double. A difference is rounded by a part of itself, and any other value may be very large."""
    greatest = abs(form.constant)
    if sum(coefficient for _, coefficient in form.terms):
        for (_, cell), coefficient in form.terms:
            greatest += abs(coefficient) * (
                1 << (31 if cell.type == "DATE" else 50 if is_coarse(cell) else 63)
            )
    return form._replace(constant=form.constant - greatest * _ROUNDING / 8)
