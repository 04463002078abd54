"""The count over time as a picture, from a stream of any length."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ivm.cli.escapes import printable
from ivm.errors import Error, InputError, needs_extra
from ivm.sources.files.batch import Ints

_SUFFIXES = (".png", ".svg", ".pdf")
#: Far more than the picture has pixels across.
_BUCKETS = 4096
_PLURALS = {"butterfly": "butterflies"}
_COLOUR = "#1f5fa8"
#: Matplotlib's dates end with the year 9999.
_CALENDAR_SECONDS = (-6e10, 2.5e11)


class Plot:
    """Made before the work starts, so that a picture that cannot be written wastes none of it."""

    def __init__(self, path: str) -> None:
        self._path = Path(path)
        if self._path.suffix.lower() not in _SUFFIXES:
            raise InputError(f"cannot plot to {path}; end the name with .png, .svg or .pdf")
        if not self._path.parent.is_dir():
            raise InputError(f"cannot plot to {path}: there is no folder {self._path.parent}")
        try:
            import matplotlib  # noqa: F401
        except ImportError:
            raise Error(f"--plot needs matplotlib; {needs_extra('matplotlib', 'plot')}") from None
        self._x: NDArray[np.float64] = np.empty(0)
        self._y: Ints = np.empty(0, dtype=np.int64)

    def add(self, x: NDArray[np.float64], counts: Ints) -> None:
        """A row that is out of order is drawn at the latest time so far."""
        self._x = np.maximum.accumulate(np.concatenate([self._x, x]))
        self._y = np.concatenate([self._y, counts])
        if len(self._x) > 8 * _BUCKETS:
            self._thin()

    def _thin(self) -> None:
        """Keep the first, lowest, highest and last point of each stretch of the axis: no peak is lost."""
        x, y = self._x, self._y
        bucket = ((x - x[0]) / ((x[-1] - x[0]) or 1) * _BUCKETS).astype(np.int64)
        firsts = np.flatnonzero(np.diff(bucket, prepend=-1))
        lasts = np.append(firsts[1:], len(x)) - 1
        by_height = np.lexsort((y, bucket))
        kept = np.unique(np.concatenate([firsts, lasts, by_height[firsts], by_height[lasts]]))
        self._x, self._y = x[kept], y[kept]

    def save(self, pattern: str, source: str, window: str | None, axis: str | None) -> None:
        """`axis` names the horizontal one; None if it is in seconds since 1970."""
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator, StrMethodFormatter

        if len(self._x) > 4 * _BUCKETS:
            self._thin()
        figure = Figure(figsize=(9, 3.8), dpi=130, layout="constrained")
        axes = figure.subplots()
        is_dated = (
            axis is None
            and len(self._x)
            and _CALENDAR_SECONDS[0] < self._x[0] <= self._x[-1] < _CALENDAR_SECONDS[1]
        )
        x = self._x / 86_400 if is_dated else self._x  # Matplotlib's dates are days since 1970
        axes.plot(x, self._y, drawstyle="steps-post", color=_COLOUR, linewidth=1.3)
        axes.fill_between(x, self._y, step="post", color=_COLOUR, alpha=0.12, linewidth=0)
        if is_dated:
            locator = AutoDateLocator()  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        else:
            axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.12g}"))
            axes.xaxis.set_major_locator(MaxNLocator(7, integer=axis == "row", steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        things = _PLURALS.get(pattern, pattern + "s")
        title = f"{things.capitalize()} in {printable(source)}" + (
            f", over a sliding window of {window}" if window else ""
        )
        axes.set_title(title, loc="left", parse_math=False)
        axes.set(xlabel="time (UTC)" if is_dated else axis or "time", ylabel=things)
        axes.set_ylim(0, max(1, 1.05 * self._y.max(initial=0)))
        axes.margins(x=0)
        axes.grid(axis="y", alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(self._path)
