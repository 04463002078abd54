"""`ivm status`: the views of a database, which it does not change."""

import json
from typing import Any

import duckdb

from ivm.cli.messages import explain, note
from ivm.cli.opening import cluster_at, open_database
from ivm.cli.results import print_rows
from ivm.clients import full_name
from ivm.database import Database
from ivm.errors import Error
from ivm.quoting import quote
from ivm.view import View


def status(database: str, format: str, *, verify: bool, scheduler: str | None) -> None:
    with cluster_at(scheduler) as cluster, open_database(database, cluster, read_only=True) as db:
        faults = print_views(db, format, verify=verify)
    if faults:
        raise Error("; ".join(faults))


def print_views(db: Database, format: str, *, verify: bool) -> list[str]:
    """Returns what is wrong. One view that cannot be read does not hide the others."""
    views, faults, rows = db.views(), [], []
    if not views:
        note("there are no materialized views; make one with CREATE MATERIALIZED VIEW")
        if format == "table":
            return []
    for view in views:
        name, pending, value, agrees = _label(view), None, None, False
        try:
            pending = view.pending_changes
            value = _value(db, view)
            if verify and not (agrees := view.verify()):
                faults.append(f"view {name} differs from a recount; drop it and create it again")
        except (Error, duckdb.Error) as error:
            faults.append(f"view {name} cannot be read: {explain(error)}")
        rows.append([name, value, view.algorithm, pending, *[agrees] * verify])
    names = ["name", "value", "algorithm", "pending_changes", *["verified"] * verify]
    written = [[_written(cell, format) for cell in row] for row in rows]
    print_rows(names, written, format, [name in ("value", "pending_changes") for name in names])
    return faults


def _label(view: View) -> str:
    _, schema, name = full_name(view)
    return name if schema == "main" else f"{schema}.{name}"


def _value(db: Database, view: View) -> Any:
    if view.is_scalar:
        return view.value
    [(rows,)] = db.execute(f"SELECT count(*) FROM {quote(*full_name(view))}").fetchall()
    return f"({rows:,} row{'s' * (rows != 1)})"


def _written(cell: Any, format: str) -> str | None:
    if format == "json":
        return json.dumps(cell, default=str, ensure_ascii=False)
    return None if cell is None else str(cell).lower() if isinstance(cell, bool) else str(cell)
