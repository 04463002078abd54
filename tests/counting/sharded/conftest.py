import logging

import pytest

from tests.counting.sharded.clusters import await_restart, local_client


@pytest.fixture(scope="session")
def shared_client():
    with local_client(workers=2) as client:
        yield client


@pytest.fixture
def client(shared_client, caplog):
    """Two worker processes, which their nannies restart when a test kills them."""
    caplog.set_level(logging.CRITICAL, "distributed")
    await_restart(shared_client, [])
    return shared_client
