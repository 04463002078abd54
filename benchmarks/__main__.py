"""Runs sections of the benchmark, and writes their figures into the docs."""

import argparse
import importlib
import importlib.util
import multiprocessing
import os
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.harness import Bench

PAGE = Path(__file__).resolve().parents[1] / "docs" / "performance.md"
#: The pages whose figures a full run measures.
PAGES = ("performance", "kernel", "rings", "guarantees", "architecture")
BLOCK = re.compile(r"^<!-- (\w+) -->\n.*?^<!-- /\1 -->$", re.MULTILINE | re.DOTALL)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    on_page = [name for page in PAGES for name in BLOCK.findall(PAGE.with_stem(page).read_text())]
    parser.add_argument("sections", nargs="*", help=f"default: {' '.join(on_page)}")
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("IVM_DATA"), help="the public graphs' folder"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to try a section; writes nothing")
    parser.add_argument("--print", action="store_true", help="full sizes, but write nothing")
    options = parser.parse_args()
    for name in options.sections:
        if not name.isidentifier() or not importlib.util.find_spec(f"benchmarks.{name}"):
            parser.error(f"there is no section {name!r}; use {', '.join(on_page)}")
    if options.data and not options.data.is_dir():
        parser.error(f"{options.data} is not a folder; name the one that holds the public graphs")
    writes = bool(options.data) and not options.quick and not options.print
    if not options.data:
        print(
            "Without --data or IVM_DATA only generated data is measured, and nothing is written.",
            file=sys.stderr,
        )

    bench = Bench(options.data, PAGE.parent / "plots" if writes else None, options.quick)
    for name in options.sections or on_page:
        started = time.perf_counter()
        # A fresh process, so that no section inherits another's heap, threads or caches.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            text = process.submit(importlib.import_module(f"benchmarks.{name}").run, bench).result().strip()
        print(f"## {name} ({time.perf_counter() - started:.0f} s)\n\n{text}\n", flush=True)
        if writes:
            write_block(name, text)


def write_block(name, text):
    block = f"<!-- {name} -->\n{text}\n<!-- /{name} -->"
    for page in sorted(PAGE.parent.glob("*.md")):
        if name in BLOCK.findall(old := page.read_text()):
            page.write_text(BLOCK.sub(lambda found: block if found[1] == name else found[0], old))
            return
    print(f"No page of the docs has markers for {name}, so its figures were not written.", file=sys.stderr)


if __name__ == "__main__":
    main()
