"""The parts of the algorithms that few inputs reach. The meter counts them, and EXPLAIN lists them."""

from collections import Counter
from collections.abc import Iterable
from enum import Enum


class HardPath(Enum):
    #: A query with a high end.
    HIGH_END = "high end"
    #: A query to which this part of A^{HS}·B^{SS}·C^{SH} added something.
    HH_OLD = "HSSH old"
    HH_TABLES = "HSSH six tables"
    HH_WARM_UP = "HSSH warm-up"
    #: A query to which this part of A^{LD}·B^{DD}·C^{DL} added something: cases 1, 3 and 4 of Section 5.3.
    #: Case 3 has three loops over pairs, and each counts.
    LL_OLD = "LDDL old"
    LL_PAIRS = "LDDL pairs"
    LL_WARM_UP = "LDDL warm-up"
    #: A finished product that had something to multiply: of old edges, of a chunk between high ends, of a
    #: chunk's dense vertices with the low ends, and any of those by recursion.
    OLD_PRODUCT = "old product"
    HIGH_PRODUCT = "chunk HH product"
    DENSE_PRODUCT = "chunk DD product"
    STRASSEN = "Strassen"


#: All that the warm-up has when it runs alone.
OF_WARM_UP = HardPath.HIGH_PRODUCT, HardPath.DENSE_PRODUCT, HardPath.STRASSEN


def describe_paths(reached: Counter[HardPath], paths: Iterable[HardPath]) -> dict[str, str]:
    counts = {path.value: reached[path] for path in paths}
    return {
        "paths reached": ", ".join(f"{name} {times:,}" for name, times in counts.items() if times) or "none",
        "paths not reached": ", ".join(name for name, times in counts.items() if not times) or "none",
    }
