"""The largest work of an update of assadi_shah with omega = 2.807, Strassen's products included."""

from benchmarks.harness import table
from benchmarks.paper_families import FAMILIES
from benchmarks.paper_work import largest_work
from ivm.counting.assadi_shah.hard_paths import HardPath
from ivm.counting.assadi_shah.parameters import solve

OMEGA = 2.807
SIZES = (1_000, 3_000, 10_000, 30_000)


def run(bench):
    sizes, exponent = SIZES[:2] if bench.quick else SIZES, 2 / 3 - solve(OMEGA).epsilon
    rows = []
    for family in FAMILIES:
        found = {m: largest_work("assadi_shah", family, m, omega=OMEGA) for m in sizes}
        recursive = sum(largest.reached[HardPath.STRASSEN] for largest in found.values())
        rows.append([family, *(f"{found[m].work / m**exponent:.1f}" for m in sizes), f"{recursive:,}"])
    return table(["steps ÷ m^(2/3−ε)", *(f"m = {m:,}" for m in sizes), "recursive products"], rows)
