"""Side-by-side measurements: `python -m benchmarks [section ...]` rewrites docs/performance.md's figures.

A section is a module of this package with a function `run(bench: Bench) -> str`, which returns Markdown.
The result replaces what stands between `<!-- module -->` and `<!-- /module -->` on the page. The prose
around it is written by hand. To add a section, write the module and put its two markers on the page; the
full command runs the sections that the page names, in its order, each in a process of its own. A section
whose markers are on another page of the docs runs only when it is named.

    harness.py     `Bench` (workloads by name, the plots' folder, `quick`), timers, `agree`, `table`, formats
    workloads.py   tuples to load and a stream of changes: public graphs and generated data
    contenders.py  DuckDB, SciPy and the native scan on a workload

A section measures all its contenders in the same run, passes their counts to `agree`, and leaves out the
workloads whose files are absent (`Bench.workloads` does). It should take a minute or two at most.
"""
