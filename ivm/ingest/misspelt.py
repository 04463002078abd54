"""Changes that lack a column of the table, and have another that is ignored and may be meant for it."""

from duckdb import DuckDBPyConnection

from ivm.duck.connection import row
from ivm.errors import ChangeError, listed, warn
from ivm.ingest.target import Target
from ivm.quoting import quote


def check_columns(con: DuckDBPyConnection, target: Target, has_deletes: bool) -> None:
    """Refuse a delete that the lacking columns would have told apart from another. Otherwise warn."""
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
