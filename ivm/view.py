"""A materialized view, from Python. See docs/python.md."""

from collections.abc import Callable
from functools import partial
from html import escape
from typing import Any

import duckdb

from ivm.capture import capture_of
from ivm.capture.pending import backlog
from ivm.duck.names import Name
from ivm.engine import reading
from ivm.engine.session import Session
from ivm.engine.streams import ChangeStream, Streams
from ivm.engine.subscriptions import Callback, Subscribers, Subscription
from ivm.engine.verify import verify
from ivm.errors import Error, InputError, first_line
from ivm.frontend import statements
from ivm.frontend.commands import DropView
from ivm.quoting import quote
from ivm.storage.catalog import Record


class View:
    """Stands for whichever materialized view has this name. `Database.view` and `create_view` make one."""

    def __init__(self, session: Session, name: Name) -> None:
        self._session = session
        self._name = name

    @property
    def name(self) -> str:
        """Its name, without its schema's."""
        return self._name.name

    @property
    def definition(self) -> str:
        """Its SELECT."""
        return self._record().definition

    @property
    def algorithm(self) -> str:
        """The algorithm in use: what `auto` resolved to."""
        return self._record().algorithm

    @property
    def columns(self) -> list[str]:
        """The names of its columns."""
        self._record()
        return self._session.con.sql(f"FROM {quote(*self._name)}").columns

    @property
    def is_scalar(self) -> bool:
        """Whether it always has one row and one column."""
        maintainer = self._session.maintainer(self._record())
        return maintainer is not None and maintainer.is_scalar

    @property
    def value(self) -> Any:
        """The current value of a view with one row and one column. A count is an exact int, however large."""
        session = self._session
        quick = reading.read_quickly(session, self._name)
        found = quick[1] if quick else reading.read(session, self._record())
        if found is not None and found.number is not None:
            return found.number
        source = f"({found.query})" if found else quote(*self._record().name)
        rows = session.con.execute(f"FROM {source} LIMIT 2").fetchall()
        if len(rows) != 1 or len(rows[0]) != 1:
            raise InputError(
                f"{self._name.shown} is not one row and one column, so it has no value; read it with SQL"
            )
        return rows[0][0]

    @property
    def pending_changes(self) -> int:
        """The changes that the next refresh will take in. With `capture = 'diff'` this scans the tables."""
        session = self._session
        record = self._record()
        session.write_back()
        record = session.healthy(record) or record
        stack = [*session.directory.below(record), record]
        return sum(backlog(session.con, capture_of(each))[0] for each in stack)

    def refresh(self) -> None:
        """Take in the committed changes now, rather than at the next read."""
        statements.refresh(self._session, self._record())

    def explain(self) -> str:
        """The lines of EXPLAIN MATERIALIZED VIEW, as text for people."""
        lines = statements.explain(self._session, self._record())
        width = max(len(label) for label, _ in lines)
        return "\n".join(f"{label:<{width}}  {text}" for label, text in lines)

    def drop(self, cascade: bool = False) -> None:
        """Remove the view, and with `cascade` the views built on it. Its tables stay as they are."""
        statements.drop(self._session, DropView(self._name, cascade=cascade))

    def verify(self) -> bool:
        """Recount from the tables, and say whether the view agrees."""
        return verify(self._session, self._record())

    def subscribe(self, callback: Callback) -> Subscription:
        """Call back once for each committed refresh that changes the view.

        A view of one row and one column calls `callback(old, new)`. Any other calls
        `callback(removed, added)` with two lists of rows. From now on the view refreshes after each commit
        through this database.
        """
        if not callable(callback):
            raise InputError(f"subscribe takes a function of two arguments, not {type(callback).__name__}")
        engine = self._session.engine
        subscription = engine.subscribe(
            self._name,
            Subscribers,
            partial(Subscribers, self._name.shown),
            lambda audience: Subscription(callback, partial(engine.unsubscribe, audience)),
        )
        self._start(subscription.cancel)
        return subscription

    def changes(self) -> ChangeStream:
        """An iterator that waits for the view's changes: one Arrow batch for each committed refresh.

        A batch has the view's columns and then `diff`, the copies of the row that came or went. The first
        holds the current rows. Batches queue up until they are read, so close a stream that is not.
        """
        engine = self._session.engine
        stream = engine.subscribe(
            self._name,
            Streams,
            partial(Streams, self._session, self._name.shown),
            lambda audience: ChangeStream(audience.poll, partial(engine.unsubscribe, audience)),
        )
        self._start(stream.close)
        return stream

    def __eq__(self, other: object) -> bool:
        same_database = isinstance(other, View) and other._session.engine is self._session.engine
        return same_database and isinstance(other, View) and other._name.key == self._name.key

    def __hash__(self) -> int:
        return hash(self._name.key)

    def __repr__(self) -> str:
        return f"<ivm.View {self._name.shown}: {', '.join(f'{k} {v}' for k, v in self._summary().items())}>"

    def _repr_html_(self) -> str:
        cells = {"view": self._name.shown, **self._summary()}.items()
        rows = "".join(f"<tr><th>{escape(label)}</th><td>{escape(text)}</td></tr>" for label, text in cells)
        return f"<table>{rows}</table>"

    def _start(self, cancel: Callable[[], None]) -> None:
        """A listener hears from its first refresh on."""
        try:
            self.refresh()
        except BaseException:
            cancel()
            raise

    def _summary(self) -> dict[str, str]:
        """Printing must not replace a result that the user is fetching, so it has a connection of its own."""
        try:
            with self._session.con.cursor() as con:
                view = View(Session(con, self._session.engine), self._name)
                if view.is_scalar:
                    return {"value": str(view.value), "algorithm": view.algorithm}
                return {"columns": f"({', '.join(view.columns)})", "algorithm": view.algorithm}
        except (Error, duckdb.Error) as error:
            return {"not readable:": first_line(error)}

    def _record(self) -> Record:
        session = self._session
        record = session.directory.get(self._name)
        if record is not None and session.exists(record):
            return record
        return statements.require(session, self._name)
