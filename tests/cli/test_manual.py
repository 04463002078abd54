"""The sessions shown in the README and the docs. Those of one page run in one folder."""

import re
import shlex

from tests.pages import blocks, pages_in


@pages_in("console")
def test_the_manual_shows_what_the_commands_print(file, ivm):
    steps = re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", blocks(file, "console"), re.MULTILINE)
    assert len(steps) > (5 if file.name == "cli.md" else 0)
    for command, printed in steps:
        words = shlex.split(command)
        if words[0] == "cat":
            ivm.file(printed, words[1])
            continue
        if words[0] == "printf":
            piped = ivm.file(words[1].replace("\\n", "\n"))
            words = [piped if word == "-" else word for word in words[3:]]
        assert "".join(ivm(*words[1:])) == printed
