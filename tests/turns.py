"""Parameters that take turns, where trying every combination would cost more than it is likely to find."""

import os
from itertools import cycle, islice, product


def in_turns(*choices):
    """Each value at least once. With IVM_LONG_TESTS, every combination."""
    if os.environ.get("IVM_LONG_TESTS"):
        return list(product(*choices))
    return list(islice(zip(*map(cycle, choices), strict=True), max(map(len, choices))))
