"""Turns a function that pushes values into an iterator that pulls them."""

import threading
from collections.abc import Callable, Generator
from contextlib import suppress
from queue import SimpleQueue
from typing import TypeVar

T = TypeVar("T")


class _Abandoned(Exception):
    pass


def pulled(push: Callable[[Callable[[T], None]], object]) -> Generator[T, None, None]:
    """What `push` gives to its argument. It has a thread, which runs only while the consumer waits.

    >>> list(pulled(lambda give: [give(1), give(2)]))
    [1, 2]
    """
    given: SimpleQueue[tuple[T] | BaseException | None] = SimpleQueue()
    wanted: SimpleQueue[bool] = SimpleQueue()

    def give(value: T) -> None:
        given.put((value,))
        if not wanted.get():
            raise _Abandoned

    def run() -> None:
        try:
            with suppress(_Abandoned):
                push(give)
            given.put(None)
        except BaseException as error:
            given.put(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        while isinstance(item := given.get(), tuple):
            yield item[0]
            wanted.put(True)
        if item is not None:
            raise item
    finally:
        wanted.put(False)
        thread.join(1)
