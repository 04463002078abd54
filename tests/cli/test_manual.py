"""The sessions shown in docs/cli.md."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def test_the_manual_shows_what_the_commands_print(ivm):
    blocks = re.findall(
        r"```console\n(.*?)```", (ROOT / "docs" / "cli.md").read_text(encoding="utf-8"), re.DOTALL
    )
    steps = re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", "".join(blocks), re.MULTILINE)
    assert len(steps) > 5
    for command, printed in steps:
        words = shlex.split(command)
        if words[0] == "printf":
            piped = ivm.file(words[1].replace("\\n", "\n"))
            words = [piped if word == "-" else word for word in words[3:]]
        assert "".join(ivm(*words[1:])) == printed
