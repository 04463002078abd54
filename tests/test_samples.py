"""Everything that users are given to run does run: sql/, examples/, and the Python of the README and docs."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import ivm

ROOT = Path(__file__).parents[1]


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
    result = subprocess.run([sys.executable, file], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert result.stdout


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_page_prints_what_its_comments_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^\s*print\(.*\)  # (.*)$", code, re.MULTILINE)
