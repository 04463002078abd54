"""The examples of docs/server.md."""

import re

from psycopg.conninfo import make_conninfo

from tests.pages import ROOT, blocks


def test_the_examples_print_what_they_say(served, capsys):
    program = blocks(ROOT / "docs" / "server.md", "python", "tests/server/test_manual.py")
    exec(program, {"dsn": make_conninfo(**served.parameters())})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", program) != []
