"""Puts a view's objects into a database, repairs them, and takes them out."""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from duckdb import DuckDBPyConnection

from ivm.capture import capture_of, pools, triggers
from ivm.capture.pending import start_progress
from ivm.duck.connection import all_or_nothing, time_zone
from ivm.duck.names import Name, scope, searching
from ivm.engine import macro
from ivm.engine.drafts import UNFIT, Draft, draft_again
from ivm.engine.health import Health, HealthCheck, find_stored_view
from ivm.engine.maintainer import Maintainer
from ivm.engine.overview import publish
from ivm.engine.stored_view import signature, stored_sql
from ivm.errors import Error, first_line
from ivm.operators.protocol import Inputs
from ivm.planner.plan import Plan
from ivm.quoting import quote
from ivm.storage import catalog
from ivm.storage.catalog import Record
from ivm.storage.format import ensure_schema
from ivm.strategies import algebra


@contextmanager
def changing(con: DuckDBPyConnection, database: str) -> Iterator[None]:
    """A change to the views of a database, whole or not at all. The other functions here run inside it."""
    here = scope(con)
    schemas = here.schemas() if here.database == database else [(database, "main")]
    with searching(con, schemas), all_or_nothing(con):
        yield


def create(
    con: DuckDBPyConnection, draft: Draft, cluster: Any, replacing: Record | None, may_fail: bool = False
) -> Maintainer:
    """Install a draft under a new id.

    A state that could raise an error is left to the first refresh, unless this call `may_fail`.
    """
    if replacing is not None:
        _uninstall(con, replacing)
    ensure_schema(con, draft.record.name.database)
    record = pools.join(con, replace(draft.record, id=secrets.token_hex(6), last_error=None))
    sql, layout = stored_sql(record, draft.plan), record.layout
    record = replace(record, signature=signature(sql))
    maintainer = Maintainer(record, draft.plan, draft.options, cluster)
    is_stale = draft.plan.may_fail and not may_fail
    stages = layout.stage_tables(record.stages)
    empty = Inputs(tuple(f"(FROM {table} LIMIT 0)" for table in (*layout.tables, *stages)), ())
    with maintainer.strategy() as strategy, time_zone(con, draft.plan.timezone), ExitStack() as on_failure:
        on_failure.callback(strategy.close)
        catalog.add(con, record)
        macro.store_if_used(con, record.name.database, record.definition)
        for table, stage in zip(stages[:-1], draft.plan.stages, strict=False):
            con.execute(f"CREATE TABLE {table} AS FROM {stage.operator.rows(empty.rows)} LIMIT 0")
        state = algebra.state_sql(draft.plan, empty) if is_stale else strategy.first_state(con)
        con.execute(f"CREATE TABLE {layout.state} AS {state}")
        con.execute(f"CREATE TABLE {layout.log} AS {layout.empty_log()}")
        epoch = start_progress(con, layout, is_stale)
        maintainer.capture.install(con)
        con.execute(
            f"CREATE VIEW {layout.rows} AS {algebra.output_sql(draft.plan, layout.as_stored().state)}"
        )
        con.execute(f"CREATE VIEW {quote(*record.name)} AS {sql}")
        publish(con, record.name.database)
        strategy.installed(con)
        strategy.committed(epoch)
        on_failure.pop_all()
    return maintainer


def drop(con: DuckDBPyConnection, record: Record) -> None:
    _uninstall(con, record)
    publish(con, record.name.database)


def rename(con: DuckDBPyConnection, record: Record, plan: Plan, name: Name) -> None:
    """Give a healthy view another name in its schema."""
    renamed = replace(record, name=name)
    sql = stored_sql(renamed, plan)
    con.execute(f"DROP VIEW {quote(*record.name)}; CREATE VIEW {quote(*name)} AS {sql}")
    catalog.update(con, replace(renamed, signature=signature(sql)))


def repair(con: DuckDBPyConnection, health: HealthCheck, stale: Record, cluster: Any) -> Maintainer | None:
    """Returns the view's maintainer, if it had to be installed again."""
    record = next((record for record in catalog.load_all(con)[0] if record.key == stale.key), None)
    if record is None:
        return None
    found = health.of(record)
    name = find_stored_view(con, record) if found is Health.GONE else record.name
    if name is None:
        drop(con, record)
        return None
    try:
        draft = draft_again(con, replace(record, name=name))
    except UNFIT as error:
        raise Error(
            f"materialized view {name.shown} no longer fits its tables; restore them, or drop the view. "
            f"{first_line(error)}"
        ) from None
    if found in (Health.HEALTHY, Health.REDEFINED) and draft.fits(record):
        if found is Health.REDEFINED:
            catalog.update(con, draft.record)
        return None
    capture_of(draft.record).check_possible(con)
    return create(con, draft, cluster, replacing=record)


def _uninstall(con: DuckDBPyConnection, record: Record) -> None:
    """Remove whatever is left of a view."""
    layout = record.layout
    if name := find_stored_view(con, record):
        con.execute(f"DROP VIEW {quote(*name)}")
    con.execute(f"DROP VIEW IF EXISTS {layout.rows}")
    triggers.remove(con, layout)
    for table in (
        layout.state,
        layout.progress,
        layout.seen,
        layout.below,
        *layout.stage_tables(record.stages),
    ):
        con.execute(f"DROP TABLE IF EXISTS {table}")
    catalog.remove(con, record)
    if layout.pools:
        pools.leave(con, layout, catalog.load(con, record.name.database))
