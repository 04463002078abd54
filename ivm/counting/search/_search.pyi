from collections.abc import Callable

from ivm.counting.protocol import Ints
from ivm.counting.search import Edges

class SearchKernel:
    def __init__(
        self,
        *,
        min_length: int,
        max_length: int,
        span: int,
        ties: bool,
        keeps: bool,
        times: bool,
        amounts: bool,
        ids: bool,
        threads: int,
        piece_values: int,
    ) -> None: ...
    @property
    def count(self) -> int:
        """The number of rings. After `load` it is counted anew, on all cores."""
    @property
    def known_count(self) -> int | None:
        """The count, if that takes no search."""
    @property
    def edges(self) -> int: ...
    @property
    def memory(self) -> int: ...
    @property
    def work(self) -> int: ...
    def load(self, edges: Edges, /) -> None:
        """Make the changes without a search."""
    def edge_rows(self) -> bytes:
        """A row of seven int64 for each edge, with the columns of `Edges`."""
    def assume_count(self, high: int, low: int, /) -> None: ...
    def expire(self, before: int, /) -> None: ...
    def recode(self, recode: Callable[[bytes], bytes], /) -> None:
        """Replace the pairs of amount and floor by others that compare in the same way."""
    def apply_into(self, edges: Edges, counts: Ints) -> None: ...
    def find_into(self, edges: Edges, sink: Callable[..., object], /) -> None: ...
    def probe_into(self, edges: Edges, sink: Callable[..., object], /) -> None: ...
    def watch(self, watcher: Callable[[], object], /) -> None:
        """It is called every few hundredths of a second of a long call, and stops that by raising."""
    def search_all(self, sink: Callable[..., object] | None) -> list[int]: ...
