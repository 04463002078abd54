"""Remembers what parsing gave, since programs send the same few statements over and over."""

from collections.abc import Callable
from typing import Generic, TypeVar

_MOST_STATEMENTS = 256
_LONGEST = 4096

Parsed = TypeVar("Parsed")


class Memo(Generic[Parsed]):
    """Unlike `functools.lru_cache`, it keeps no long text, and no connection that the parser used."""

    def __init__(self) -> None:
        self._known: dict[str, Parsed] = {}

    def get(self, sql: str, parse: Callable[[str], Parsed]) -> Parsed:
        if sql in self._known:
            return self._known[sql]
        parsed = parse(sql)
        if len(sql) <= _LONGEST:
            if len(self._known) >= _MOST_STATEMENTS:
                self._known.clear()
            self._known[sql] = parsed
        return parsed
