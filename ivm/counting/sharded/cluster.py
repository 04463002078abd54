"""Calls to shards on a Dask cluster. Dask carries them and detects failures; this says what those mean."""

import time
from collections.abc import Iterable
from concurrent.futures import CancelledError
from itertools import count
from typing import Any

from ivm.counting.keyed import Reload, RingSpec
from ivm.counting.sharded.shard import Report, Shard
from ivm.errors import Error, InputError, needs_extra

#: Seconds between looks at the cluster's health, while an answer is awaited.
_POLL = 0.2
_ATTEMPTS = 3
_CLOSED_MEANWHILE = (RuntimeError, AttributeError, CancelledError)

#: A shard's number, the method to run and its arguments.
Call = tuple[int, str, tuple[Any, ...]]


class ShardLost(Reload, Error):
    """A shard has gone with its worker."""


class ClusterUnavailable(Error):
    """The scheduler does not answer, or has no worker that can hold a shard."""


def check_client(client: Any) -> None:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(f"shards need Dask; {needs_extra('distributed', 'cluster')}") from None
    if not isinstance(client, Client):
        raise InputError(f"cluster is a {type(client).__name__}; give a distributed.Client")
    if client.asynchronous:
        raise InputError("cluster is an asynchronous client; give a distributed.Client that blocks")


def workers(client: Any) -> dict[str, int]:
    """Each worker's address and threads. Waits a while for a first one, which may be restarting."""
    deadline = time.monotonic() + _patience()
    while not (found := _ask_workers(client)):
        if time.monotonic() > deadline:
            raise ClusterUnavailable("the Dask cluster has no workers; start one and try again")
        time.sleep(_POLL)
    return found


def _patience() -> float:
    """As long as Dask itself waits for a connection."""
    import dask.config
    from dask.utils import parse_timedelta

    return float(parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))


def _ask_workers(client: Any) -> dict[str, int]:
    _require_running(client)
    try:
        return dict(client.nthreads(callback_timeout=_patience()))
    except (OSError, *_CLOSED_MEANWHILE) as error:
        raise _gone("its scheduler does not answer") from error


def _require_running(client: Any) -> None:
    if client.status != "running":
        raise _gone(f"its client is {client.status}")


def _gone(cause: str) -> ClusterUnavailable:
    return ClusterUnavailable(f"the Dask cluster is gone ({cause}); connect to a running one and try again")


class Shards:
    """Actors on the cluster's workers, and the last report of each."""

    def __init__(self, client: Any, kind: type[Shard], spec: RingSpec, size: int) -> None:
        self._client = client
        self._numbers = count()
        self._anchors: list[Any] = []
        self._actors: list[Any] = []
        self.addresses: list[str] = []
        self.reports = [Report((0,) * len(spec.signed))] * size
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                self._start(kind, spec, size)
                return
            except BaseException as error:
                self.close()
                # The scheduler may still have listed a worker that had just died.
                if not (isinstance(error, ShardLost) and attempts_left):
                    raise

    def call(self, calls: Iterable[Call]) -> dict[int, Any]:
        """Make the calls at once, one a shard. Returns each shard's result, or the `Error` that it raised."""
        number = next(self._numbers)
        sent = [(call, self._send(number, call)) for call in calls]
        return {call[0]: self._answer(number, call, future) for call, future in sent}

    def close(self) -> None:
        anchors, self._anchors, self._actors = self._anchors, [], []
        for anchor in anchors:
            anchor.release()

    def _start(self, kind: type[Shard], spec: RingSpec, size: int) -> None:
        from distributed import Actor

        threads = workers(self._client)
        # Shards are dealt in proportion to threads, and to as many workers as there are.
        turns = sorted((turn / n, address) for address, n in threads.items() for turn in range(size))
        self.addresses = [address for _, address in turns[:size]]
        self._anchors = [
            self._client.submit(kind, spec, actor=True, pure=False, workers=[address])
            for address in self.addresses
        ]
        deadline = time.monotonic() + _patience()
        for shard in range(size):
            self._await_start(shard, deadline)
        # An actor's handle binds itself to the current client, which need not be the one that made it.
        with self._client.as_current():
            self._actors = [
                Actor(kind, address, anchor.key)  # type: ignore[no-untyped-call]
                for address, anchor in zip(self.addresses, self._anchors, strict=True)
            ]

    def _await_start(self, shard: int, deadline: float) -> None:
        anchor, address = self._anchors[shard], self.addresses[shard]
        while anchor.status == "pending":
            if time.monotonic() > deadline:
                raise ClusterUnavailable(
                    f"worker {address} is too busy or too full to start a shard; try later"
                )
            try:
                anchor.exception(timeout=_POLL)
            except (TimeoutError, CancelledError, RuntimeError):
                self._check(shard)
        if anchor.status == "error" and address in _ask_workers(self._client):
            error = anchor.exception(timeout=_patience())
            raise ClusterUnavailable(
                f"worker {address} cannot start a shard ({error!r}); install this release of cyclic-ivm "
                "on the scheduler and on every worker"
            ) from error
        if anchor.status != "finished":
            self._check(shard)

    def _send(self, number: int, call: Call) -> Any:
        shard, method, arguments = call
        _require_running(self._client)
        try:
            return self._actors[shard].call(number, method, *arguments)
        except RuntimeError as error:  # Dask knows that the actor is lost
            self._check(shard)
            raise self._lost(shard) from error

    def _answer(self, number: int, call: Call, future: Any) -> Any:
        shard, attempts = call[0], 1
        while True:
            try:
                result, self.reports[shard] = future.result(timeout=_POLL)
                return result
            except Error as refusal:
                return refusal
            except TimeoutError:
                self._check(shard)
            except OSError as error:
                # A broken connection: the call may have run. Its number makes sending it again safe.
                time.sleep(_POLL / 4)
                self._check(shard)
                if attempts == _ATTEMPTS:
                    raise self._lost(shard) from error
                future, attempts = self._send(number, call), attempts + 1
            except RuntimeError:  # a closed client's event loop
                self._check(shard)
                raise

    def _check(self, shard: int) -> None:
        """Raise if there is no point in waiting for the shard."""
        dropped = self._anchors[shard].status not in ("pending", "finished")
        if self.addresses[shard] not in _ask_workers(self._client) or dropped:
            raise self._lost(shard)

    def _lost(self, shard: int) -> ShardLost:
        return ShardLost(f"a shard was lost with its worker {self.addresses[shard]}; load the tuples again")
