"""The types of a block's expressions, as DuckDB gives them."""

from collections.abc import Iterable, Sequence

from ivm.duck.binder import Binder
from ivm.duck.bound import Binding, Bound
from ivm.duck.failures import COMPARISONS, may_fail
from ivm.operators.expressions import Ref, Sql, column_names, named, select_sql
from ivm.operators.protocol import Operator
from ivm.planner.refusals import NotIncremental


class Types:
    """Binds expressions over the inputs of one join. Ask for many at a time: each question is a query."""

    def __init__(self, inputs: Sequence[Operator], tables: Sequence[str], binder: Binder) -> None:
        self._inputs = [relation.rows(tables) for relation in inputs]
        self._binder = binder
        self._known: dict[Sql, Bound] = {}

    def __getitem__(self, expression: Sql) -> Bound:
        self.learn([expression])
        return self._known[expression]

    def learn(self, expressions: Iterable[Sql]) -> None:
        if new := [expression for expression in dict.fromkeys(expressions) if expression not in self._known]:
            self._known.update(zip(new, self._bind(named(new), "*").outputs, strict=True))

    def fields(self, expression: Sql) -> list[str]:
        """The names of a struct's fields, if the value is one and has no subquery or parameter."""
        select = select_sql([f"{expression} AS c0"], self._inputs, ())
        binding = "" if "\0" in select else self._binder.bind(select)
        if isinstance(binding, str) or binding.outputs[0].type != "STRUCT":
            return []
        return [name for name, _ in self._binder.columns(f"SELECT unnest(c0) FROM ({select})")]

    def are_single(self, calls: Sequence[Sql]) -> bool:
        """False if one of these calls of UNNEST is found to give the fields of a struct."""
        select = select_sql(named(calls), self._inputs, ())
        if "\0" in select or isinstance(self._binder.bind(select), str):
            return True
        return [name for name, _ in self._binder.columns(select)] == column_names(len(calls))

    def comparisons(self, pairs: Sequence[tuple[Sql, Sql]]) -> tuple[Bound, ...]:
        """Each pair under `=`. The operands are bound as columns, so any call in it is DuckDB's own."""
        if not pairs:
            return ()
        operands = named([operand for pair in pairs for operand in pair])
        return self._bind(
            operands, ", ".join(f"c{2 * at} = c{2 * at + 1}" for at in range(len(pairs)))
        ).outputs

    def may_fail(self, expressions: Iterable[Sql]) -> bool:
        """Whether one of these expressions, or one inside the inputs, raises an error on some values."""
        calls = self._bind(named(["NULL", *dict.fromkeys(expressions)]), "*").calls
        return any(may_fail(call, self._binder) for call in dict.fromkeys(calls))

    def compares_unions(self, conditions: Sequence[Sql]) -> bool:
        calls = self._bind(named(conditions), "*").calls
        operands = [each for call in calls if call.function in COMPARISONS for each in call.arguments]
        return any("UNION" in {each.type, *each.nested} for each in operands)

    def _bind(self, items: list[str], outer: str) -> Binding:
        binding = self._binder.bind(f"SELECT {outer} FROM ({select_sql(items, self._inputs, ())})")
        if isinstance(binding, str):
            raise NotIncremental(f"an expression that cannot be taken out of its query ({binding})")
        return binding


def inexact_columns(relation: Operator, tables: Sequence[str], binder: Binder) -> tuple[tuple[str, str], ...]:
    """The names and types of the columns in which values that compare equal can be told apart."""
    columns = [Ref(0, name).sql for name in relation.columns]
    types = Types([relation], tables, binder)
    types.learn(columns)
    bound = zip(relation.columns, map(types.__getitem__, columns), strict=True)
    return tuple((name, each.spelled_as) for name, each in bound if not each.exact)
