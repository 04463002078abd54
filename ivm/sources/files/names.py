"""The words by which headers and values are recognised."""

import re
import unicodedata
from collections.abc import Sequence

#: The usual names of an edge's two ends, as `plain` gives them, best first.
EDGE_NAMES = [
    (left + suffix, right + suffix)
    for left, right in [
        ("src", "dst"),
        ("source", "target"),
        ("from", "to"),
        ("source", "destination"),
        ("src", "dest"),
        ("src", "tgt"),
        ("origin", "destination"),
        ("origin", "dest"),
        ("sender", "receiver"),
        ("sender", "recipient"),
        ("node1", "node2"),
        ("id1", "id2"),
        ("u", "v"),
        ("s", "t"),
    ]
    for suffix in ("", "id", "node", "nodeid")
]

#: Columns that go with an edge and are neither of its ends.
BESIDE_EDGE = frozenset(
    {"op", "relation", "seq", "time", "timestamp", "ts", "t", "date", "day"}
    | {"weight", "w", "sign", "rating", "amount", "label", "note", "notes", "comment", "remarks"}
)

#: What data frames call the column of their own row numbers.
ROW_NUMBERS = frozenset({"unnamed0", "index", "indexlevel0"})
#: What a spreadsheet calls its last row.
TOTALS = frozenset({"total", "totals", "grandtotal", "sum"})

OPS = {"insert": 1, "i": 1, "+": 1, "1": 1, "+1": 1, "delete": -1, "d": -1, "-": -1, "-1": -1}

_FIGURE = re.compile(r"[-+]?[.,]?\d[\d.,:/ TZ+-]*([eE][-+]?\d+)?|\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{2,4}")


def plain(name: str) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def is_figure(text: str) -> bool:
    """Whether a cell holds a number, a date or a time."""
    return _FIGURE.fullmatch(text) is not None


def as_number(text: str) -> float | None:
    try:
        return float(text) if is_figure(text) else None
    except ValueError:
        return None


def edge_names(names: Sequence[str]) -> tuple[int, int] | None:
    """The positions of the two names that say they are an edge's ends."""
    known = [plain(name) for name in names]
    return next(((known.index(a), known.index(b)) for a, b in EDGE_NAMES if a in known and b in known), None)


def numbered(width: int) -> list[str]:
    """Names for columns that have none."""
    return [f"column{position}" for position in range(1, width + 1)]
