"""`ivm apply`: a file in one transaction, or a stream in many."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import duckdb
import pyarrow as pa

from ivm.cli.messages import counted, note, say
from ivm.cli.opening import RETRY_SECONDS, cluster_at, is_wanted, open_database
from ivm.cli.progress import Progress
from ivm.cli.results import print_trace
from ivm.errors import Error, InputError
from ivm.maintain.apply import ChangeError
from ivm.quoting import fold
from ivm.sources.batch import Batch, Options, gathered
from ivm.sources.changes import FileChanges, Fitting, Request
from ivm.sources.inputs import Input
from ivm.sources.reader import read
from ivm.sources.resume import read_from
from ivm.storage.connection import transaction
from ivm.storage.positions import Position, Positions

if TYPE_CHECKING:
    from ivm.database import Database

#: A stream lets go of the database when nothing has come for this long, or when another command asks.
_IDLE_SECONDS = 0.5
#: How long it then stands back at most, so that two streams take turns.
_YIELD_SECONDS = 2.0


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
        if job.trace is not None:
            lease.hold().view(job.trace)
        done = None if source.size is None or source.path is None else run.positions().read()
        if done is not None and not (remembers or from_start):
            raise InputError(
                f"{counted(done.lines, 'line')} of {source.name} were applied before; "
                "apply the rest with --resume, or all of it again with --from-start"
            )
        options = run.fitting.options(lease.hold().duckdb)
        with run.progress:
            if remembers:
                run.stream(read_from(source, options, None if from_start else done), done)
            elif source.live:
                run.stream(((batch, None) for batch in read(source, options)), None)
            else:
                run.whole(read(source, options), forget=done is not None)
    say(run.summary())


class Lease:
    """Holds the database only while there is work, since DuckDB lets just one process open a file."""

    def __init__(self, path: str, cluster: Any) -> None:
        self._path = path
        self._cluster = cluster
        self._db: Database | None = None
        self._patient = False
        self._used = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        self._release(refresh=kind is None)

    def hold(self) -> "Database":
        if self._db is None:
            self._db = open_database(self._path, self._cluster, patient=self._patient)
            self._patient, self._used = True, time.monotonic()
        return self._db

    def after_batch(self) -> None:
        self._used = time.monotonic()
        if is_wanted(self._path):
            self._release(refresh=True)
            deadline = time.monotonic() + _YIELD_SECONDS
            while is_wanted(self._path) and time.monotonic() < deadline:
                time.sleep(RETRY_SECONDS)

    def release_if_idle(self) -> None:
        if self._db is not None and (time.monotonic() - self._used > _IDLE_SECONDS or is_wanted(self._path)):
            self._release(refresh=True)

    def _release(self, *, refresh: bool) -> None:
        if (db := self._db) is not None:
            self._db = None
            with db:
                if refresh:
                    refresh_views(db)


def refresh_views(db: "Database") -> None:
    """So that the next reader finds nothing pending. The rows are committed, so a failure is only told."""
    for view in db.views():
        try:
            if view.pending_changes:
                view.refresh()
        except (Error, duckdb.Error) as error:
            note(f"view {view.name} was not refreshed: {error}")


def apply_changes(
    db: "Database",
    changes: FileChanges,
    table: str | None,
    trace: str | None = None,
    *,
    skip_absent: bool = False,
) -> Any:
    """`Database.apply`, with errors that speak of the file and of the command line."""
    try:
        return db.apply(
            changes.table,
            table,
            trace,
            op_column=changes.op_column,
            relation_column=changes.relation_column,
            skip_absent=skip_absent,
        )
    except ChangeError as error:
        raise InputError(f"{changes.locate(error.row)}: {_in_options(error.cause)}") from None
    except InputError as error:
        raise InputError(f"{changes.locate(0)}: {_in_options(str(error))}") from None


def _in_options(cause: str) -> str:
    for python, option in [
        ("ask to skip absent rows", "add --skip-absent"),
        ("in op_column", "with --op-column"),
        ("in relation_column", "with --relation-column"),
    ]:
        cause = cause.replace(python, option)
    return cause + "; or pick the file's columns with --columns" * ("but the changes have" in cause)


class _Run:
    def __init__(self, job: Job, source: Input, lease: Lease) -> None:
        self._job = job
        self._source = source
        self._lease = lease
        self.fitting = Fitting(job.request, job.options)
        self.progress = Progress(source, "changes", printing=job.trace is not None)
        self._applied = self._skipped = 0

    def positions(self) -> Positions:
        assert self._source.path is not None
        # A database that moves with its feed still knows it.
        file, folder = self._source.path.resolve(), Path(self._job.database).resolve().parent
        name = (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()
        name = name.encode(errors="backslashreplace").decode()
        return Positions(self._lease.hold().duckdb, name, fold(self._job.request.table or ""))

    def summary(self) -> str:
        skipped = f"; skipped {counted(self._skipped, 'delete')} of absent rows" * bool(self._skipped)
        return f"applied {counted(self._applied, 'change')}{skipped}"

    def whole(self, batches: Iterable[Batch], *, forget: bool) -> None:
        """A trace is printed only once its changes are committed."""
        db = self._lease.hold()
        with transaction(db):
            if forget:
                self.positions().forget()
            results = [self._apply(db, batch) for batch in gathered(batches)]
        for result in results:
            self._report(*result)

    def stream(self, batches: Iterable[tuple[Batch, Position | None]], done: Position | None) -> None:
        last = None
        try:
            with _stoppable() as undisturbed:
                for batch, position in batches:
                    if not len(batch):
                        continue
                    db = self._lease.hold()
                    with undisturbed():
                        with transaction(db):
                            if position is not None:
                                self._advance(done, position)
                            result = self._apply(db, batch)
                        done, last = position, f"{batch.unit} {batch.places[-1]}"
                        self._report(*result)
                    self._lease.after_batch()
        except KeyboardInterrupt:
            if self._source.size is None or not self._source.live:
                say(self.summary())
                raise
            # It is how following ends.
        except Exception as error:
            error.add_note(f"the changes up to {last} are committed" if last else "no change was committed")
            raise

    def _advance(self, done: Position | None, position: Position) -> None:
        positions = self.positions()
        if positions.read() != done:
            raise Error(f"another process has applied {self._source.name} meanwhile; follow a file only once")
        positions.write(position)

    def _apply(self, db: "Database", batch: Batch) -> tuple[int, int, pa.Table | None]:
        """The changes applied, those skipped, and the trace."""
        job = self._job
        changes = self.fitting.fit(batch, db.duckdb)
        result = apply_changes(db, changes, job.request.table, job.trace, skip_absent=job.skip_absent)
        if job.trace is None:
            self.progress.advance(len(batch))
            return result, len(batch) - result, None
        self.progress.advance(
            len(batch), f"{job.trace} {', '.join(map(str, result[-1:].to_pylist()[0].values()))}"
        )
        skipped = int((result.schema.metadata or {}).get(b"skipped", 0))
        return len(batch) - skipped, skipped, result

    def _report(self, applied: int, skipped: int, trace: pa.Table | None) -> None:
        self._applied += applied
        self._skipped += skipped
        if trace is not None:
            print_trace(trace)
            sys.stdout.flush()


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
