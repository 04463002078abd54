"""`ivm sql`: scripts, single statements, or the shell."""

import sys
from collections.abc import Sequence

from ivm.cli.messages import note
from ivm.cli.opening import cluster_at, open_database
from ivm.cli.scripts import Runner, read_script
from ivm.cli.shell import shell
from ivm.clients import in_transaction


def sql(
    database: str,
    commands: Sequence[str],
    files: Sequence[str],
    format: str,
    *,
    timer: bool,
    read_only: bool,
    scheduler: str | None,
) -> None:
    is_shell = not commands and not files and sys.stdin.isatty()
    if not (commands or files or is_shell):
        files = ["-"]
    scripts: list[tuple[str, str | None]] = [
        *map(read_script, files),
        *((command, None) for command in commands),
    ]
    with (
        cluster_at(scheduler) as cluster,
        open_database(database, cluster, create=not read_only, read_only=read_only) as db,
    ):
        runner = Runner(db, format, timer or is_shell)
        if is_shell:
            shell(runner, database)
        for script, name in scripts:
            runner.run(script, name)
        if in_transaction(db):
            note("the transaction was not committed, so it is rolled back")
