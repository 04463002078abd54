"""The `ivm` command. See docs/cli.md.

Results go to standard output, and everything else to standard error. A command imports what it needs only
when it runs.
"""

import os
import sys
from collections.abc import Sequence

from ivm.cli.messages import advise_for, advised, explain, fail, warnings_as_notes
from ivm.errors import InputError

__all__ = ["main", "run"]

_INTERRUPTED = 130
_BROKEN_PIPE = 141


class _WithoutPandas:
    """Arrow and DuckDB import pandas wherever it is installed, only to see that a value is none of its own.

    That would double the start-up time, and no command meets a data frame.
    """

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the ivm command does not load pandas", name=name)


def main() -> None:
    """The process."""
    sys.meta_path.insert(0, _WithoutPandas())
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            is_ascii = stream.encoding.lower() in ("ascii", "ansi_x3.4-1968")
            reconfigure(encoding="utf-8" if is_ascii else stream.encoding, errors="backslashreplace")
    status = run(sys.argv[1:])
    if status == _BROKEN_PIPE:  # or Python complains as it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit status."""
    from ivm.cli.app import entry

    advise_for(entry.commands, arguments[0] if arguments else "")
    try:
        with warnings_as_notes():
            status = entry.main(list(arguments) or ["--help"], prog_name="ivm", standalone_mode=False)
        sys.stdout.flush()
    except BrokenPipeError:
        return _BROKEN_PIPE
    except KeyboardInterrupt:
        return _INTERRUPTED
    except Exception as error:
        if hasattr(error, "format_message"):  # a usage error, whose class depends on Typer's version
            context = getattr(error, "ctx", None)
            message = error.format_message().rstrip(".")
            fail(f"{message}; see `{context.command_path if context else 'ivm'} --help`")
            return 2
        from ivm.clients import is_interrupt

        if is_interrupt(error):
            return _INTERRUPTED
        if (cause := explain(error)) is None:
            raise
        fail(advised(cause) if isinstance(error, InputError) else cause)
        return 1
    return status if isinstance(status, int) else 0
