"""For a module whose own service runs on a clock that its tests put forward."""

import pytest

from tests.harness.clock import Clock


@pytest.fixture(scope="module")
def clock(database_kind, tmp_path_factory):
    return Clock(tmp_path_factory.mktemp("clock") / "ahead_s").set("2030-01-01T00:00Z")


@pytest.fixture
def year(clock):
    """One that no test has used. The clock is at noon on its 10 January."""
    year = clock.now().year + 1
    clock.set(f"{year}-01-10T12:00Z")
    return year
