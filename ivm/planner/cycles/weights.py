"""Turns aggregates into weights on the ring's tuples.

A counter sums, over all cycles, the product of their tuples' weights. So it keeps any sum of a product whose
factors each come from one relation, and a polynomial in such factors takes one counter for each term.
"""

from collections.abc import Iterator
from fractions import Fraction
from math import prod
from typing import NamedTuple

from sqlglot import exp

from ivm.duck.numbers import magnitude, scale, unscaled
from ivm.duck.syntax import bare
from ivm.operators.expressions import Sql
from ivm.planner.aggregates import Aggregate, Totals, measure
from ivm.planner.block import Block
from ivm.planner.cycles.corners import RingLayout, shown
from ivm.planner.expression_types import Types
from ivm.planner.refusals import NotARing

MAX_COUNTERS = 8

_INT64 = 1 << 63
#: Sums of products up to this size are taken to fit 128 bits.
_SAFE_PRODUCT = 1 << 80
_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Neg, exp.Cast)


class Measure(NamedTuple):
    #: By role.
    weights: tuple[Sql, ...]
    signed: bool


class _Factor(NamedTuple):
    role: int
    sql: Sql
    type: str


class _Term(NamedTuple):
    """coefficient · Π factors / 10^scale, with each factor taken without its decimal point."""

    coefficient: int
    scale: int
    factors: tuple[_Factor, ...]


class Weights:
    """The measures, which grow as aggregates ask for them."""

    def __init__(self, block: Block, layout: RingLayout, types: Types) -> None:
        self._block = block
        self._layout = layout
        self._types = types
        self.measures: list[Measure] = []
        #: The expressions of the query that the weights evaluate.
        self.evaluated: list[Sql] = []
        self.may_overflow = False

    def totals(self, aggregate: Aggregate) -> Totals:
        guards = [self._local(self._block.freeze(condition)) for condition in aggregate.filters]
        if aggregate.argument is None:
            return Totals(self._measure(guards, ()))
        argument = self._block.freeze(aggregate.argument)
        if aggregate.function == "count" and (local := self._layout.localise(argument)):
            return Totals(self._measure(guards + self._not_null([local]), ()))
        self._types.learn(map(self._block.freeze, _operands(aggregate.argument)))
        terms = self._expand(aggregate.argument)
        guards += self._not_null([(factor.role, factor.sql) for term in terms for factor in term.factors])
        count = self._measure(guards, ())
        if aggregate.function == "count":
            return Totals(count)
        kind = self._types[argument].type
        parts = []
        for term in terms:
            coefficient = term.coefficient * 10 ** (scale(kind) - term.scale)
            total = self._measure(guards, term.factors)
            parts.append(total if coefficient == 1 else f"{total} * {coefficient}")
        return Totals(count, f"({' + '.join(parts)})", kind)

    def _expand(self, node: exp.Expr) -> list[_Term]:
        text = self._block.freeze(node)
        kind, node = self._types[text].type, bare(node)
        bound = magnitude(kind)
        if bound is None:
            raise self._refusal(text, f"is {kind}, and a counter sums integers and decimals")
        if isinstance(node, exp.Literal):
            return [_Term(int(Fraction(node.name) * 10 ** scale(kind)), scale(kind), ())]
        local = self._layout.localise(text)
        if local and bound <= _INT64:
            return [_Term(1, scale(kind), (_Factor(*local, kind),))]
        terms = self._combine(node) if type(node) in _ARITHMETIC and kind != "BOOLEAN" else None
        if terms is None or any(term.scale > scale(kind) for term in terms):
            too_wide = f"is {kind}, and a weight has 64 bits"
            raise self._refusal(text, too_wide if local else "is no product of one-relation factors")
        if len(terms) > MAX_COUNTERS:
            raise self._refusal(text, f"has more than {MAX_COUNTERS} terms")
        return terms

    def _combine(self, node: exp.Expr) -> list[_Term]:
        left = self._expand(node.this)
        if isinstance(node, exp.Cast):
            return left
        if isinstance(node, exp.Neg):
            return _negated(left)
        right = self._expand(node.expression)
        if isinstance(node, exp.Mul):
            return [
                _Term(a.coefficient * b.coefficient, a.scale + b.scale, a.factors + b.factors)
                for a in left
                for b in right
            ]
        return left + (right if isinstance(node, exp.Add) else _negated(right))

    def _local(self, condition: Sql) -> tuple[int, Sql]:
        if local := self._layout.localise(condition):
            return local
        raise self._refusal(condition, "in FILTER spans several relations")

    def _not_null(self, values: list[tuple[int, Sql]]) -> list[tuple[int, Sql]]:
        return [(role, Sql(f"(({sql}) IS NOT NULL)")) for role, sql in values if not self._layout.is_key(sql)]

    def _measure(self, guards: list[tuple[int, Sql]], factors: tuple[_Factor, ...]) -> str:
        self.evaluated += [sql for _, sql in guards] + [factor.sql for factor in factors]
        self.may_overflow |= prod(magnitude(factor.type) or 0 for factor in factors) > _SAFE_PRODUCT
        weights = []
        for role in range(len(self._layout.order)):
            own = sorted(factor for factor in factors if factor.role == role)
            if len(own) > 1 and prod(magnitude(factor.type) or 0 for factor in own) >= _INT64:
                product = Sql(" * ".join(factor.sql for factor in own))
                raise self._refusal(product, "may pass a weight's 64 bits")
            weight = " * ".join(unscaled(factor.sql, factor.type, "BIGINT") for factor in own) or "1"
            if tests := sorted({sql for guarded, sql in guards if guarded == role}):
                weight = f"CASE WHEN {' AND '.join(tests)} THEN {weight} ELSE 0 END"
            weights.append(Sql(weight))
        new = Measure(tuple(weights), any(not factor.type.startswith(("U", "BOOL")) for factor in factors))
        if new not in self.measures:
            self.measures.append(new)
        if len(self.measures) > MAX_COUNTERS:
            raise NotARing(f"its aggregates need more than {MAX_COUNTERS} counters")
        return measure(self.measures.index(new))

    def _refusal(self, sql: Sql, reason: str) -> NotARing:
        return NotARing(f"{shown(sql, self._block)} {reason}")


def _negated(terms: list[_Term]) -> list[_Term]:
    return [term._replace(coefficient=-term.coefficient) for term in terms]


def _operands(node: exp.Expr) -> Iterator[exp.Expr]:
    yield node
    if type(inner := bare(node)) in _ARITHMETIC:
        for operand in filter(None, (inner.this, inner.args.get("expression"))):
            yield from _operands(operand)
