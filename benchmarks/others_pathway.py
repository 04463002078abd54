"""Pathway as a contender: `python others_pathway.py FORM TUPLES.npy CHANGES.npy SECONDS` prints JSON lines.

It imports nothing of ours, so that it can run in an environment of its own. There are two forms:

    wedges  A⋈B and C⋈D are aggregated and then joined. Pathway keeps the count from this plain query
    delta   each change is joined with the other three relations as they are now. That keeps no wedges,
            but gives no first count, and is right only with one change a commit
"""

import json
import os
import queue
import sys
import time

import numpy as np
import pathway as pw

BATCH = 1000
#: A row of a smaller kind is a tuple of that relation. Each change also has a row of this kind plus its own.
CHANGE = 4


class Row(pw.Schema):
    kind: int = pw.column_definition(primary_key=True)
    u: int = pw.column_definition(primary_key=True)
    v: int = pw.column_definition(primary_key=True)
    serial: int = pw.column_definition(primary_key=True)
    weight: int


class Feed(pw.io.python.ConnectorSubject):
    """Sends a commit, and waits for the count after it."""

    _deletions_enabled = True  # or Pathway guesses from the source code

    def __init__(self, form, tuples, changes, seconds):
        super().__init__()
        self.form, self.tuples, self.changes, self.seconds = form, tuples, changes, seconds
        self.counts, self.serial = queue.SimpleQueue(), 0

    def run(self):
        started = time.perf_counter()
        count = self.make([(*row, 1) for row in self.tuples], (0, -1, -1, 0))
        report(step="first count", seconds=time.perf_counter() - started, counts=[count])
        done = self.play("singly", self.changes[: len(self.changes) // 2], 1)
        if self.form == "wedges":
            self.play("batches", self.changes[done:], min(BATCH, len(self.changes) // 2))
        os._exit(0)  # freeing the state would take long

    def play(self, step, changes, size):
        started, counts = time.perf_counter(), []
        for first in range(0, len(changes) - size + 1, size):
            counts.append(self.make(changes[first : first + size], changes[first]))
            if time.perf_counter() - started > self.seconds:
                break
        report(step=step, seconds=time.perf_counter() - started, counts=counts, size=size)
        return len(counts) * size

    def make(self, changes, change):
        for relation, u, v, weight in changes:
            (self.next if weight > 0 else self.delete)(kind=relation, u=u, v=v, serial=0, weight=1)
        self.serial += 1
        self.next(kind=CHANGE + change[0], u=change[1], v=change[2], serial=self.serial, weight=change[3])
        self.commit()
        while (row := self.counts.get())["commits"] < self.serial:
            pass
        return row["n"]


def report(**values):
    print(json.dumps(values), flush=True)


def wedges(rows, relations):
    def pairs(first, second):
        joined = first.join(second, first.v == second.u).select(u=first.u, v=second.v)
        return joined.groupby(joined.u, joined.v).reduce(joined.u, joined.v, n=pw.reducers.count())

    there, back = pairs(*relations[:2]), pairs(*relations[2:])
    return [there.join(back, there.u == back.v, there.v == back.u).select(n=there.n * back.n)]


def delta(rows, relations):
    terms = []
    for index in range(4):
        paths = rows.filter(rows.kind == CHANGE + index)
        second, third, last = (relations[(index + step) % 4] for step in (1, 2, 3))
        for onward in (second, third):
            paths = paths.asof_now_join(onward, paths.v == onward.u).select(paths.u, onward.v, paths.weight)
        terms.append(paths.asof_now_join(last, paths.v == last.u, paths.u == last.v).select(n=paths.weight))
    return terms


def main(form, tuples, changes, seconds):
    pw.set_license_key(None)  # with neither of these, Pathway sends nothing anywhere
    pw.set_monitoring_config(server_endpoint=None)
    feed = Feed(form, np.load(tuples).T.tolist(), np.load(changes).T.tolist(), float(seconds))
    rows = pw.io.python.read(feed, schema=Row, autocommit_duration_ms=None)
    relations = [rows.filter(rows.kind == index).select(pw.this.u, pw.this.v) for index in range(4)]
    terms = [
        term.select(term.n, commits=0) for term in {"wedges": wedges, "delta": delta}[form](rows, relations)
    ]
    # Counting the commits makes each give a row, also where the count stays.
    every = rows.filter(rows.kind >= CHANGE).select(n=0, commits=1).concat_reindex(*terms)
    total = every.reduce(n=pw.reducers.sum(every.n), commits=pw.reducers.sum(every.commits))
    pw.io.subscribe(total, lambda key, row, time, is_addition: is_addition and feed.counts.put(row))
    pw.run(monitoring_level=pw.MonitoringLevel.NONE, default_logging=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
