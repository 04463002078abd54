import pytest

from tests.server.serving import Served


@pytest.fixture(scope="session")
def running(tmp_path_factory):
    """One server for most tests. Clients may use the folder `open`, beside its database."""
    folder = tmp_path_factory.mktemp("served")
    (folder / "open").mkdir()
    with Served(
        folder / "shared.duckdb", "--allow-folder", folder / "open", "--backlog", 1, "--allow-sources"
    ) as served:
        yield served


@pytest.fixture
def served(running):
    """That server, with an empty database."""
    yield running
    with running.connect() as connection:
        for kind, drop in (("tables", "TABLE"), ("views", "VIEW"), ("sequences", "SEQUENCE")):
            own = f"FROM duckdb_{kind}() WHERE schema_name = 'main' AND NOT temporary"
            own += " AND NOT internal" * (kind == "views")
            for (name,) in connection.execute(
                f"SELECT {kind[:-1]}_name {own} ORDER BY {kind[:-1]}_oid DESC"
            ).fetchall():
                connection.execute(f'DROP {drop} IF EXISTS "{name.replace(chr(34), 2 * chr(34))}" CASCADE')


@pytest.fixture
def pg(served):
    with served.connect() as connection:
        yield connection
