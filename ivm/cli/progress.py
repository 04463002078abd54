"""A progress bar for long work, on a terminal only."""

import sys
import threading
import time
from typing import TYPE_CHECKING, Self

from ivm.cli.messages import printable
from ivm.sources.files.inputs import Input

if TYPE_CHECKING:
    import rich.progress

#: Work that ends sooner shows nothing, and does not wait for Rich to be imported.
_DELAY_SECONDS = 0.7


class Progress:
    """`printing`: results go to standard output meanwhile, which on a terminal is progress enough."""

    def __init__(self, source: Input, noun: str, *, printing: bool = False) -> None:
        self._source = source
        self._noun = noun
        self._started = time.monotonic()
        self._done = 0
        self._text = ""
        self._bar: rich.progress.Progress | None = None
        self._lock = threading.Lock()
        self._timer = threading.Timer(_DELAY_SECONDS, self._show)
        self._timer.daemon = True
        is_typed = source.path is None and sys.stdin.isatty()
        self._wanted = sys.stderr.isatty() and not (printing and sys.stdout.isatty()) and not is_typed

    def __enter__(self) -> Self:
        if self._wanted:
            self._timer.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._timer.cancel()
        with self._lock:
            self._wanted = False
            if self._bar is not None:
                self._bar.stop()

    def advance(self, rows: int, value: str = "") -> None:
        self._done += rows
        if self._wanted:
            rate = self._done / max(time.monotonic() - self._started, 1e-6)
            parts = [f"{self._done:,} {self._noun}", f"{rate:,.0f}/s", value]
            self._text = " · ".join(filter(None, parts))
            if (bar := self._bar) is not None:
                bar.update(bar.task_ids[0], completed=self._source.position or 0, text=self._text)

    def _show(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        with self._lock:
            if not self._wanted:
                return
            bar = Progress(
                TextColumn("{task.description}", markup=False),
                BarColumn(bar_width=None),
                TextColumn("{task.fields[text]}", markup=False),
                TimeElapsedColumn(),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
                refresh_per_second=5,
            )
            name = self._source.path.name if self._source.path else "stdin"
            # One past the end, so that the clock keeps running while the last rows are worked on.
            total = None if self._source.live else (self._source.size or 0) + 1
            bar.add_task(printable(name)[-24:], total=total, text=self._text)
            bar.start()
            self._bar = bar
