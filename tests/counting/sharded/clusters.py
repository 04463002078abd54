"""Dask clusters of the tests' own, on the loopback interface."""

import logging
import os
import re
import signal
import time
from contextlib import contextmanager

import pytest

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

LONG = os.environ.get("IVM_LONG_TESTS") == "1"
long = pytest.mark.skipif(not LONG, reason="set IVM_LONG_TESTS=1")


@contextmanager
def local_client(workers, processes=True):
    """Not Dask's default client, so that no test passes only because the code fell back on that."""
    with (
        # Dask stops for good a worker that is away this long after a death, even if that was an earlier one.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=processes,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def worker_pids(client):
    """By address. They are read from the cluster that the test started, so they are its own children."""
    return {nanny.worker_address: nanny.pid for nanny in client.cluster.workers.values() if nanny.pid}


def await_restart(client, killed):
    """Until both workers run, and neither is one of the killed processes."""
    deadline = time.monotonic() + 60
    while sum(pid not in killed and at in client.nthreads() for at, pid in worker_pids(client).items()) < 2:
        assert time.monotonic() < deadline
        time.sleep(0.1)


def kill(pid):
    os.kill(pid, signal.SIGKILL)


def shard_figures(text):
    """The tuples, memory, work and worker of each shard in an explanation."""
    found = re.findall(r"([\d,]+) tuples, memory ([\d,]+) bytes, work ([\d,]+), on ([^\s'\"]+)", text)
    return [(*(int(number.replace(",", "")) for number in line[:3]), line[3]) for line in found]
