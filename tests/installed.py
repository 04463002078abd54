"""Tries an installed wheel, with nothing but its own requirements: each kernel, a view, and the command."""

import os
import pickle
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import chdir
from importlib.resources import files
from itertools import combinations, permutations
from pathlib import Path

import ivm

ROOT = Path(__file__).resolve().parents[1]


def main():
    assert Path(ivm.__file__).resolve().parent != ROOT / "ivm", "this is the checkout, and not a wheel"
    assert files("ivm.integrations.dbt").joinpath("materialized_view.sql").is_file()
    subprocess.run([sys.executable, ROOT / "examples/demo.py"], check=True)

    # Any 4 of 6 vertices are in 3 cycles, each of which has 2 directions.
    edges = list(combinations("abcdef", 2))
    for per_vertex in (False, True):
        counter = ivm.GraphCounter(per_vertex=per_vertex)
        counter.load(*zip(*edges, strict=True))
        assert pickle.loads(pickle.dumps(counter)).count == 45
    finder = ivm.RingFinder(4, 4)
    assert finder.find(*zip(*permutations(range(6), 2), strict=True)).num_rows == 90
    with ivm.connect() as db:
        db.execute("CREATE TABLE e AS FROM range(6) AS a(u), range(6) AS b(v)")
        assert db.create_view("n", "SELECT count(*) FROM ivm_rings(e, u, v, 4, 4)").value == 90

    layers = ivm.LayeredCounter()
    layers.apply([0, 1, 2], [1] * 3, [1] * 3, [2**62] * 3)
    assert layers.insert("D", 1, 1) == 2**186

    command = Path(sysconfig.get_path("scripts"), "ivm")
    text = "".join(f"{u} {v}{os.linesep}" for u, v in edges).encode()
    assert subprocess.check_output([command, "count", "-"], input=text).split() == [b"45"]
    print(f"cyclic-ivm {ivm.__version__} works on Python {sys.version.split()[0]}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        main()
