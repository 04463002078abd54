"""A source of type `file`: what `ivm apply --follow` does, a poll at a time."""

import logging
import os
from collections.abc import Callable, Generator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

from duckdb import DuckDBPyConnection

from ivm.duck.connection import listing
from ivm.errors import InputError
from ivm.sources.feed import Changes, FeedConflict, LedgerRow, Position
from ivm.sources.files.advice import for_sql
from ivm.sources.files.batch import Batch, Options
from ivm.sources.files.changes import Fitting, Request, require_table
from ivm.sources.files.feed import FilePosition, ledger_row, read_from
from ivm.sources.files.inputs import Input
from ivm.sources.handoff import pulled
from ivm.sources.ledger import Ledger
from ivm.sources.live import CHANGE_OPTIONS, LiveFeed

_READING = {"header": bool, **dict.fromkeys(["delimiter", "encoding", "time_format", "decimal"], str)}

#: None at the end of what is written so far.
_Step = tuple[Batch, FilePosition] | None


class LiveFile(LiveFeed):
    OPTIONS: ClassVar = {"path": str, **CHANGE_OPTIONS, "columns": str, **_READING, "from_start": bool}
    REQUIRED = ("path",)

    _steps: Generator[_Step, None, None] | None = None
    _size = -1

    @classmethod
    def settled(cls, options: Mapping[str, object]) -> dict[str, Any]:
        # A blank is a delimiter like any other.
        blank = {"delimiter": options["delimiter"]} if options.get("delimiter") in (" ", "\t") else {}
        settled = super().settled({name: value for name, value in options.items() if name not in blank})
        return settled | blank | {"path": str(Path(settled["path"]).expanduser().absolute())}

    def check(self) -> None:
        if not Path(self.options["path"]).is_file():
            raise InputError(f"there is no file {self.options['path']}; create it, even if empty")
        require_table(self.con, self.options.get("table"))
        self._new_fitting()
        if self.options.get("from_start"):
            Ledger(self.con, self._find_place()).advance(None)

    def begin(self, position: Position | None, is_continuous: bool) -> None:
        if self._steps is None:
            self._place, self._fitting = self._find_place(), self._new_fitting()
            self._done = Ledger(self.con, self._place).position
            self._reading = self._fitting.options(self.con)
            self._steps = pulled(self._read)
        self._size = self._size_now()

    def wait(self) -> bool:
        assert self._steps is not None
        try:
            self._step = next(self._steps)
        except InputError as error:
            self.refused(error)
        return self._step is not None

    def ledger_row(self, con: DuckDBPyConnection) -> LedgerRow:
        return self._place

    def take(self, con: DuckDBPyConnection, position: Position | None) -> Changes:
        assert self._step is not None
        if position != self._done:
            raise FeedConflict(f"another process has applied {self.options['path']} meanwhile")
        batch, reached = self._step
        return self._fitting.fit(batch, con)._replace(position=reached)

    def committed(self) -> None:
        assert self._step is not None
        self._done = self._step[1]
        self.shown_position = f"line {self._done.lines}"

    def refused(self, error: InputError) -> None:
        raise InputError(for_sql(self.OPTIONS, str(error))) from None

    def pause(self) -> bool:
        return self._size_now() != self._size or super().pause()

    def close(self) -> None:
        if self._steps is not None:
            self._steps.close()

    def _read(self, give: Callable[[_Step], None]) -> None:
        done = None if self._done is None else FilePosition(*self._done)
        with Input(self.options["path"], follow=True, waiting=lambda: give(None), pause=0) as source:
            for step in read_from(source, self._reading, done):
                if len(step[0]):
                    give(step)

    def _size_now(self) -> int:
        try:
            return os.path.getsize(self.options["path"])  # noqa: PTH202
        except OSError:
            return -1

    def _find_place(self) -> LedgerRow:
        [(database,)] = listing(self.con, "databases", "path", database=self.source.database)
        return ledger_row(self.con, Path(self.options["path"]), database, self.options.get("table"))

    def _new_fitting(self) -> Fitting:
        given = self.options
        columns = given["columns"].split(",") if "columns" in given else None
        request = Request(
            given.get("table"), columns, given.get("op_column"), given.get("relation_column"), self.key
        )

        @cache
        def note(message: str) -> None:
            logging.getLogger("ivm").warning("%s: %s", self.source.shown, for_sql(self.OPTIONS, message))

        return Fitting(
            request, Options(**{name: given[name] for name in _READING if name in given}, note=note)
        )
