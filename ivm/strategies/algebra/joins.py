"""The state of a view that is one `Sums` of its tables."""

from ivm.operators.bags import add_to_row
from ivm.operators.protocol import Delta, Inputs, rows_like
from ivm.operators.sums import Sums
from ivm.planner.plan import JoinQuery


def state(query: JoinQuery, inputs: Inputs) -> str:
    return f"FROM {query.sums.rows(inputs.rows)}"


def current(query: JoinQuery, inputs: Inputs, stored: str) -> str:
    sums, changes = query.sums, Delta(inputs, "netted")
    rows = f"SELECT {', '.join(sums.columns)} FROM {stored} AS _ivm_s UNION ALL {sums.terms(changes)}"
    return changes.statement(sums.summed(rows))


def add(sums: Sums, delta: Delta, added: str) -> str:
    """A statement that adds sums by group to the stored ones."""
    keys, measures = sums.key_names, sums.measures
    if not keys:
        return add_to_row(delta.stored, added, measures)
    totals = [f"_ivm_s.{name} + _ivm_d.{name}" for name in measures]
    return (
        f"MERGE INTO {delta.stored} AS _ivm_s USING {added} AS _ivm_d "
        f"ON {delta.finding(added, keys, '_ivm_s', '_ivm_d')} "
        f"WHEN MATCHED AND NOT ({sums.is_live(totals, '_ivm_s.')}) THEN DELETE "
        f"WHEN MATCHED THEN UPDATE SET {', '.join(map('{} = {}'.format, measures, totals))} "
        f"WHEN NOT MATCHED THEN INSERT ({', '.join(keys + measures)}) "
        f"VALUES ({', '.join(f'_ivm_d.{name}' for name in keys + measures)})"
    )


def touched(group_keys: tuple[str, ...], delta: Delta, added: str) -> str:
    """The stored rows of the groups that something is added to, as an item of FROM."""
    if all(key.isidentifier() for key in group_keys):
        return f"({rows_like(delta, delta.stored, added, group_keys)})"
    equal = " AND ".join(f"_ivm_s.{key} IS NOT DISTINCT FROM _ivm_d.{key}" for key in group_keys)  # collated
    return f"(SELECT * FROM {delta.stored} AS _ivm_s SEMI JOIN {added} AS _ivm_d ON {equal})"
