"""A command's progress through its file."""

import sys
import time

from ivm.cli.escapes import printable
from ivm.sources.files.inputs import Input
from ivm.sources.progress import Bar


class Progress(Bar):
    """`printing`: results go to standard output meanwhile, which on a terminal is progress enough."""

    DELAY = 0.7

    def __init__(self, source: Input, noun: str, *, printing: bool = False) -> None:
        is_typed = source.path is None and sys.stdin.isatty()
        super().__init__(
            printable(source.path.name if source.path else "stdin")[-24:],
            None if source.live else source.size,
            wanted=not (printing and sys.stdout.isatty()) and not is_typed,
        )
        self._source = source
        self._noun = noun
        self._started = time.monotonic()
        self._rows = 0

    def advance(self, rows: int, value: str = "") -> None:
        self._rows += rows
        if self._wanted:
            rate = self._rows / max(time.monotonic() - self._started, 1e-6)
            parts = [f"{self._rows:,} {self._noun}", f"{rate:,.0f}/s", printable(value)]
            self.update(self._source.position or 0, " · ".join(filter(None, parts)))
