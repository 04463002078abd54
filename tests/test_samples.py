"""Everything that users are given to run does run: sql/, examples/, docstrings, and the README and docs.

Each is found by a pattern, so a new one needs no entry. tests/cli/test_manual.py runs the `console` blocks.
"""

import doctest
import gzip
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import pytest

import ivm
from ivm.cli import run
from tests.pages import PAGES, ROOT, blocks, examples, for_each, pages_in


def files(pattern):
    return pytest.mark.parametrize("file", sorted(ROOT.glob(pattern)), ids=lambda file: file.name)


@files("sql/*.sql")
def test_script(file):
    with ivm.connect() as db:
        db.execute(file.read_text())
        assert {view.verify() for view in db.views()} == {True}


@files("examples/*.py")
def test_example(file, tmp_path):
    if file.name == "cluster.py":
        pytest.skip("tests/counting/sharded runs it")
    if file.name == "postgres_rings.py":
        pytest.skip("tests/sources/postgres runs it")
    result = subprocess.run([sys.executable, file], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert result.stdout


@for_each(file for file in sorted(ROOT.glob("ivm/**/*.py")) if ">>> " in file.read_text(encoding="utf-8"))
def test_docstring_examples(file):
    name = ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    result = doctest.testmod(import_module(name))
    assert result.attempted
    assert not result.failed


@for_each(PAGES)
def test_every_example_has_a_test(file):
    for run_by, language, text in examples(file):
        if run_by:
            assert file.name in (ROOT / run_by).read_text(encoding="utf-8")
        else:
            assert language in {"python", "sql", "sh", "console", "json", "text", ""}, text


@pages_in("python")
def test_page_prints_what_its_comments_say(file, tmp_path, monkeypatch, capsys):
    """A page's blocks are one program. A `print` statement without a comment may print anything."""
    monkeypatch.chdir(tmp_path)
    code = re.sub(r"(?m)^( *)print\((?!.*\)  # )", r"\1unchecked(", blocks(file, "python"))
    with ExitStack() as stack:
        if "tcp://" in code:
            from tests.counting.sharded.clusters import local_client

            client = stack.enter_context(local_client(workers=1, processes=False))
            code = re.sub(r"tcp://[\w.:-]+", client.scheduler.address, code)
        exec(code, {"unchecked": lambda *_, **__: None})
    assert capsys.readouterr().out.splitlines() == re.findall(r"(?m)^ *print\(.*\)  # (.*)$", code)


@pages_in("sql")
def test_page_of_sql(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ivm.connect() as db:
        db.execute(blocks(file, "sql"))
        assert all(view.verify() for view in db.views())


@pages_in("sh")
def test_page_of_commands(file, tmp_path, monkeypatch):
    """`ivm` runs on stand-ins for the public graphs. `make` and the benchmarks only check their arguments."""
    monkeypatch.chdir(tmp_path)
    edges = "".join(f"{step % 7} {step % 5} {1_100_000_000 + 86_400 * step}\n" for step in range(50))
    for line in blocks(file, "sh").splitlines():
        program, *arguments = shlex.split(line, comments=True) or [""]
        assert "serve" not in arguments[:1], "a server's example needs a test of its own: see tests/pages.py"
        if program == "ivm":
            for name in (word for word in arguments if word.endswith(".txt.gz")):
                Path(name).write_bytes(gzip.compress(edges.encode()))
            assert run(arguments) == 0
        elif program == "make" or program.endswith("python"):
            command = (
                ["make", "--dry-run", *arguments]
                if program == "make"
                else [sys.executable, *arguments, "--help"]
            )
            assert subprocess.run(command, cwd=ROOT, capture_output=True).returncode == 0, line
        else:
            assert program in {"", "source", "pip"}, f"no test runs {line}: see tests/pages.py"
