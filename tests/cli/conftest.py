import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from ivm.cli import run


class Outcome(NamedTuple):
    out: str
    err: str

    @property
    def numbers(self):
        return [int(line) for line in self.out.splitlines()]


class Command:
    """The `ivm` command, in a folder of its own."""

    def __init__(self, capsys):
        self._capsys = capsys
        self.processes = []

    def __call__(self, *arguments, status=0):
        """Run it in this process."""
        actual = run([str(argument) for argument in arguments])
        outcome = Outcome(*self._capsys.readouterr())
        assert actual == status, outcome.err
        return outcome

    def error(self, *arguments, status=1):
        """The one line of a command that fails."""
        [line] = self(*arguments, status=status).err.splitlines()
        return line

    def start(self, *arguments, **streams):
        """Run it as a process, with pipes."""
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE) | streams
        self.processes.append(
            subprocess.Popen([sys.executable, "-m", "ivm", *arguments], text=True, **streams)
        )
        return self.processes[-1]

    @staticmethod
    def file(text, name="f"):
        Path(name).write_text(text, encoding="utf-8")
        return name


@pytest.fixture
def ivm(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    yield (command := Command(capsys))
    for process in command.processes:
        with process:
            process.kill()
