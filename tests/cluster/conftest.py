import logging

import pytest

from tests.cluster.clusters import local_client


@pytest.fixture(scope="session")
def shared_client():
    with local_client(workers=2) as client:
        yield client


@pytest.fixture
def client(shared_client, caplog):
    """Two worker processes, which their nannies restart when a test kills them."""
    caplog.set_level(logging.CRITICAL, "distributed")
    shared_client.wait_for_workers(2, timeout=60)
    return shared_client
