"""The state of a view that is one `Sums` of its tables."""

from ivm.operators.bags import add_to_row, same
from ivm.operators.protocol import Delta, Inputs
from ivm.planner.plan import JoinQuery


def state(query: JoinQuery, inputs: Inputs) -> str:
    return f"FROM {query.sums.rows(inputs.rows)}"


def current(query: JoinQuery, inputs: Inputs, stored: str) -> str:
    sums, changes = query.sums, Delta(inputs, "netted")
    rows = f"SELECT {', '.join(sums.columns)} FROM {stored} AS _ivm_s UNION ALL {sums.terms(changes)}"
    return changes.statement(sums.summed(rows))


def delta(query: JoinQuery, inputs: Inputs) -> str:
    """What the changes add to each row of the state."""
    changes = Delta(inputs, "netted")
    return changes.statement(query.sums.summed(query.sums.terms(changes)))


def refresh(query: JoinQuery, inputs: Inputs, stored: str) -> list[str]:
    return [add(query, stored, delta(query, inputs))]


def add(query: JoinQuery, stored: str, delta: str) -> str:
    keys, measures = query.sums.key_names, query.sums.measures
    if not keys:
        return add_to_row(stored, delta, measures)
    sums = [f"_ivm_s.{name} + _ivm_d.{name}" for name in measures]
    return (
        f"MERGE INTO {stored} AS _ivm_s USING ({delta}) AS _ivm_d ON {same(keys, '_ivm_s', '_ivm_d')} "
        f"WHEN MATCHED AND NOT ({query.sums.is_live(sums, '_ivm_s.')}) THEN DELETE "
        f"WHEN MATCHED THEN UPDATE SET {', '.join(map('{} = {}'.format, measures, sums))} "
        f"WHEN NOT MATCHED THEN INSERT ({', '.join(keys + measures)}) "
        f"VALUES ({', '.join(f'_ivm_d.{name}' for name in keys + measures)})"
    )


def touched(group_keys: tuple[str, ...], stored: str, delta: str) -> str:
    """The rows of a state that are in the groups of a delta, as an item of FROM."""
    equal = " AND ".join(f"_ivm_s.{key} IS NOT DISTINCT FROM _ivm_d.{key}" for key in group_keys)
    return f"(SELECT * FROM {stored} AS _ivm_s SEMI JOIN {delta} AS _ivm_d ON {equal})"
