"""Finds the changes that a table would refuse, so that the error can name the row and nothing is written."""

from collections.abc import Iterator, Sequence
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from ivm.duck.casts import fits
from ivm.duck.connection import row
from ivm.duck.names import Name
from ivm.duck.tables import Constraint, constraints
from ivm.errors import ChangeError, listed, warn
from ivm.ingest import history
from ivm.ingest.target import Target
from ivm.quoting import fold, quote

#: DuckDB's time to plan a statement grows faster than its number of aggregates.
_TESTS_AT_ONCE = 200


class WritePlan(NamedTuple):
    #: The order in which to write each table's net effect. None where only DuckDB can tell whether a
    #: constraint holds on the way, so that the changes have to be written in their own order.
    order: list[Target] | None
    #: The targets that refer to themselves. DuckDB finds no parent among the rows of the same statement.
    recursive: list[int]


def check_values(con: DuckDBPyConnection, targets: Sequence[Target]) -> None:
    """Every value casts exactly, and no NULL goes into a NOT NULL column."""
    tests = [(target, *test) for target in targets for test in _value_tests(target)]
    if not tests:
        return
    items = [
        f"min(CASE WHEN route = {target.number} THEN CASE WHEN {sql} THEN seq END END)"
        for target, sql, *_ in tests
    ]
    groups = (", ".join(items[i : i + _TESTS_AT_ONCE]) for i in range(0, len(items), _TESTS_AT_ONCE))
    firsts = [
        seq for group in groups for seq in row(con, f"SELECT {group} FROM {targets[0].staged_rows.sql}")
    ]
    if failed := [(seq, i) for i, seq in enumerate(firsts) if seq is not None]:
        seq, i = min(failed)
        target, _, columns, cause = tests[i]
        raise ChangeError(seq, target.shown(con, seq, columns) + cause if columns else cause)


def _value_tests(target: Target) -> Iterator[tuple[str, list[str], str]]:
    """Each as a condition for a bad row, the columns to show, and the rest of the cause."""
    table = target.table.name.shown
    for column in target.table.stored:
        name = column.name
        if name not in target.columns:
            if not column.nullable and not column.has_default and not target.key:
                cause = f"table {table} needs the column {quote(name)}, which the changes lack"
                yield "weight > 0", [], cause
            continue
        lossy = target.casts[name].lossy
        if lossy and not fits(target.staged_rows.rows[target.sources[name]], column.type):
            if target.key and name not in target.key:  # a delete by key may hold anything there
                lossy = f"weight > 0 AND {lossy}"
            yield lossy, [name], f" is not exactly of type {column.type}, which table {table} has there"
        if name in target.key and target.may_be_null(name):
            cause = f"the change has no value for {quote(name)}, which is in the key of table {table}"
            yield f"{target.sources[name]} IS NULL", [], cause
        elif not column.nullable and target.may_be_null(name) and not target.key:
            cause = f"column {quote(name)} of table {table} is NOT NULL, and this insert has no value for it"
            yield f"weight > 0 AND {target.sources[name]} IS NULL", [], cause


def check_columns(con: DuckDBPyConnection, target: Target, has_deletes: bool) -> None:
    """Warn of changes that lack a column of the table and have an ignored one, which may be meant for it.

    A delete is refused if the lacking columns would have told its row apart from another.
    """
    lacking = [column.name for column in target.table.stored if column.name not in target.columns]
    if not lacking or not target.ignored:
        return
    cause = (
        f"the changes lack {listed(lacking)} of table {target.table.name.shown}, "
        f"and have {listed(target.ignored)}, which it does not"
    )
    advice = "rename what is meant for the table, and leave out the rest"
    if has_deletes and (seq := _first_ambiguous(con, target, lacking)) is not None:
        values = target.shown(con, seq, target.columns)
        raise ChangeError(
            seq, f"different rows have {values}, so this delete could mean any: {cause}; {advice}"
        )
    warn(f"{cause}; {advice}")


def _first_ambiguous(con: DuckDBPyConnection, target: Target, lacking: list[str]) -> int | None:
    """A row that these changes insert has defaults where they lack a column, and counts as one more kind."""
    given = list(enumerate(target.columns))
    keys = ", ".join(f"{target.exact(quote(name), name)} AS k{i}" for i, name in given)
    held = ", ".join(f"{target.held(name)} AS k{i}" for i, name in given)
    rest = ", ".join(f"encode({target.held(name)}::VARCHAR)" for name in lacking)
    has_default = any(column.has_default for column in target.table.stored if column.name in lacking)
    inserted = "[]" if has_default else f"[{', '.join(['NULL'] * len(lacking))}]"
    same = " AND ".join(f"deleted.k{i} {target.equals(name)} found.k{i}" for i, name in given)
    [seq] = row(
        con,
        f"""WITH changes AS (SELECT {keys}, _ivm_weight, _ivm_seq FROM {target.sql}),
                 deleted AS (
                     SELECT * EXCLUDE (_ivm_weight, _ivm_seq), min(_ivm_seq) AS first, max(_ivm_seq) AS last
                     FROM changes WHERE _ivm_weight < 0 GROUP BY ALL),
                 found AS (
                     SELECT {held}, -1 AS since, [{rest}] AS rest FROM {target.table.positional}
                     UNION ALL SELECT * EXCLUDE (_ivm_weight), {inserted} FROM changes WHERE _ivm_weight > 0)
            SELECT min(first) FROM (
                SELECT first FROM deleted JOIN found ON {same} AND since < last
                GROUP BY first HAVING count(DISTINCT rest) > 1)""",
    )
    return None if seq is None else int(seq)


def check_constraints(
    con: DuckDBPyConnection, targets: Sequence[Target], weight: NDArray[np.int8], deleting: set[Target]
) -> WritePlan:
    """Keys and CHECKs hold after every change, also for rows that the net effect never writes.

    Tables that are changed by key are left to DuckDB, and written before the others.
    """
    by_name = {target.table.name.key: target for target in targets}
    targets = [target for target in targets if not target.key]
    parents: dict[Target, list[Target]] = {target: [] for target in targets}
    errors, recursive, netted = [], [], True
    for target in targets:
        generated = {column.name for column in target.table.columns if column.generated}
        for constraint in list(constraints(con, target.table)):
            parent = by_name.get(Name(target.database, target.schema, constraint.parent).key)
            given = constraint.kind != "opaque" and set(constraint.columns) <= set(target.columns)
            if parent is not None and parent.key:
                continue
            if parent is not None:
                offered = set(map(fold, constraint.parent_columns)) <= set(map(fold, parent.columns))
                if parent is target or parent in deleting or not (given and offered):
                    netted = False
                    recursive += [target.number] if parent is target else []
                    continue
                parents[target].append(parent)
            if given:
                errors += _violations(con, target, constraint, parent, weight)
            elif target in deleting and set(constraint.columns) & {*target.columns, *generated}:
                netted = False
    if errors:
        raise min(errors, key=lambda error: error.row)
    return WritePlan(list(TopologicalSorter(parents).static_order()) if netted else None, recursive)


def _violations(
    con: DuckDBPyConnection,
    target: Target,
    constraint: Constraint,
    parent: Target | None,
    weight: NDArray[np.int8],
) -> list[ChangeError]:
    if constraint.kind == "unique":
        repeated = history.duplicates(con, target, constraint.columns, weight)
        seq = int(repeated.min()) if len(repeated) else None
        advice = "delete the row that has this key first"
    elif constraint.kind == "check":
        broken = f"CASE WHEN _ivm_weight > 0 THEN NOT CAST({constraint.expression} AS BOOLEAN) END"
        rows = f"{target.sql} AS {quote(target.name)}"
        [seq] = row(con, f"SELECT min(CASE WHEN {broken} THEN _ivm_seq END) FROM {rows}")
        advice = "correct the row"
    else:
        [seq] = row(con, _first_orphan(target, constraint, parent))
        advice = "insert the row that it refers to first"
    if seq is None:
        return []
    values = target.shown(con, seq, list(dict.fromkeys(constraint.columns)) or target.columns)
    cause = f"{values} violates {constraint.text} of table {target.table.name.shown}"
    return [ChangeError(seq, f"{cause}; {advice}")]


def _first_orphan(target: Target, constraint: Constraint, parent: Target | None) -> str:
    keys = ", ".join(f"{quote(name)} AS k{i}" for i, name in enumerate(constraint.parent_columns))
    known = f"SELECT {keys}, -1 AS since FROM {quote(target.database, target.schema, constraint.parent)}"
    if parent is not None:
        known += f" UNION ALL SELECT {keys}, _ivm_seq FROM {parent.sql} WHERE _ivm_weight > 0"
    same = " AND ".join(f"child.{quote(name)} = known.k{i}" for i, name in enumerate(constraint.columns))
    complete = " AND ".join(f"{quote(name)} IS NOT NULL" for name in constraint.columns)
    return f"""
        SELECT min(_ivm_seq) FROM {target.sql} AS child
        ANTI JOIN ({known}) AS known ON {same} AND known.since < child._ivm_seq
        WHERE _ivm_weight > 0 AND {complete}"""
