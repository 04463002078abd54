"""Dask clusters of the tests' own, on the loopback interface."""

import logging
import os
import re
import signal
from contextlib import contextmanager

import pytest

distributed = pytest.importorskip("distributed")

LONG = os.environ.get("IVM_LONG_TESTS") == "1"


@contextmanager
def local_client(workers, processes=True):
    """Not Dask's default client, so that no test passes only because the code fell back on that."""
    with (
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


def kill(pid):
    os.kill(pid, signal.SIGKILL)


def shard_figures(text):
    """The tuples, memory, work and worker of each shard in an explanation."""
    found = re.findall(r"([\d,]+) tuples, memory ([\d,]+) bytes, work ([\d,]+), on ([^\s'\"]+)", text)
    return [(*(int(number.replace(",", "")) for number in line[:3]), line[3]) for line in found]
