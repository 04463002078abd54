from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ivm.counting.patterns import Gap, Index, Role, Test
from ivm.counting.protocol import Ints

class TextsKernel:
    def __len__(self) -> int: ...
    @property
    def memory(self) -> int: ...
    def intern(self, offsets: Ints, data: NDArray[np.uint8], /) -> bytes: ...
    def spell(self, numbers: Ints, /) -> tuple[bytes, bytes]: ...

class _Kernel:
    @property
    def rows(self) -> int: ...
    @property
    def memory(self) -> int: ...
    @property
    def work(self) -> int: ...
    def watch(self, watcher: Callable[[], object], /) -> None:
        """It is called every few hundredths of a second of a long call, and stops that by raising."""

class MatchKernel(_Kernel):
    def __init__(
        self,
        texts: TextsKernel,
        widths: Sequence[int],
        roles: Sequence[Role],
        indexes: Sequence[Index],
        tests: Sequence[Test],
        gaps: Sequence[Gap],
        outputs: Sequence[int],
        slots: int,
        threads: int,
        piece_values: int,
        /,
    ) -> None: ...
    def change_into(self, table: int, rows: Ints, sink: Callable[[bytes], object] | None, /) -> None: ...
    def list_into(self, sink: Callable[[bytes], object], /) -> None: ...

class CornerKernel(_Kernel):
    """Rows are two keys and a weight."""

    def __init__(
        self,
        texts: TextsKernel,
        sides: Sequence[tuple[int, bool]],
        opposite: tuple[Test, Test],
        threads: int,
        /,
    ) -> None: ...
    @property
    def keys(self) -> int:
        """All that it has seen: none is forgotten."""
    def append(self, table: int, rows: Ints, /) -> None:
        """Add rows without a scan. `merge` must come before any other call."""
    def merge(self) -> None: ...
    def change(self, table: int, rows: Ints, /) -> None: ...
    def count(self) -> None:
        """Add all of each sum to what has been gained."""
    def gained_rows(self) -> bytes: ...
