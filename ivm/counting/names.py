"""Keys that are not integers, for the counters and finders of a program: text, or the nodes of a graph."""

import re
from collections.abc import Hashable, Iterable, Sequence, Sized
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from ivm.counting.protocol import Ints
from ivm.errors import InputError

#: So many names of vertices that are gone may always stay.
_SLACK = 1024
_PAIR = re.compile(r"\((\d+), (\d+)\)")

_Kinds = tuple[frozenset[type], ...]


class Nodes(list[Hashable]):
    """One end of each edge of a NetworkX graph, whose nodes may be of any types."""


class Holder(Protocol):
    """What holds edges between the ids."""

    def _size(self) -> int:
        """The number of its different edges."""

    def _ends(self) -> Sequence[Ints] | None:
        """Their ends, if it can list them."""


class Names:
    """Gives each key an id, and is false while the keys are integers, which are their own ids.

    The first edges of an empty holder settle the type of its keys. With `sides`, each end has its own.
    """

    def __init__(self, *, sides: bool = False) -> None:
        self._sides = sides
        self._kinds: _Kinds = ()
        self._ids: dict[Hashable, int] = {}
        self._keys: dict[int, Hashable] = {}
        self._next_id = 0

    def __bool__(self) -> bool:
        return bool(self._kinds)

    def __copy__(self) -> "Names":
        other = Names()
        vars(other).update(vars(self), _ids=dict(self._ids), _keys=dict(self._keys))
        return other

    def pair(self, holder: Holder, left: Any, right: Any) -> tuple[Any, Any]:
        """The ids of one edge. Integer keys come back unchecked."""
        if self._kinds and type(left) in self._kinds[0] and type(right) in self._kinds[1]:
            self._forget_dead(holder)
            return self._id(left), self._id(right)
        if not self._kinds and not isinstance(left, str) and not isinstance(right, str):
            return left, right
        (left,), (right,) = self.columns(holder, [left], [right])
        return left, right

    def columns(self, holder: Holder, left: Any, right: Any) -> tuple[Any, Any]:
        """The ids of many edges. Integer keys come back unchecked."""
        if not self._kinds and not _is_named(left) and not _is_named(right):
            return left, right
        columns = _listed(left), _listed(right)
        if not self._admit(holder, columns):
            return left, right
        self._forget_dead(holder)
        left, right = (np.fromiter(map(self._id, keys), np.int64, len(keys)) for keys in columns)
        return left, right

    def texts(self, ids: Iterable[int]) -> list[str]:
        return [str(self._keys[id]) for id in ids]

    def retold(self, error: InputError) -> InputError:
        """An algorithm's error about an edge, with the edge's keys in place of its ids."""

        def keys(match: re.Match[str]) -> str:
            return repr(tuple(self._keys[int(id)] for id in match.groups()))

        return InputError(_PAIR.sub(keys, str(error))) if self else error

    def _id(self, key: Hashable) -> int:
        if (id := self._ids.get(key)) is None:
            id, self._next_id = self._next_id, self._next_id + 1
            self._keys[id] = key
            self._ids[key] = id
        return id

    def _admit(self, holder: Holder, columns: Sequence[list[Any]]) -> bool:
        """Whether these keys are names. 7 beside "7" is more likely a slip than a second vertex."""
        kinds = tuple(frozenset(map(_kind, set(map(type, keys)))) for keys in columns)
        kinds = kinds if self._sides else (kinds[0] | kinds[1],) * 2
        if self._kinds and all(own <= held for own, held in zip(kinds, self._kinds, strict=True)):
            return True
        if holder._size():
            self._refuse(columns, self._kinds or (frozenset([int]),) * 2, "the keys so far")
        if not isinstance(columns[0], Nodes):
            firsts = [keys[:1] if self._sides else (columns[0] or columns[1])[:1] for keys in columns]
            expected = [{int if any(_kind(type(key)) is int for key in first) else str} for first in firsts]
            self._refuse(columns, expected, "the other keys")
        self._kinds = () if kinds[0] | kinds[1] <= {int} else kinds
        return bool(self._kinds)

    def _refuse(self, columns: Sequence[list[Any]], kinds: Sequence[Iterable[type]], others: str) -> None:
        for keys, allowed in zip(columns, kinds, strict=True):
            odd = {own for own in set(map(type, keys)) if _kind(own) not in allowed}
            for key in (key for key in (keys if odd else ()) if type(key) in odd):
                names = " or ".join(sorted(kind.__name__ for kind in allowed))
                raise InputError(
                    f"key {key!r:.80} is of type {type(key).__name__}, but {others} are {names}; "
                    "give all keys as text or all as integers, with none missing"
                )

    def _forget_dead(self, holder: Holder) -> None:
        """An edge has two keys, so half of the names go, which pays for listing the edges."""
        if len(self._keys) > 4 * holder._size() + _SLACK and (ends := holder._ends()) is not None:
            keys = {id: self._keys[id] for id in np.unique(ends).tolist()}
            self._keys, self._ids = keys, {key: id for id, key in keys.items()}


def _kind(own: type) -> type:
    if issubclass(own, int | np.integer) and own is not bool:
        return int
    return str if issubclass(own, str) else own


def _is_named(values: Any) -> bool:
    if isinstance(values, Sized) and not isinstance(values, str):
        with suppress(TypeError, StopIteration):
            first = next(iter(values))  # type: ignore[call-overload]
            return isinstance(values, Nodes) or isinstance(getattr(first, "as_py", lambda: first)(), str)
    return False


def _listed(values: Any) -> list[Any]:
    """Not through NumPy, which would make text of the numbers in a mixed list."""
    for method in ("to_pylist", "to_list", "tolist"):
        if hasattr(values, method):
            values = getattr(values, method)()
            break
    if not isinstance(values, list | tuple | range):
        raise InputError(f"the keys are a {type(values).__name__}; give a one-dimensional array of them")
    return values if isinstance(values, list) else list(values)
