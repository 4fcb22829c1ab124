import gc
import os
from contextlib import ExitStack
from functools import cache

import pytest

from freqclear.processes import fast_imports
from tests.harness.clients import Client
from tests.harness.processes import Api
from tests.harness.servers import new_database

LONGEST_FILES = {
    *("test_durability", "test_journeys", "test_openapi", "test_failures", "test_properties"),
    *("test_access", "test_corrections", "test_docs", "test_year"),
}


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run slow tests, and on PostgreSQL")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Otherwise the collector would search the tests and their libraries again and again."""
    gc.set_threshold(50_000)
    with fast_imports():
        return (yield)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """The longest files go first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.path.stem not in LONGEST_FILES)
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[item for item in items if is_slow(item)])
        items[:] = [item for item in items if not is_slow(item)]


def is_slow(item):
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    is_repeat = parameters.get("database_kind") == "postgresql" or parameters.get("seed", 0) % 2
    return is_repeat or item.get_closest_marker("slow") is not None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI a skip is a failure, so that a missing server or file cannot hide a test."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"No test may skip in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session", autouse=True)
def state_folder(tmp_path_factory):
    """A service on PostgreSQL keeps notes, which must not pile up in the developer's home."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session", params=["sqlite", "postgresql"])
def database_kind(request):
    return request.param


@pytest.fixture(scope="session")
def api_on(tmp_path_factory):
    """Keeps a service on each database, as pytest would start another at each change of kind."""
    with ExitStack() as stack:

        @cache
        def started(kind):
            folder = tmp_path_factory.mktemp("api")
            url = stack.enter_context(new_database(kind, folder))
            return stack.enter_context(Api(folder, database_url=url)).ready()

        yield started


@pytest.fixture(scope="session")
def api(api_on, database_kind):
    """One service for many tests, each of which makes its own auctions and providers."""
    return api_on(database_kind)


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
