"""A progress bar for long work, on a terminal only."""

import os
import sys
import threading
from contextlib import AbstractContextManager, nullcontext
from operator import length_hint
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    import rich.progress

#: A call on fewer rows is not worth the thread that waits for it.
_MANY_ROWS = 10_000
#: Held by the outermost work. What it calls shows no bar of its own.
_terminal = threading.Lock()


class Bar:
    """`total` is None where the end is not known. Work that ends within `DELAY` seconds shows nothing."""

    DELAY = 2.0

    def __init__(self, title: str, total: int | None = None, *, wanted: bool = True) -> None:
        self._title = title
        self._total = total
        self._done, self._text = 0, ""
        self._bar: rich.progress.Progress | None = None
        self._lock = threading.Lock()
        self._timer: threading.Timer | None = None
        self._is_outermost = False
        self._wanted = wanted

    def __enter__(self) -> Self:
        self._is_outermost = _terminal.acquire(blocking=False)
        self._wanted &= self._is_outermost and os.environ.get("IVM_PROGRESS") != "0" and _is_terminal()
        if self._wanted:
            self._timer = threading.Timer(self.DELAY, self._show)
            self._timer.daemon = True
            self._timer.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._is_outermost:
            _terminal.release()
        if self._timer is not None:
            self._timer.cancel()
        with self._lock:
            self._wanted = False
            if self._bar is not None:
                self._bar.stop()

    def update(self, done: int, text: str) -> None:
        self._done, self._text = done, text
        if (bar := self._bar) is not None:
            bar.update(bar.task_ids[0], completed=done, text=text)

    def _show(self) -> None:
        from rich.console import Console  # short work does not wait for this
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
            # One past the end, so that the clock keeps running while the last rows are worked on.
            total = None if self._total is None else self._total + 1
            bar.add_task(self._title, total=total, completed=self._done, text=self._text)
            bar.start()
            self._bar = bar


def working_on(rows: object, noun: str) -> AbstractContextManager[object]:
    """A bar for one call on these rows, which cannot tell how far it is."""
    size = length_hint(rows)
    return Bar(f"{size:,} {noun}") if size >= _MANY_ROWS else nullcontext()


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False
