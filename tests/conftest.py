import os

import pytest
from harness.aws import Aws
from harness.cluster import ControlPlane, Release
from harness.databases import SERVERS, Mariadb, Mysql, Postgres
from harness.pods import InPods
from harness.product import Installation, Process
from harness.shop import Desk, Shop


def pytest_addoption(parser):
    parser.addoption("--shard", metavar="N/M", help="of every M files of tests, run only the Nth")


def pytest_collection_modifyitems(config, items):
    """A shard has whole files, since the tests of one file share a cluster."""
    if not config.getoption("shard"):
        return
    number, shards = map(int, config.getoption("shard").split("/"))
    files = sorted({item.path for item in items})[number - 1 :: shards]
    config.hook.pytest_deselected(items=[item for item in items if item.path not in files])
    items[:] = [item for item in items if item.path in files]


def reaped():
    """Stops the processes that were started meanwhile."""
    before = len(Process.running)
    yield
    while len(Process.running) > before:
        Process.running.pop().kill()


@pytest.fixture(autouse=True, scope="module")
def processes_of_a_module():
    yield from reaped()


@pytest.fixture(autouse=True)
def processes_of_a_test():
    yield from reaped()


@pytest.fixture(scope="session")
def aws():
    return Aws()


@pytest.fixture(scope="session")
def postgres_server():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="session")
def mariadb_server():
    with Mariadb() as server:
        yield server


@pytest.fixture(scope="session")
def mysql_server():
    # Its backups are made with MariaDB's client.
    with Mysql() as server:
        yield server


@pytest.fixture
def postgres(postgres_server):
    with postgres_server.database() as database:
        yield database


@pytest.fixture
def mariadb(mariadb_server):
    with mariadb_server.database() as database:
        yield database


@pytest.fixture(params=list(SERVERS))
def database(request):
    with request.getfixturevalue(f"{request.param}_server").database() as database:
        yield database


@pytest.fixture
def embedded(tmp_path):
    return Installation(tmp_path)


@pytest.fixture
def on_moto(tmp_path, aws):
    return Installation(tmp_path, aws)


@pytest.fixture(scope="module")
def control_plane(tmp_path_factory, processes_of_a_module):
    return ControlPlane(tmp_path_factory.mktemp("cluster"))


@pytest.fixture(scope="module")
def installed(request, tmp_path_factory, processes_of_a_module):
    """A cluster with Efface in it, and the API's URL. The scripts that test in pods name their own."""
    if "EFFACE_TEST_HOST" in os.environ:
        cluster = InPods(tmp_path_factory.mktemp("pods"))
        return cluster, cluster.install_chart({"embedded": {"enabled": True}})
    cluster = request.getfixturevalue("control_plane")
    return cluster, Release(cluster, None, embedded={"enabled": True}).pod("api").url


@pytest.fixture
def desk(embedded):
    return Desk(embedded)


@pytest.fixture
def shop(embedded, database):
    return Shop(embedded, database)
