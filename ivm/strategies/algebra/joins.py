"""The state of any inner join: its measures, summed by group."""

from ivm.operators.expressions import select_sql
from ivm.operators.protocol import Delta, Inputs
from ivm.planner.plan import JoinQuery


def state(query: JoinQuery, inputs: Inputs) -> str:
    tables = [relation.rows(inputs.rows) for relation in query.join.inputs]
    rows = select_sql(_items(query, None), tables, query.join.conditions)
    if query.single and query.keys:
        keys, measures = _names(query)
        rows += f" UNION ALL SELECT {', '.join(['NULL'] * len(keys) + ['0'] * len(measures))}"
    return _summed(query, rows, drop_empty=False)


def current(query: JoinQuery, inputs: Inputs, stored: str) -> str:
    changes = Delta(inputs, "netted")
    keys, measures = _names(query)
    rows = f"SELECT {', '.join(keys + measures)} FROM {stored} AS _ivm_s UNION ALL {_terms(query, changes)}"
    return changes.statement(_summed(query, rows, drop_empty=True))


def delta(query: JoinQuery, inputs: Inputs) -> str:
    """What the changes add to each row of the state."""
    changes = Delta(inputs, "netted")
    return changes.statement(_summed(query, _terms(query, changes), drop_empty=True))


def refresh(query: JoinQuery, inputs: Inputs, stored: str) -> list[str]:
    return [add(query, stored, delta(query, inputs))]


def add(query: JoinQuery, stored: str, delta: str) -> str:
    keys, measures = _names(query)
    if not keys:
        return add_to_row(stored, delta, measures)
    same = " AND ".join(f"_ivm_s.{key} IS NOT DISTINCT FROM _ivm_d.{key}" for key in keys)
    sums = [f"_ivm_s.{name} + _ivm_d.{name}" for name in measures]
    return (
        f"MERGE INTO {stored} AS _ivm_s USING ({delta}) AS _ivm_d ON {same} "
        f"WHEN MATCHED AND NOT ({_live(query, sums, '_ivm_s.')}) THEN DELETE "
        f"WHEN MATCHED THEN UPDATE SET {', '.join(map('{} = {}'.format, measures, sums))} "
        f"WHEN NOT MATCHED THEN INSERT ({', '.join(keys + measures)}) "
        f"VALUES ({', '.join(f'_ivm_d.{name}' for name in keys + measures)})"
    )


def touched(group_keys: tuple[str, ...], stored: str, delta: str) -> str:
    """The rows of a state that are in the groups of a delta, as an item of FROM."""
    same = " AND ".join(f"_ivm_s.{key} IS NOT DISTINCT FROM _ivm_d.{key}" for key in group_keys)
    return f"(SELECT * FROM {stored} AS _ivm_s SEMI JOIN {delta} AS _ivm_d ON {same})"


def add_to_row(stored: str, delta: str, measures: list[str]) -> str:
    assignments = ", ".join(f"{name} = _ivm_s.{name} + _ivm_d.{name}" for name in measures)
    return f"UPDATE {stored} AS _ivm_s SET {assignments} FROM ({delta}) AS _ivm_d"


def _names(query: JoinQuery) -> tuple[list[str], list[str]]:
    measures = len(query.join.outputs) - query.keys
    return [f"g{at}" for at in range(query.keys)], [f"m{at}" for at in range(measures)]


def _items(query: JoinQuery, weight: str | None) -> list[str]:
    keys, measures = _names(query)
    values: list[str] = list(query.join.outputs)
    if weight:
        values[query.keys :] = [weight if v == "1" else f"({v}) * {weight}" for v in values[query.keys :]]
    return [f"{value} AS {name}" for value, name in zip(values, keys + measures, strict=True)]


def _terms(query: JoinQuery, changes: Delta) -> str:
    terms = query.join.terms(changes)
    return " UNION ALL ".join(select_sql(_items(query, t.weight), t.tables, t.conditions) for t in terms)


def _summed(query: JoinQuery, rows: str, drop_empty: bool) -> str:
    keys, measures = _names(query)
    sums = [f"coalesce(sum(_ivm_j.{name}), 0)" for name in measures]
    sql = f"SELECT {', '.join([*keys, *map('{} AS {}'.format, sums, measures)])} FROM ({rows}) AS _ivm_j"
    if not keys:
        return sql
    return f"{sql} GROUP BY {', '.join(keys)}" + (f" HAVING {_live(query, sums, '')}" if drop_empty else "")


def _live(query: JoinQuery, sums: list[str], prefix: str) -> str:
    """Whether a row with these measures is worth keeping."""
    tests = [f"{value} <> 0" for value in sums]
    if query.single:
        tests.append(" AND ".join(f"{prefix}{key} IS NULL" for key in _names(query)[0]))
    return " OR ".join(tests)
