"""What the page and /metrics show of the views and the sources."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

import duckdb
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ivm.clients import full_name
from ivm.database import Database
from ivm.errors import Error, first_line
from ivm.quoting import quote
from ivm.server.refresher import Refresher
from ivm.view import View

#: An overview is reused for this many seconds, or for as long as it took.
_FRESH_SECONDS = 0.5
_TOTALS = {
    "statements": "Statements that clients have sent.",
    "errors": "Statements that have failed.",
    "failed_logins": "Logins that were refused, on either port.",
    "dropped_subscribers": "Subscribers that fell too far behind.",
}


@dataclass
class ViewState:
    #: As SQL spells it, and as people do.
    id: str
    name: str
    algorithm: str = ""
    #: Of a view that is one value; in text, since JavaScript would round a count.
    value: str | None = None
    is_number: bool = False
    rows: int | None = None
    pending: int | None = None
    lag: float = 0.0
    error: str | None = None


@dataclass
class SourceState:
    name: str
    type: str
    position: str | None
    lag: float | None
    error: str | None


@dataclass
class State:
    database: str
    views: list[ViewState]
    sources: list[SourceState]


class Overview:
    """For one thread."""

    def __init__(self, db: Database, refresher: Refresher) -> None:
        self.db = db
        self._refresher = refresher
        self._state: State | None = None
        self._expires = 0.0

    def state(self) -> State:
        if self._state is None or time.monotonic() > self._expires:
            started, con = time.monotonic(), self.db.duckdb
            views, sources, kept = self.db.views(), [], {}
            if views:
                listed = "SELECT schema_name, name, pending_changes, last_error FROM main.ivm_views"
                kept = {row[:2]: row[2:] for row in con.execute(listed).fetchall()}
            with suppress(duckdb.CatalogException, duckdb.BinderException):
                listed = "SELECT name, type, position, lag, last_error FROM main.ivm_sources"
                sources = [SourceState(*row) for row in con.execute(listed).fetchall()]
            [(database,)] = con.execute("SELECT current_database()").fetchall()
            states = [self._view(view, *kept.get(full_name(view)[1:], (None, None))) for view in views]
            self._state = State(database, sorted(states, key=lambda each: each.name), sources)
            self._expires = time.monotonic() + max(_FRESH_SECONDS, time.monotonic() - started)
        return self._state

    def _view(self, view: View, pending: int | None, error: str | None) -> ViewState:
        """One view that cannot be read does not hide the others."""
        _, schema, name = full = full_name(view)
        state = ViewState(quote(schema, name), name if schema == "main" else f"{schema}.{name}")
        state.pending, state.error = pending, error
        if pending != 0 or error:
            state.lag = round(self._refresher.age(full), 3)
        try:
            state.algorithm = view.algorithm
            if view.is_scalar:
                value = view.value
                state.value = "NULL" if value is None else str(value)
                state.is_number = type(value) in (int, float, Decimal)
            else:
                [(state.rows,)] = self.db.execute(f"SELECT count(*) FROM {state.id}").fetchall()
        except (Error, duckdb.Error) as cause:
            state.error = first_line(cause)
        return state


@dataclass
class Metrics:
    """A collector for prometheus_client, which escapes the labels."""

    state: State
    counts: Mapping[str, int]

    def collect(self) -> Iterator[Metric]:
        views, sources = self.state.views, self.state.sources
        numbers = {view.name: float(view.value or 0) for view in views if view.is_number}
        gauges: list[tuple[str, str, Mapping[str, float | None]]] = [
            ("view_value", "The value of a view that is one number.", numbers),
            ("view_rows", "The rows of any other view.", {v.name: v.rows for v in views}),
            ("view_pending_changes", "Changes that await a refresh.", {v.name: v.pending for v in views}),
            ("view_lag_seconds", "How long they may have waited.", {v.name: v.lag for v in views}),
            ("view_failing", "1 if the view has an error.", {v.name: bool(v.error) for v in views}),
            ("source_lag_seconds", "How far a source is behind.", {s.name: s.lag or 0 for s in sources}),
            ("source_failing", "1 if its last poll failed.", {s.name: bool(s.error) for s in sources}),
        ]
        for name, text, values in gauges:
            family = GaugeMetricFamily(f"ivm_{name}", text, labels=[name.partition("_")[0]])
            for label, value in values.items():
                if value is not None:
                    family.add_metric([label], value)
            yield family
        yield GaugeMetricFamily("ivm_connections", "Clients that are logged in.", self.counts["connections"])
        yield GaugeMetricFamily("ivm_subscribers", "Subscribers, pages included.", self.counts["subscribers"])
        for name, text in _TOTALS.items():
            yield CounterMetricFamily(f"ivm_{name}", text, self.counts[name])
