"""For a module whose own service runs on a clock that its tests put forward."""

import pytest

from tests.harness.clock import Clock
from tests.harness.processes import Api
from tests.harness.servers import new_database


@pytest.fixture(scope="module")
def clock(database_kind, tmp_path_factory):
    return Clock(tmp_path_factory.mktemp("clock") / "ahead_s").set("2030-01-01T00:00Z")


@pytest.fixture(scope="module")
def api_on_clock(database_kind, clock):
    folder = clock.file.parent
    with (
        new_database(database_kind, folder) as url,
        Api(folder, database_url=url, wrapper=clock.wrapper) as api,
    ):
        yield api.ready()


@pytest.fixture
def year(clock):
    """One that no test has used. The clock is at noon on its 10 January."""
    year = clock.now().year + 1
    clock.set(f"{year}-01-10T12:00Z")
    return year
