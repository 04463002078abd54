"""`ivm apply`: a file in one transaction, or a stream in many."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import repeat
from typing import Any

from ivm import clients
from ivm.cli.diffs import Diffs
from ivm.cli.lease import Lease
from ivm.cli.messages import counted, say
from ivm.cli.opening import cluster_at
from ivm.cli.progress import Progress
from ivm.cli.results import print_trace
from ivm.clients import Applied, transaction
from ivm.database import Database
from ivm.errors import InputError
from ivm.sources.feed import Changes, LedgerRow, OneBatch
from ivm.sources.files.batch import Options, gathered
from ivm.sources.files.changes import Fitting, Request
from ivm.sources.files.feed import FileFeed, FilePosition, ledger_row, read_from
from ivm.sources.files.inputs import Input
from ivm.sources.files.reader import read


@dataclass(frozen=True)
class Job:
    database: str
    file: str
    request: Request
    options: Options
    trace: str | None
    skip_absent: bool
    scheduler: str | None


def apply(job: Job, *, follow: bool, resume: bool, from_start: bool) -> None:
    remembers = follow or resume
    with (
        cluster_at(job.scheduler) as cluster,
        Lease(job.database, cluster) as lease,
        Input(job.file, follow=follow, waiting=lease.release_if_idle) as source,
    ):
        if remembers and (source.path is None or source.size is None):
            raise InputError(
                f"{source.name} is a pipe, which has no place to resume at; drop --follow and --resume"
            )
        run = _Run(job, source, lease)
        place = None if source.size is None else run.place()
        stored = None if place is None else clients.position(lease.hold(), place)
        done = None if stored is None or from_start else FilePosition(*stored)
        if done is not None and not remembers:
            raise InputError(
                f"{counted(done.lines, 'line')} of {source.name} were applied before; "
                "apply the rest with --resume, or all of it again with --from-start"
            )
        fitting = Fitting(job.request, job.options)
        options = fitting.options(lease.hold().duckdb)
        with run.progress:
            if remembers:
                run.stream(FileFeed(read_from(source, options, done), fitting, place, stored))
            elif source.live:
                run.stream(FileFeed(zip(read(source, options), repeat(None)), fitting))
            else:
                run.whole(FileFeed(zip(gathered(read(source, options)), repeat(None)), fitting), place)
    say(run.summary())


def apply_changes(db: Database, changes: Changes, table: str) -> int:
    results: list[Applied] = []
    with _naming_options():
        clients.apply_feed(OneBatch(changes), lambda: nullcontext(db), results.append, table)
    return results[0].changes


@contextmanager
def _naming_options() -> Iterator[None]:
    """Errors speak of the command line's options, and not of Python's."""
    try:
        yield
    except InputError as error:
        cause = str(error)
        for python, option in [
            ("ask to skip absent rows", "add --skip-absent"),
            ("with key=", "with --key"),
            ("in op_column", "with --op-column"),
            ("in relation_column", "with --relation-column"),
        ]:
            cause = cause.replace(python, option)
        raise InputError(
            cause + "; or pick the file's columns with --columns" * ("but the changes have" in cause)
        ) from None


class _Run:
    def __init__(self, job: Job, source: Input, lease: Lease) -> None:
        self._job = job
        self._source = source
        self._lease = lease
        self.progress = Progress(source, "changes", printing=job.trace is not None)
        self._applied = self._skipped = 0
        #: A view of one row is traced change by change, and any other batch by batch.
        self._trace, self._diffs = job.trace, None
        if job.trace is not None and not clients.has_one_row(lease.hold().view(job.trace)):
            self._trace, self._diffs = None, Diffs(job.trace)

    def place(self) -> LedgerRow | None:
        if self._source.path is None:
            return None
        return ledger_row(
            self._lease.hold().duckdb, self._source.path, self._job.database, self._job.request.table
        )

    def summary(self) -> str:
        skipped = f"; skipped {counted(self._skipped, 'delete')} of absent rows" * bool(self._skipped)
        return f"applied {counted(self._applied, 'change')}{skipped}"

    def whole(self, feed: FileFeed, place: LedgerRow | None) -> None:
        """A trace is printed only once its changes are committed."""
        db, results = self._hold(), list[Applied]()
        with transaction(db):
            if place is not None:
                clients.forget(db, place)
            self._apply(feed, lambda: nullcontext(db), results.append)
        for result in results:
            self._report(result)

    def stream(self, feed: FileFeed) -> None:
        last = None

        @contextmanager
        def turn() -> Iterator[Database]:
            db = self._hold()
            with undisturbed():
                yield db
            self._lease.after_batch()

        def report(result: Applied) -> None:
            nonlocal last
            last = f"{feed.batch.unit} {feed.batch.places[-1]}"
            self._report(result)

        try:
            with _stoppable() as undisturbed:
                self._apply(feed, turn, report)
        except KeyboardInterrupt:
            if self._source.size is None or not self._source.live:
                say(self.summary())
                raise
            # It is how following ends.
        except Exception as error:
            error.add_note(f"the changes up to {last} are committed" if last else "no change was committed")
            raise

    def _apply(
        self,
        feed: FileFeed,
        turn: Callable[[], AbstractContextManager[Database]],
        report: Callable[[Applied], None],
    ) -> None:
        job = self._job

        def advance(result: Applied) -> None:
            values = [] if result.trace is None else result.trace[-1:].to_pylist()[0].values()
            self.progress.advance(
                len(feed.batch), f"{job.trace} {', '.join(map(str, values))}" * bool(values)
            )
            report(result)

        with _naming_options():
            clients.apply_feed(feed, turn, advance, job.request.table, self._trace, job.skip_absent)

    def _hold(self) -> Database:
        db = self._lease.hold()
        if self._diffs is not None:
            self._diffs.watch(db)
        return db

    def _report(self, result: Applied) -> None:
        self._applied += result.changes
        self._skipped += result.skipped
        if result.trace is not None:
            print_trace(result.trace)
            sys.stdout.flush()
        if self._diffs is not None:
            self._diffs.print()


@contextmanager
def _stoppable() -> Iterator[Callable[[], Any]]:
    """SIGINT and SIGTERM end a stream, but between batches: what was committed is also counted and printed.

    A second signal does not wait.
    """
    busy = asked = False

    def stop(*signal_and_frame: object) -> None:
        nonlocal asked
        if asked or not busy:
            raise KeyboardInterrupt
        asked = True

    @contextmanager
    def undisturbed() -> Iterator[None]:
        nonlocal busy
        busy = True
        try:
            yield
        finally:
            busy = False
        if asked:
            raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield undisturbed
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
