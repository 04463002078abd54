"""What the figures were measured on."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from benchmarks.contenders import loaded
from benchmarks.harness import table
from ivm.counting.heavy_light._kernel import vector_unit


def run(bench):
    described = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = re.search(r"model name\s*: (.*)", described)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    packages = ", ".join(f"{name} {version(name)}" for name in ("DuckDB", "NumPy", "SciPy"))
    rows = []
    for workload in bench.workloads():
        counter = loaded(workload)
        rows.append([workload.name, f"{workload.tuples.shape[1]:,}", f"{counter.count:,}"])
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, {memory / 2**30:.0f} GiB, "
        f"vector unit {vector_unit()}; "
        f"{platform.system()}, Python {platform.python_version()}, {packages}.\n\n"
        + table(["workload", "tuples loaded", "count"], rows)
    )
