"""A normal form for a relation with keys, which shows what the query itself says about its data.

Two relations with the same form have the same rows whatever the tables hold. So a relation that has the form
of its own transpose, such as `SELECT a, b FROM e UNION SELECT b, a FROM e`, is symmetric.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ivm.operators.distinct import Distinct
from ivm.operators.expressions import Ref, is_ref, position, refs, substitute
from ivm.operators.protocol import Operator
from ivm.operators.select import Select
from ivm.operators.union_all import UnionAll

#: A comparison as (left, operator, right), or any other condition as (text, "", "").
_Condition = tuple[str, str, str]

_COLUMN = "\0[^\0]*\0"
_COMPARISON = re.compile(rf"\(({_COLUMN}) (=|<>|!=|<|<=|>|>=) ({_COLUMN})\)")
_EXTREME = re.compile(rf"(least|greatest)\(({_COLUMN}), ({_COLUMN})\)")
#: Put around a branch's column where UNION may cast it.
_CAST = "\0cast\0"


class Form(NamedTuple):
    """One branch of a UNION ALL."""

    source: str
    #: What is made distinct, if this branch reads a DISTINCT.
    inner: tuple["Form", ...]
    outputs: tuple[str, ...]
    conditions: tuple[_Condition, ...]


def normal_form(relation: Operator, outputs: Sequence[str], conditions: Sequence[str]) -> tuple[Form, ...]:
    return tuple(sorted(_forms(relation, tuple(outputs), [_parse(condition) for condition in conditions])))


def has_no_loops(forms: tuple[Form, ...], first: int = 0, second: int = 1) -> bool:
    """Whether two outputs differ in every row."""
    return all(_differ(form, *(_uncast(form.outputs[at]) for at in (first, second))) for form in forms)


def _forms(relation: Operator, outputs: tuple[str, ...], conditions: list[_Condition]) -> list[Form]:
    def moved(replacement: Callable[[Ref], str]) -> tuple[tuple[str, ...], list[_Condition]]:
        return (
            tuple(substitute(output, replacement) for output in outputs),
            [(substitute(a, replacement), op, substitute(b, replacement)) for a, op, b in conditions],
        )

    if isinstance(relation, UnionAll):
        cast = moved(lambda ref: _CAST + ref.sql + _CAST)
        return [form for branch in relation.inputs for form in _forms(branch, *cast)]
    if isinstance(relation, Select) and len(relation.inputs) == 1:
        outputs, conditions = moved(lambda ref: relation.outputs[position(ref.column)])
        return _forms(relation.inputs[0], outputs, conditions + [_parse(own) for own in relation.conditions])
    inner: tuple[Form, ...] = ()
    if isinstance(relation, Distinct):
        used = [ref.column for output in outputs for ref in refs(output)]
        order = list(dict.fromkeys([*used, *relation.columns]))
        inner = normal_form(relation.inputs[0], [Ref(0, column).sql for column in order], ())
        outputs, conditions = moved(lambda ref: Ref(0, f"c{order.index(ref.column)}").sql)
    source = "" if inner else repr(relation)
    return [Form(source, inner, outputs, tuple(sorted(set(map(_oriented, conditions)))))]


def _parse(condition: str) -> _Condition:
    match = _COMPARISON.fullmatch(condition)
    return (match[1], match[2].replace("<>", "!="), match[3]) if match else (condition, "", "")


def _oriented(condition: _Condition) -> _Condition:
    left, operator, right = condition
    if operator.startswith(">") or (operator in ("=", "!=") and right < left):
        return right, operator.replace(">", "<"), left
    return condition


def _uncast(sql: str) -> str:
    while sql.startswith(_CAST) and sql.endswith(_CAST):
        sql = sql[len(_CAST) : -len(_CAST)]
    return sql


def _differ(form: Form, first: str, second: str) -> bool:
    one, other = _EXTREME.fullmatch(first), _EXTREME.fullmatch(second)
    if one and other and one[1] != other[1] and {one[2], one[3]} == {other[2], other[3]}:
        first, second = one[2], one[3]
    if any(op in ("!=", "<") and {_uncast(a), _uncast(b)} == {first, second} for a, op, b in form.conditions):
        return True
    if form.inner and is_ref(first) and is_ref(second):
        return has_no_loops(form.inner, *(position(refs(side)[0].column) for side in (first, second)))
    return False
