import os

import pytest

from tests.harness.clients import Client
from tests.harness.processes import Api
from tests.harness.servers import new_database


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI a skip is a failure, so that a missing server or file cannot hide a test."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"No test may skip in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session", params=["sqlite", "postgresql"])
def database_kind(request):
    return request.param


@pytest.fixture(scope="session")
def api(database_kind, tmp_path_factory):
    """One service for many tests, each of which makes its own auctions and providers."""
    folder = tmp_path_factory.mktemp("api")
    with new_database(database_kind, folder) as url, Api(folder, database_url=url) as running:
        yield running.ready()


@pytest.fixture(scope="session")
def operator(api):
    return Client(api.url)


@pytest.fixture(scope="session")
def anyone(api):
    return Client(api.url, key=None)


@pytest.fixture
def database_url(database_kind, tmp_path):
    with new_database(database_kind, tmp_path) as url:
        yield url
