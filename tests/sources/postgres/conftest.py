import os

import pytest

import ivm
from tests.sources.postgres.cluster import Cluster, programs


@pytest.fixture(scope="session")
def cluster():
    if programs() is None:
        refuse = pytest.fail if os.environ.get("IVM_ALL_CLIENTS") else pytest.skip
        refuse("the PostgreSQL source needs a server's programs: apt-get install postgresql")
    with Cluster() as running:
        yield running


@pytest.fixture
def pg(cluster):
    remote = cluster.database()
    yield remote
    remote("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE NOT active")


@pytest.fixture
def db(pg):
    with ivm.connect() as db:
        yield db
